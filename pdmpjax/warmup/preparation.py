"""From a design to warm chains: which engine warms up, and which one draws."""

import contextlib
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from pdmpjax.driver.progress import progress_bar
from pdmpjax.driver.runner import Runner
from pdmpjax.engines import choice
from pdmpjax.engines.base import Tuning
from pdmpjax.engines.costs import Costs
from pdmpjax.errors import SamplingError
from pdmpjax.warmup.design import Design
from pdmpjax.warmup.rewrite_guard import RewriteError, RewriteGuard
from pdmpjax.warmup.trials import Trial, Trials, UnfitError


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
        trials = Trials(design, entropy, bar.update)
        try:
            trial = _validated(design, trials, failure)
        except RewriteError as error:
            if design.request.needs_thinning:
                raise SamplingError(
                    f"{error} Thinning cannot do without the rewrites. The adjusted "
                    f"engine can, but here {design.request.needs_thinning}."
                ) from None
            design = replace(design, model=design.model.as_written())
            trials = Trials(design, entropy, bar.update)
            trial = trials.adjusted("the rewritten density differed from yours")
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
    runner = Runner(trial.chains, trials.checker, progress)
    return Prepared(
        runner, trial.warm.tuning, trial.warm.positions, trial.reason, doubts
    )


def _validated(design: Design, trials: Trials, failure: str) -> Trial:
    """The warm-up that is to be used, checked against the user's own function."""
    guard = RewriteGuard(design.model, trials.evaluate)
    start = np.asarray(design.model.start, float)[None]
    try:
        start = trials.start[None]  # A bad one is refused before any chain compiles.
        trial = trials.adjusted(failure) if failure else _chosen(design, trials)
    except (SamplingError, ValueError):
        # A wrong rewrite could be the cause.
        guard.require_agreement(start, *trials.chain_starts)
        raise
    guard.require_agreement(start, trial.warm.visited)
    return trial


def _chosen(design: Design, trials: Trials) -> Trial:
    """The warm-up of the engine that is to draw."""
    request = design.request
    if request.needs_thinning:
        return trials.thinning(request.needs_thinning)
    if request.engine == "adjusted":
        return trials.adjusted('engine="adjusted" was asked for')
    if design.preconditioner == "hierarchical":
        return trials.adjusted("the hierarchical preconditioner needs it")
    verdict = choice.from_graph(design.model, request)
    if trials.is_noisy(verdict.engine):
        verdict = choice.with_few_digits(design.model, verdict)
    elif verdict.costs and design.model.domain is None:
        verdict = choice.with_misfit(verdict, trials.misfit("thinning"))
    if verdict.engine == "adjusted":
        return trials.adjusted(verdict.reason)
    try:
        thinned = trials.thinning(verdict.reason, strict=True)
    except UnfitError as error:
        return trials.adjusted(str(error))
    return _cheaper(trials, thinned, verdict.costs) if verdict.costs else thinned


def _cheaper(trials: Trials, thinned: Trial, costs: Costs) -> Trial:
    """Thinning, unless counts show the adjusted engine to be clearly cheaper."""
    iterations = thinned.warm.gradients_per_draw
    if costs.ratio(iterations) <= choice.ABOUT_AS_FAST:
        return thinned
    adjusted = trials.adjusted("")
    ratio = costs.ratio(iterations, adjusted.warm.gradients_per_draw)
    if ratio <= choice.ABOUT_AS_FAST or not adjusted.warm.settled:
        return thinned
    reason = f"by warm-up's counts, thinning would cost {ratio:.2g} times as much"
    return adjusted._replace(reason=reason)
