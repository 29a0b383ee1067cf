"""From a design to warm chains: which engine warms up, and which one draws."""

import contextlib
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from pdmpjax.diagnostics.checks import Checker
from pdmpjax.driver.progress import progress_bar
from pdmpjax.driver.runner import Runner
from pdmpjax.engines import choice
from pdmpjax.engines.base import Tuning
from pdmpjax.engines.costs import Costs
from pdmpjax.errors import SamplingError
from pdmpjax.warmup.design import Design
from pdmpjax.warmup.rewrite_guard import RewriteError, RewriteGuard
from pdmpjax.warmup.subsampling import RowTrials, costs_if_worthwhile
from pdmpjax.warmup.trials import Trial, Trials, UnfitError


class Prepared(NamedTuple):
    """Warm chains, ready to draw.

    Attributes:
        positions: where each chain has got to.
        gradients_per_draw: what a draw will cost, by warm-up's counts.
        reason: why this engine runs, in words.
        doubts: what the user should be warned of, if these chains are kept.
        why_all_rows: why a large model does not subsample, or "".
    """

    runner: Runner
    tuning: Tuning
    positions: np.ndarray
    gradients_per_draw: float
    reason: str
    doubts: list[str]
    why_all_rows: str


def prepare(
    design: Design, entropy: list[int], progress: bool | None, failure: str = ""
) -> Prepared:
    """Choose the engine and run warm-up.

    If thinning has already been tried, `failure` says how it failed.
    """
    with contextlib.closing(progress_bar(progress, "warm-up", None)) as bar:
        found, why_all_rows = None, ""
        try:
            found = None if failure else _subsampled(design, entropy, bar.update)
        except UnfitError as error:
            why_all_rows = str(error)
        checker, trial = found or _on_all_rows(design, entropy, bar.update, failure)
    doubts = [*trial.doubts]
    if not trial.warm.settled:
        doubts.append(
            "Warm-up did not settle: the chains kept finding new scales or mixed too "
            "slowly. The posterior may be improper or unbounded, or have heavy tails "
            "or a funnel. Check the priors, reparameterise (sample the logarithm of a "
            "positive parameter, say), or lengthen warm-up with warmup=4."
        )
    runner, warm = Runner(trial.chains, checker, progress), trial.warm
    return Prepared(
        runner,
        warm.tuning,
        warm.positions,
        warm.gradients_per_draw,
        trial.reason,
        doubts,
        why_all_rows,
    )


def _subsampled(
    design: Design, entropy: list[int], report: Callable
) -> tuple[Checker, Trial] | None:
    """The subsampled sampler's warm-up, if that was asked for or may be faster."""
    if design.subsample is False or design.obstacle_to_subsampling:
        return None
    costs = None
    if design.subsample is True:
        request = design.request._replace(needs_thinning="subsample=True was asked for")
        design = replace(design, request=request)
    elif not design.subsamples and (costs := costs_if_worthwhile(design)) is None:
        return None
    design = design.with_subsampling(True)
    try:
        trials = RowTrials(design, entropy, report, costs)
        return trials.checker, _validated(design, trials, trials.subsampled)
    except RewriteError as error:
        if design.request.needs_thinning and costs is None:
            raise SamplingError(f"{error} Pass subsample=False.") from None
        raise UnfitError("the sum of the rows differed from your function") from None


def _on_all_rows(
    design: Design, entropy: list[int], report: Callable, failure: str
) -> tuple[Checker, Trial]:
    design = design.with_subsampling(False)
    trials = Trials(design, entropy, report)

    def warm_up() -> Trial:
        return trials.adjusted(failure) if failure else _chosen(design, trials)

    try:
        return trials.checker, _validated(design, trials, warm_up)
    except RewriteError as error:
        if design.request.needs_thinning:
            raise SamplingError(
                f"{error} Thinning cannot do without the rewrites. The adjusted "
                f"engine can, but here {design.request.needs_thinning}."
            ) from None
        written = Trials(
            replace(design, model=design.model.as_written()), entropy, report
        )
        trial = written.adjusted("the rewritten density differed from yours")
        trial.doubts.append(
            f"{error} So the adjusted engine sampled the function as it is written, "
            "and the draws are not affected."
        )
        return written.checker, trial


def _validated(design: Design, trials: Trials, warm_up: Callable[[], Trial]) -> Trial:
    """The warm-up that is to be used, checked against the user's own function."""
    guard = RewriteGuard(design.model, trials.evaluate, design.subsamples)
    start = np.asarray(design.model.start, float)[None]
    try:
        start = trials.start  # A bad one is refused before any chain compiles.
        trial = warm_up()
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
