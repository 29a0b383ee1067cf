"""From a call to warm chains: one loop tries each candidate plan until one holds."""

import contextlib
from collections.abc import Callable
from dataclasses import replace

from pdmpjax.blas_threads import one_blas_thread
from pdmpjax.diagnostics import reporting
from pdmpjax.driver.progress import progress_bar
from pdmpjax.engines.costs import Costs
from pdmpjax.engines.plan import Cause, Plan, Reason, UnfitError
from pdmpjax.errors import SamplingError
from pdmpjax.planning.attempts import Attempts, Prepared
from pdmpjax.planning.audit import RewriteError
from pdmpjax.planning.call import Call
from pdmpjax.planning.candidates import Candidates
from pdmpjax.planning.choice import ABOUT_AS_FAST
from pdmpjax.planning.discrete import prepared_with_integers
from pdmpjax.warmup.superchains import burnt_in


@one_blas_thread()
def prepare(
    call: Call, entropy: list[int], progress: bool | None, failure: Reason | None = None
) -> Prepared:
    """Choose the plan and run warm-up.

    If thinning has already been tried, `failure` says how it failed.
    """
    with contextlib.closing(progress_bar(progress, "warm-up", None)) as bar:
        if call.model.target.integers:
            prepared = prepared_with_integers(call, entropy, bar.update)
        else:
            prepared = _first_that_holds(call, entropy, bar.update, failure)
        chains, checker, warmed = prepared.chains, prepared.checker, prepared.warmed
        x = burnt_in(chains, checker, *warmed[:2], entropy, bar.update)
        prepared = prepared._replace(warmed=warmed._replace(positions=x))
    if not prepared.warmed.settled:
        prepared.warnings.append(reporting.UNSETTLED)
    return prepared


def _first_that_holds(
    call: Call, entropy: list[int], report: Callable, failure: Reason | None
) -> Prepared:
    candidates = Candidates(call)
    plan = candidates.plan("adjusted", failure) if failure else candidates.first()
    by_reading: dict[tuple[bool, bool], Attempts] = {}
    thinned = None
    warnings: list[str] = []
    while True:
        reading = plan.subsamples, plan.as_written
        is_proven = plan.reason.cause is Cause.PROVEN
        costs = candidates.on_all_rows.costs if is_proven else None
        try:
            if reading not in by_reading:
                by_reading[reading] = Attempts(call, plan, entropy, report)
            prepared = by_reading[reading].warmed(plan, costs)
            if costs and costs.ratio(_cost(prepared)) > ABOUT_AS_FAST:
                thinned = prepared, costs
                raise UnfitError(Cause.COUNTS, "thinning took many iterations")
            if thinned and plan.reason.cause is Cause.COUNTS:
                prepared = _cheaper(prepared, *thinned)
            by_reading[reading].require_agreement(prepared)
            prepared.warnings.extend(warnings)
            return prepared
        except UnfitError as error:
            why = error.reason
        except RewriteError as error:
            why = _wrong_rewrite(call, plan, by_reading[reading], error)
            if not (plan.subsamples or plan.reason.cause is Cause.EARLIER_RUN):
                warnings.append(
                    f"{error} So the adjusted engine sampled the function as it is "
                    "written, and the draws are not affected."
                )
        plan = candidates.after(plan, why)


def _cost(prepared: Prepared) -> float:
    return prepared.warmed.gradients_per_draw


def _cheaper(adjusted: Prepared, thinned: Prepared, costs: Costs) -> Prepared:
    """Thinning, unless counts show the adjusted engine to be clearly cheaper."""
    ratio = costs.ratio(_cost(thinned), _cost(adjusted))
    if ratio <= ABOUT_AS_FAST or not adjusted.warmed.settled:
        return thinned
    words = f"by warm-up's counts, thinning would cost {ratio:.2g} times as much"
    plan = replace(adjusted.plan, reason=Reason(Cause.COUNTS, words))
    return adjusted._replace(plan=plan)


def _wrong_rewrite(
    call: Call, plan: Plan, attempts: Attempts, error: RewriteError
) -> Reason:
    """The reason to leave the plan, or an error if the arguments allow no other."""
    if attempts.may_leave(plan):
        what = "rewritten density differed from yours"
        if plan.subsamples:
            what = "sum of the rows differed from your function"
        return Reason(Cause.WRONG_REWRITE, f"the {what}")
    if plan.subsamples:
        raise SamplingError(f"{error} Pass subsample=False.") from None
    raise SamplingError(
        f"{error} Thinning cannot do without the rewrites. The adjusted "
        f"engine can, but here {call.request.needs_thinning}."
    ) from None
