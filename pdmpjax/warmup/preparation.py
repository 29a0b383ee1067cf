"""From a design to warm chains: the search, the choice of engine, and warm-up."""

import contextlib
from collections.abc import Callable
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import jax
import numpy as np

from pdmpjax.bounds.automatic import TOO_LOOSE, Automatic, Certified, GivenUp
from pdmpjax.diagnostics import estimators, reporting
from pdmpjax.diagnostics.checks import Checker
from pdmpjax.diagnostics.rounding import TOLERABLE_NOISE, potential_noise
from pdmpjax.driver.chains import Chains
from pdmpjax.driver.placement import in_background
from pdmpjax.driver.progress import progress_bar
from pdmpjax.driver.runner import Runner
from pdmpjax.engines import choice
from pdmpjax.engines.adjusted.engine import AdjustedEngine
from pdmpjax.engines.base import Engine, Tuning
from pdmpjax.engines.runs import ENDLESS
from pdmpjax.engines.thinning.engine import ThinningEngine
from pdmpjax.errors import SamplingError, UnsupportedOperationError
from pdmpjax.preconditioners import Frame, Preconditioner
from pdmpjax.process import Bound
from pdmpjax.targets.evaluator import Evaluator
from pdmpjax.warmup import search
from pdmpjax.warmup.coordinates import first_preconditioner, linear_kind
from pdmpjax.warmup.design import Design
from pdmpjax.warmup.rewrite_guard import RewriteError, RewriteGuard
from pdmpjax.warmup.starts import dispersed, finite_start
from pdmpjax.warmup.windows import Warm, warm_up

_TRIAL_ITERATIONS = 2048


class Prepared(NamedTuple):
    """Warm chains, ready to draw.

    Attributes:
        positions: where each chain has got to.
        reason: why this engine runs, in words.
        doubts: what the user should be warned of, if these chains are kept.
    """

    runner: Runner
    tuning: Tuning
    positions: np.ndarray
    reason: str
    doubts: list[str]


def prepare(
    design: Design, entropy: list[int], progress: bool | None, failure: str = ""
) -> Prepared:
    """Choose the engine and run warm-up.

    If thinning has already been tried, `failure` says how it failed.
    """
    with contextlib.closing(progress_bar(progress, "warm-up", None)) as bar:
        preparation = _Preparation(design, entropy, bar.update)
        try:
            trial = preparation.validated(failure)
        except RewriteError as error:
            if design.request.needs_thinning:
                raise SamplingError(
                    f"{error} Thinning cannot do without the rewrites. The adjusted "
                    f"engine can, but here {design.request.needs_thinning}."
                ) from None
            design = replace(design, model=design.model.as_written())
            preparation = _Preparation(design, entropy, bar.update)
            trial = preparation.adjusted("the rewritten density differed from yours")
            trial.doubts.append(
                f"{error} So the adjusted engine sampled the function as it is "
                "written, and the draws are not affected."
            )
    doubts = [*trial.doubts]
    if not trial.warm.settled:
        doubts.append(
            "Warm-up did not settle: the chains kept finding new scales or mixed too "
            "slowly. The posterior may be improper or unbounded, or have heavy tails "
            "or a funnel. Check the priors, reparameterise, or lengthen warm-up with "
            "warmup=4."
        )
    runner = Runner(trial.chains, preparation.checker, progress)
    return Prepared(
        runner, trial.warm.tuning, trial.warm.positions, trial.reason, doubts
    )


def engine_for(
    design: Design, name: str, frame: Preconditioner, bound: Bound | None = None
) -> Engine:
    """The engine of this name. A sampler may set itself up for this one frame."""
    model, request = design.model, design.request
    if name == "adjusted":
        return AdjustedEngine(model)
    typed = jax.tree.map(lambda x: np.asarray(x, model.start.dtype), frame)
    sampler = request.sampler.prepared_for(model, typed)
    # The host checks the draws themselves, which is more thorough.
    return ThinningEngine(
        model, sampler, bound or request.bound, design.has_own_observers, False
    )


def chains_for(design: Design, engine: Engine, tuning: Tuning) -> Chains:
    """Chains for any tuning of these shapes."""
    return Chains(engine, tuning, design.observers, design.placement, design.patience)


class _Trial(NamedTuple):
    """One engine's warm-up."""

    chains: Chains
    warm: Warm
    reason: str
    doubts: list[str]


class _Found(NamedTuple):
    """What the search gave: the best Gaussian, and a start for each chain."""

    frame: Frame
    starts: np.ndarray


class _Preparation:
    """Warms up either engine, or both, from the same search."""

    def __init__(self, design: Design, entropy: list[int], report: Callable) -> None:
        self._design, self._entropy, self._report = design, entropy, report
        self._evaluate = Evaluator(design.model)
        self.checker = Checker(design.model, self._evaluate)
        self._searches: dict[bool, _Found] = {}
        rng = np.random.default_rng([*entropy, 2**19])
        self._rng = rng if design.may_move_start else None

    @cached_property
    def _start(self) -> np.ndarray:
        return finite_start(self._design.model, self._evaluate, self._rng)

    def validated(self, failure: str) -> _Trial:
        """The warm-up that is to be used, checked against the user's own function."""
        model = self._design.model
        guard = RewriteGuard(model, self._evaluate)
        start = np.asarray(model.start, float)[None]
        try:
            _ = self._start  # A bad start is refused before any chain compiles.
            trial = self.adjusted(failure) if failure else self._chosen()
        except (SamplingError, ValueError):
            # A wrong rewrite could be the cause.
            guard.require_agreement(start, *(f.starts for f in self._searches.values()))
            raise
        guard.require_agreement(start, trial.warm.visited)
        return trial

    def _chosen(self) -> _Trial:
        """The warm-up of the engine that is to draw."""
        design, request = self._design, self._design.request
        if request.needs_thinning:
            return self.thinning(request.needs_thinning)
        if request.engine == "adjusted":
            return self.adjusted('engine="adjusted" was asked for')
        if design.preconditioner == "hierarchical":
            return self.adjusted("the hierarchical preconditioner needs it")
        verdict = choice.from_graph(design.model, request)
        noisy = self._is_noisy(verdict.engine)
        if verdict.engine == "adjusted" and not noisy:
            return self.adjusted(verdict.reason)
        reason = choice.TOO_FEW_DIGITS if noisy else verdict.reason
        try:
            thinned = self.thinning(reason, strict=True)
        except _Unfit as error:
            return self.adjusted(str(error))
        if noisy or request.has_own_sampler:
            return thinned
        return self._cheaper(thinned, verdict)

    def _cheaper(self, thinned: _Trial, verdict: choice.Verdict) -> _Trial:
        """Thinning, unless counts show the adjusted engine to be clearly cheaper."""
        assert verdict.costs is not None
        iterations = thinned.warm.gradients_per_draw
        if verdict.costs.ratio(iterations) <= choice.ABOUT_AS_FAST:
            return thinned
        adjusted = self.adjusted("")
        ratio = verdict.costs.ratio(iterations, adjusted.warm.gradients_per_draw)
        if ratio <= choice.ABOUT_AS_FAST or not adjusted.warm.settled:
            return thinned
        reason = f"by warm-up's counts, thinning would cost {ratio:.2g} times as much"
        return adjusted._replace(reason=reason)

    def adjusted(self, reason: str) -> _Trial:
        """Warm up the adjusted engine."""
        chains, tuning, starts = self._compiled("adjusted")
        doubts = []
        if self._is_noisy("adjusted"):
            doubts.append(
                f"Rounding leaves an error of about {self._noise('adjusted'):.2g} in "
                "the log density, which is too much for the Metropolis correction, so "
                "the draws may be biased. Drop large constant terms, or use float64: "
                'jax.config.update("jax_enable_x64", True).'
            )
        return _Trial(chains, self._warmed(chains, tuning, starts), reason, doubts)

    def thinning(self, reason: str, strict: bool = False) -> _Trial:
        """Warm up thinning. If `strict`, any fault that the other engine has not is
        raised as `_Unfit`."""
        try:
            chains, tuning, starts = self._compiled("thinning", strict)
            if _is_too_loose(chains, tuning, starts, self._entropy):
                chains = self._without_proof(tuning, strict)
            if chains.doubt:
                reporting.warn_of_doubt(chains.doubt)
            warm = self._warmed(chains, tuning, starts)
        except (SamplingError, UnsupportedOperationError) as error:
            if strict and (why := choice.reason_to_leave(error)):
                raise _Unfit(why) from error
            raise
        if strict and not warm.settled:
            raise _Unfit("thinning's warm-up did not settle")
        return _Trial(chains, warm, reason, [])

    def _without_proof(self, tuning: Tuning, strict: bool) -> Chains:
        if strict:
            raise _Unfit("the proven bound on the event rate was far too loose")
        if not isinstance(self._design.request.bound, Automatic):
            raise SamplingError(
                f"{TOO_LOOSE}. Use bound=pdmp.bounds.Estimated(), which is not proven, "
                "or a bound of your own."
            )
        engine = engine_for(self._design, "thinning", tuning.frame, GivenUp())
        return chains_for(self._design, engine, tuning)

    def _compiled(
        self, name: str, strict: bool = False
    ) -> tuple[Chains, Tuning, np.ndarray]:
        """An engine's chains, its first tuning, and the starts."""
        design = self._design
        # Chains that take any frame can compile while the search goes on.
        early = name == "adjusted" or design.request.sampler.allows_refit
        found = None if early else self._found(name).frame
        frame = first_preconditioner(design, name, found)
        engine = engine_for(design, name, frame)
        chains = chains_for(design, engine, engine.initial_tuning(frame))
        if strict and not chains.certified:
            raise _Unfit(chains.doubt.partition(", so ")[0])
        compiling = in_background(chains.compile)
        found, starts = self._found(name)
        estimators.load()  # This takes about as long as the compilation does.
        compiling.result()
        return (
            chains,
            engine.initial_tuning(first_preconditioner(design, name, found)),
            starts,
        )

    def _found(self, name: str) -> _Found:
        model, dense = self._design.model, linear_kind(self._design, name) == "dense"
        if dense not in self._searches:
            rng = np.random.default_rng([*self._entropy, 2**17])
            frames = search.search(model, self._evaluate, self._start, dense, rng)
            count = self._design.placement.chains
            starts = dispersed(model, self._evaluate, frames, count, rng)
            self._searches[dense] = _Found(frames[0], starts)
        return self._searches[dense]

    def _noise(self, name: str) -> float:
        dtype = self._design.model.start.dtype
        if dtype == np.float64:
            return 0.0
        return potential_noise(self._evaluate, self._found(name).frame, dtype)

    def _is_noisy(self, name: str) -> bool:
        return self._noise(name) > TOLERABLE_NOISE

    def _warmed(self, chains: Chains, tuning: Tuning, starts: np.ndarray) -> Warm:
        design = self._design
        refit = chains.engine.sampler.allows_refit and design.preconditioner is not None
        return warm_up(
            chains,
            self.checker,
            tuning,
            starts,
            self._entropy,
            refit,
            design.effort,
            self._report,
        )


class _Unfit(Exception):
    """Thinning cannot have this model. The message says why."""


def _is_too_loose(
    chains: Chains, tuning: Tuning, starts: np.ndarray, entropy: list[int]
) -> bool:
    """Whether a short trial has hardly any events, and yet gets nowhere."""
    engine = chains.engine
    assert isinstance(engine, ThinningEngine)
    plain = engine.bound in (Automatic(), Certified()) and chains.certified
    # A local loop counts its blocks otherwise, and starts with ones too short to tell.
    if not (plain and engine.sampler.reads_all_data) or engine.sampler.is_local:
        return False
    state = chains.start(tuning, [*entropy, 2**18], starts, 1, ENDLESS)
    blocks = _TRIAL_ITERATIONS // chains.block
    events = np.zeros(len(starts), int)
    for latest, tally in chains.rounds(tuning, state, blocks, steady=True):
        state, events = latest, events + np.asarray(tally.events)
    stuck = state.run.active & (events < _TRIAL_ITERATIONS / 500)
    return bool(stuck.mean() > 0.5 and not state.status.any())
