"""Builds the engine that a plan names. No other place does."""

from typing import Any

from pdmpjax.arguments import with_floats_as
from pdmpjax.bounds.automatic import GivenUp
from pdmpjax.bounds.rows import Watch
from pdmpjax.driver.chains import Chains
from pdmpjax.driver.placement import Placement
from pdmpjax.engines.adjusted.engine import AdjustedEngine
from pdmpjax.engines.base import Engine, Tuning
from pdmpjax.engines.discrete.engine import GibbsEngine
from pdmpjax.engines.multimodal.engine import MultimodalEngine
from pdmpjax.engines.plan import Plan
from pdmpjax.engines.request import Request
from pdmpjax.engines.thinning.engine import ThinningEngine
from pdmpjax.planning.call import Call
from pdmpjax.planning.multimodality import prior_of
from pdmpjax.preconditioners import Preconditioner
from pdmpjax.program import calls_lapack, trace
from pdmpjax.program.compiling.fusion import for_accelerator
from pdmpjax.program.rewrites.cpu import CPU_REWRITES
from pdmpjax.targets import Model
from pdmpjax.targets.potential import differentiated

# One draw is short, so most of a longer block's random numbers would go unused.
SHORT_BLOCK = 16
# On a CPU, a model that computes more numbers than these fills the vector units alone.
_LARGEST_VMAPPED = 2000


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
    if integers := model.target.integers:
        plain = AdjustedEngine(model, plan.platform, block)
        return GibbsEngine(plain, tuple(sorted(integers.items())))
    if plan.engine == "adjusted":
        plain = AdjustedEngine(model, plan.platform, block, plan.steers_in_float32)
        if not plan.jumps:
            return plain
        prior = prior_of(model) if plan.tempers else None
        return MultimodalEngine(plain, plan.tempers, prior)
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


def placement_for(
    model: Model, chains: int, devices: Any = None, vectorize: bool | None = None
) -> Placement:
    """Where the chains of a plain call run."""
    placement = Placement(chains, devices, vectorize)
    if vectorize is None and placement.is_vmapped and not for_accelerator():
        if model.cost > _LARGEST_VMAPPED:
            return Placement(chains, devices, False)
        # Large batches of LAPACK calls can hang in jaxlib.
        program = trace(differentiated(model), model.start, rewrites=CPU_REWRITES)
        return Placement(chains, devices, False) if calls_lapack(program) else placement
    return placement
