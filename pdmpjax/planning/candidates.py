"""The plans that a call may run under: the first, and what follows each that fails."""

from dataclasses import replace
from functools import cached_property

from pdmpjax.bounds.automatic import TOO_LOOSE, Automatic
from pdmpjax.engines.costs import gains_from_float32
from pdmpjax.engines.plan import Cause, Plan, Reason
from pdmpjax.errors import SamplingError
from pdmpjax.planning import choice
from pdmpjax.planning.call import Call
from pdmpjax.planning.choice import Choice
from pdmpjax.planning.coordinates import with_coordinates
from pdmpjax.planning.multimodality import TEMPERED, with_jumps
from pdmpjax.planning.subsampling import may_subsample


class Candidates:
    """It reads the arguments and the graph, and never evaluates the density."""

    def __init__(self, call: Call) -> None:
        self._call = call

    @cached_property
    def on_all_rows(self) -> Choice:
        """The first choice of engine if nothing is subsampled."""
        call = self._call
        if call.preconditioner == "hierarchical" and call.request.engine == "auto":
            words = "the hierarchical preconditioner needs it"
            return Choice("adjusted", Reason(Cause.ASKED, words))
        asked = choice.asked_for(call.request.with_subsampling(False))
        return asked or choice.from_graph(call.model, call.expected_draws)

    def first(self) -> Plan:
        call, warm = self._call, self._call.warm_start
        if call.tempering:
            return with_jumps(self.plan("adjusted", TEMPERED), call)
        is_asked = call.subsample is True or call.request.subsamples
        # Subsampling's cost is its set-up on the rows, which no earlier run can spare.
        if not warm or (may_subsample(call) and (warm.plan.subsamples or is_asked)):
            return self._cold()
        plan = warm.plan_for(call.model, call.request, call.preconditioner)
        if plan is None:
            return self._cold()
        may_steer = warm.plan.steers_in_float32 and plan.engine == "adjusted"
        return replace(
            plan, steers_in_float32=may_steer and gains_from_float32(call.model)
        )

    def _cold(self) -> Plan:
        call = self._call
        if not may_subsample(call):
            return self.plan(*self.on_all_rows[:2])
        asked = "subsample=True was asked for" * (call.subsample is True)
        words = asked or call.request.needs_thinning or "it alone can subsample rows"
        plan = Plan("thinning", Reason(Cause.ROWS, words), subsamples=True)
        return with_coordinates(plan, call)

    def after(self, plan: Plan, why: Reason) -> Plan:
        """The plan to try once this one has proved unfit."""
        request = self._call.request
        if plan.reason.cause is Cause.EARLIER_RUN:
            return self._cold()
        if why.cause is Cause.MODES:
            new = replace(self.plan("adjusted", why), as_written=plan.as_written)
            return with_jumps(new, self._call)
        if plan.jumps:
            return with_jumps(self.plan("adjusted", why), self._call)
        if plan.subsamples:
            return self.plan(*self.on_all_rows[:2], why_all_rows=why.words)
        match why.cause:
            case Cause.HUBS:
                return replace(plan, has_hubs=True, awaits_hubs=False)
            case Cause.DENSE_FIELD:
                return replace(
                    plan,
                    has_hubs=True,
                    awaits_hubs=False,
                    has_dense_field=True,
                )
            case Cause.ROUGH_STEERING:
                return replace(plan, steers_in_float32=False)
            case Cause.FEW_DIGITS:
                return self.plan("thinning", why, plan.why_all_rows)
            case Cause.LOOSE_BOUND if request.needs_thinning:
                if isinstance(request.bound, Automatic):
                    return replace(plan, gave_up_proof=True)
                raise SamplingError(
                    f"{TOO_LOOSE}. Use bound=pdmp.bounds.Estimated(), which is not "
                    "proven, or a bound of your own."
                )
        return self.plan("adjusted", why, plan.why_all_rows)

    def plan(self, engine: str, reason: Reason, why_all_rows: str = "") -> Plan:
        """The plan for this engine, on all the rows."""
        as_written = reason.cause is Cause.WRONG_REWRITE
        may_steer = engine == "adjusted" and not as_written
        plan = Plan(
            engine,
            reason,
            why_all_rows=why_all_rows,
            as_written=as_written,
            steers_in_float32=may_steer and gains_from_float32(self._call.model),
        )
        plan = with_coordinates(plan, self._call)
        if plan.has_hubs and self._call.preconditioner == "auto":
            return replace(plan, has_hubs=False, awaits_hubs=True)
        return plan
