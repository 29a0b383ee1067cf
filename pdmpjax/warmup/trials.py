"""One engine's warm-up: compilation, the search, and the windows."""

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from pdmpjax.bounds.automatic import TOO_LOOSE, Automatic, Certified, GivenUp
from pdmpjax.diagnostics import reporting
from pdmpjax.diagnostics.checks import Checker
from pdmpjax.diagnostics.rounding import TOLERABLE_NOISE, potential_noise
from pdmpjax.driver.chains import Chains
from pdmpjax.driver.placement import in_background
from pdmpjax.engines import choice
from pdmpjax.engines.base import Engine, Tuning
from pdmpjax.engines.costs import gains_from_float32
from pdmpjax.engines.runs import ENDLESS
from pdmpjax.engines.thinning.engine import ThinningEngine
from pdmpjax.errors import SamplingError, UnsupportedOperationError
from pdmpjax.preconditioners import Frame, Preconditioner
from pdmpjax.preconditioners.curvature import sparse_hessian
from pdmpjax.targets.evaluator import Evaluate, Evaluator
from pdmpjax.warmup import gaussian_fit, search
from pdmpjax.warmup.coordinates import first_preconditioner, linear_kind, may_have_hubs
from pdmpjax.warmup.design import Design
from pdmpjax.warmup.starts import dispersed, finite_start
from pdmpjax.warmup.steering import SteeringCheck
from pdmpjax.warmup.windows import Warm, warm_up
from pdmpjax.warmup.wiring import chains_for, engine_for

_TRIAL_ITERATIONS = 2048


class Trial(NamedTuple):
    """One engine's warm-up."""

    chains: Chains
    warm: Warm
    reason: str
    doubts: list[str]


class _Found(NamedTuple):
    """What the search gave: the best Gaussian, and a start for each chain."""

    frame: Frame
    starts: np.ndarray


class Trials:
    """Warms up either engine, or both, from the same search."""

    def __init__(self, design: Design, entropy: list[int], report: Callable) -> None:
        self._design, self._entropy, self._report = design, entropy, report
        self.checker = Checker(design.model, self.evaluate)
        self._searches: dict[bool, _Found] = {}
        rng = np.random.default_rng([*entropy, 2**19])
        self._rng = rng if design.may_move_start else None

    @cached_property
    def evaluate(self) -> Evaluate:
        """The potential and its gradient, on all the data."""
        return Evaluator(self._design.model)

    @cached_property
    def start(self) -> np.ndarray:
        """Where the search begins. It raises if the density is not finite there."""
        return finite_start(self._design.model, self.evaluate, self._rng)

    @property
    def chain_starts(self) -> list[np.ndarray]:
        """Those that the searches so far have given."""
        return [found.starts for found in self._searches.values()]

    def adjusted(self, reason: str) -> Trial:
        """Warm up the adjusted engine."""
        design, check = self._design, SteeringCheck(self._design.model, self.evaluate)
        single = gains_from_float32(design.model) and check.holds(
            *self._found("adjusted")
        )
        design = replace(design, steers_in_float32=single)
        chains, tuning, starts = self._compiled(design, "adjusted")
        warm = self._warmed(chains, tuning, starts)
        if single and not check.holds(chains.frame_on_host(warm.tuning), warm.visited):
            chains, tuning, starts = self._compiled(self._design, "adjusted")
            warm = self._warmed(chains, tuning, starts)
        doubts = []
        if self.is_noisy("adjusted"):
            doubts.append(
                f"Rounding leaves an error of about {self._noise('adjusted'):.2g} in "
                "the log density, which is too much for the Metropolis correction, so "
                "the draws may be biased. Drop large constant terms, or use float64: "
                'jax.config.update("jax_enable_x64", True).'
            )
        return Trial(chains, warm, reason, doubts)

    def thinning(self, reason: str, strict: bool = False) -> Trial:
        """Warm up thinning.

        If `strict`, a fault that the other engine would not have is an `UnfitError`.
        """
        try:
            chains, tuning, starts = self._compiled(self._design, "thinning", strict)
            if _is_too_loose(chains, tuning, starts, self._entropy):
                chains = self._without_proof(tuning, strict)
            if chains.doubt:
                reporting.warn_of_doubt(chains.doubt)
            warm = self._warmed(chains, tuning, starts)
        except (SamplingError, UnsupportedOperationError) as error:
            if strict and (why := choice.reason_to_leave(error)):
                raise UnfitError(why) from error
            raise
        if strict and not warm.settled:
            raise UnfitError("thinning's warm-up did not settle")
        return Trial(chains, warm, reason, [])

    def _without_proof(self, tuning: Tuning, strict: bool) -> Chains:
        if strict:
            raise UnfitError("the proven bound on the event rate was far too loose")
        if not isinstance(self._design.request.bound, Automatic):
            raise SamplingError(
                f"{TOO_LOOSE}. Use bound=pdmp.bounds.Estimated(), which is not proven, "
                "or a bound of your own."
            )
        engine = engine_for(self._design, "thinning", tuning.frame, GivenUp())
        return chains_for(self._design, engine, tuning)

    def _compiled(
        self, design: Design, name: str, strict: bool = False
    ) -> tuple[Chains, Tuning, np.ndarray]:
        """An engine's chains, its first tuning, and the starts."""
        # Chains that take any frame can compile while the search goes on.
        early = name == "adjusted" or design.request.sampler.allows_refit
        found = None if early else self._found(name).frame
        has_field = self._has_field(name)
        frame = first_preconditioner(design, name, found, has_field)
        engine = self._engine(design, name, frame)
        chains = chains_for(design, engine, engine.initial_tuning(frame))
        if strict and not chains.certified:
            raise UnfitError(chains.doubt.partition(", so ")[0])
        compiling = in_background(chains.compile)
        found, starts = self._found(name)
        compiling.result()
        return (
            chains,
            engine.initial_tuning(first_preconditioner(design, name, found, has_field)),
            starts,
        )

    def _engine(self, design: Design, name: str, frame: Preconditioner) -> Engine:
        return engine_for(design, name, frame)

    def _search(self, dense: bool, rng: np.random.Generator) -> list[Frame]:
        return search.search(self._design.model, self.evaluate, self.start, dense, rng)

    def _found(self, name: str) -> _Found:
        model, dense = self._design.model, linear_kind(self._design, name) == "dense"
        if dense not in self._searches:
            rng = np.random.default_rng([*self._entropy, 2**17])
            frames = self._search(dense, rng)
            count = self._design.placement.chains
            starts = dispersed(model, self.evaluate, frames, count, rng)
            self._searches[dense] = _Found(frames[0], starts)
        return self._searches[dense]

    def misfit(self, name: str) -> float:
        """How far the density is from the Gaussian of this engine's search."""
        rng = np.random.default_rng([*self._entropy, 2**20])
        return gaussian_fit.misfit(self.evaluate, self._found(name).frame, rng)

    def _has_field(self, name: str) -> bool:
        """Whether the chains need room for a sparse factor."""
        design = self._design
        if linear_kind(design, name) == "dense" or not may_have_hubs(design, name):
            return False
        (_, scales), starts = self._found(name)
        gradient_at = self.checker.gradients_anywhere
        with np.errstate(all="ignore"):
            return sparse_hessian(gradient_at, starts[0], scales) is not None

    def _noise(self, name: str) -> float:
        dtype = self._design.model.start.dtype
        if dtype == np.float64:
            return 0.0
        return potential_noise(self.evaluate, self._found(name).frame, dtype)

    def is_noisy(self, name: str) -> bool:
        """Whether U has too few digits, where this engine's search has ended."""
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


class UnfitError(Exception):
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
