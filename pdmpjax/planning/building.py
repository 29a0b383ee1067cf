"""Builds the engine that a plan names. No other place does."""

from typing import Any

from pdmpjax.arguments import with_floats_as
from pdmpjax.bounds.automatic import GivenUp
from pdmpjax.bounds.rows import Watch
from pdmpjax.driver.chains import Chains
from pdmpjax.engines.adjusted.engine import AdjustedEngine
from pdmpjax.engines.base import Engine, Tuning
from pdmpjax.engines.plan import Plan
from pdmpjax.engines.request import Request
from pdmpjax.engines.thinning.engine import ThinningEngine
from pdmpjax.planning.call import Call
from pdmpjax.preconditioners import Preconditioner
from pdmpjax.targets import Model

# One draw is short, so most of a longer block's random numbers would go unused.
SHORT_BLOCK = 16


def engine_for(
    plan: Plan,
    model: Model,
    request: Request,
    frame: Preconditioner,
    block: int = 128,
    watch: Watch | None = None,
    **checks: Any,
) -> Engine:
    """A sampler may set itself up for this one frame. `checks` are thinning's.

    Only a subsampled one takes a `watch`.
    """
    model = model.as_written if plan.as_written else model
    if plan.engine == "adjusted":
        return AdjustedEngine(model, plan.platform, block, plan.steers_in_float32)
    sampler = request.with_subsampling(plan.subsamples).sampler
    options = {"watch": watch} if watch else {}
    frame = with_floats_as(model.start.dtype, frame)
    sampler = sampler.prepared_for(model, frame, **options)
    bound = GivenUp() if plan.gave_up_proof else request.bound
    return ThinningEngine(model, sampler, bound, plan.platform, block, **checks)


def engine_on_host(
    plan: Plan, call: Call, frame: Preconditioner, watch: Watch | None = None
) -> Engine:
    """The host checks the draws themselves, which is more thorough than the loop."""
    checks: Any = {"follows_events": call.has_own_observers, "checks_support": False}
    return engine_for(plan, call.model, call.request, frame, watch=watch, **checks)


def chains_for(call: Call, engine: Engine, tuning: Tuning) -> Chains:
    """Chains for any tuning of these shapes."""
    return Chains(engine, tuning, call.observers, call.placement, call.patience)
