"""From a design to warm chains: checks, compilation, the search and warm-up."""

import contextlib
from dataclasses import replace
from typing import Any

import numpy as np

from pdmpjax.bounds.automatic import TOO_LOOSE, Automatic, Certified, GivenUp
from pdmpjax.diagnostics import estimators, reporting
from pdmpjax.diagnostics.checks import Checker
from pdmpjax.driver.chains import Chains
from pdmpjax.driver.placement import in_background
from pdmpjax.driver.progress import progress_bar
from pdmpjax.driver.runner import Runner
from pdmpjax.engines.base import Tuning
from pdmpjax.engines.runs import ENDLESS
from pdmpjax.engines.thinning import processes
from pdmpjax.engines.thinning.engine import ThinningEngine
from pdmpjax.errors import SamplingError
from pdmpjax.preconditioners import Frame
from pdmpjax.targets.evaluator import Evaluator
from pdmpjax.targets.model import require_finite_start
from pdmpjax.warmup import search
from pdmpjax.warmup.design import Design
from pdmpjax.warmup.starts import dispersed, off_the_walls
from pdmpjax.warmup.windows import warm_up

# Above this dimension a dense preconditioner costs more than it tends to save.
_LARGEST_DENSE = 256
_TRIAL_ITERATIONS = 2048
_KINDS = ("auto", "dense", "diagonal", None)


def preconditioner_kind(kind: Any, design: Design) -> str | None:
    """ "dense", "diagonal" or None, from what the user asked for."""
    if not isinstance(kind, str | None) or kind not in _KINDS:
        raise ValueError(f"preconditioner must be one of {_KINDS}, not {kind!r:.60}.")
    keeps_axes = design.sampler.keeps_axes(design.bound)
    if kind == "dense" and keeps_axes:
        raise ValueError(
            "This sampler, or its bound, works along the target's own axes, which a "
            'dense preconditioner would turn. Use preconditioner="diagonal".'
        )
    if kind != "auto":
        return kind
    small = design.model.layout.size <= _LARGEST_DENSE
    return "dense" if small and not keeps_axes else "diagonal"


def chains_for(design: Design, tuning: Tuning) -> Chains:
    """Chains for this tuning and, if the sampler refits, for any of its shape."""
    dtype = design.model.start.dtype
    frame = Frame(*(p if p is None else np.asarray(p, dtype) for p in tuning.frame))
    sampler = design.sampler.prepared_for(design.model, frame)
    # The host checks the draws themselves, which is more thorough.
    engine = ThinningEngine(
        design.model, sampler, design.bound, design.has_own_observers, False
    )
    chains = Chains(engine, tuning, design.observers, design.placement, design.patience)
    reporting.warn_of_doubt(chains.doubt)
    return chains


def prepare(
    design: Design,
    kind: str | None,
    entropy: list[int],
    effort: float,
    progress: bool | None,
) -> tuple[Runner, Tuning, np.ndarray]:
    """What draws, the tuning that it is to use, and where each chain has got to."""
    model, sampler, size = design.model, design.sampler, design.model.layout.size
    evaluate, rng = Evaluator(model), np.random.default_rng([*entropy, 2**17])
    start = off_the_walls(model.domain, np.asarray(model.start, float))
    values, gradients = evaluate(start[None])
    require_finite_start(model, values[0], gradients[0])

    plain = Frame(np.zeros(size), np.eye(size) if kind == "dense" else np.ones(size))
    settings = processes.open_settings(sampler, model)
    tuning = Tuning(plain, settings, sampler.time_scale(size) / 2)
    with contextlib.closing(progress_bar(progress, "warm-up", None)) as bar:
        # Chains that take any frame can compile while the search goes on.
        chains = chains_for(design, tuning) if sampler.allows_refit else None
        compiling = in_background(chains.compile if chains else lambda: None)
        frames = search.search(model, evaluate, start, kind == "dense", rng)
        starts = dispersed(model, evaluate, frames, design.placement.chains, rng)
        frame = frames[0]
        centre = None if model.target.has_atoms else frame.centre
        tuning = tuning._replace(frame=Frame(centre, (frame if kind else plain).scale))
        chains = chains or chains_for(design, tuning)
        checker = Checker(model, evaluate)
        estimators.load()  # This takes about as long as the compilation does.
        compiling.result()
        if _is_too_loose(chains, tuning, starts, entropy):
            if not isinstance(design.bound, Automatic):
                raise SamplingError(
                    f"{TOO_LOOSE}. Use bound=pdmp.bounds.Estimated(), which is not "
                    "proven, or a bound of your own."
                )
            chains = chains_for(replace(design, bound=GivenUp()), tuning)
        runner = Runner(chains, checker, progress)
        refit = sampler.allows_refit and kind is not None
        warm = warm_up(
            chains, checker, tuning, starts, entropy, refit, effort, bar.update
        )
    if not warm.settled:
        reporting.warn(
            "Warm-up did not settle: the chains kept finding new scales or mixed too "
            "slowly. The posterior may be improper, or have heavy tails or a funnel. "
            "Check the priors, reparameterise, or lengthen warm-up with warmup=4."
        )
    return runner, warm.tuning, warm.positions


def _is_too_loose(
    chains: Chains, tuning: Tuning, starts: np.ndarray, entropy: list[int]
) -> bool:
    """Whether a short trial has hardly any events, and yet gets nowhere."""
    design: Any = chains.engine
    plain = design.bound in (Automatic(), Certified()) and chains.certified
    # A local loop counts its blocks otherwise, and starts with ones too short to tell.
    if not (plain and design.sampler.reads_all_data) or design.sampler.is_local:
        return False
    state = chains.start(tuning, [*entropy, 2**18], starts, 1, ENDLESS)
    blocks = _TRIAL_ITERATIONS // chains.block
    events: Any = 0
    for latest, tally in chains.rounds(tuning, state, blocks, steady=True):
        state, events = latest, events + tally.events
    stuck = state.run.active & (events < _TRIAL_ITERATIONS / 500)
    return bool(stuck.mean() > 0.5 and not state.status.any())
