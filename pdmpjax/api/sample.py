"""`sample` and `load`."""

import os
from functools import partial
from pathlib import Path
from typing import Any

import jax
import numpy as np

from pdmpjax.api.first_record import Goal, first_record
from pdmpjax.api.lengthening import from_checkpoint
from pdmpjax.api.resuming import identity_of, revived
from pdmpjax.arguments import as_count, as_key, is_traced, require_positive
from pdmpjax.diagnostics import reporting
from pdmpjax.driver.placement import Placement
from pdmpjax.driver.record import Record
from pdmpjax.driver.runner import Runner
from pdmpjax.driver.stopping import Stop
from pdmpjax.engines.plan import Cause, Reason
from pdmpjax.engines.request import as_request
from pdmpjax.engines.runs import PATIENCE
from pdmpjax.errors import SamplingError
from pdmpjax.interop.bare_models import adapted_model
from pdmpjax.observers.group import Observers
from pdmpjax.observers.serial import BatchMeans
from pdmpjax.planning.call import Call
from pdmpjax.planning.choice import reason_to_leave
from pdmpjax.planning.preparation import prepare
from pdmpjax.process import Process
from pdmpjax.program import calls_lapack, trace
from pdmpjax.program.compiling.compiled import is_staging
from pdmpjax.program.compiling.fusion import on_cpu
from pdmpjax.program.rewrites.cpu import CPU_REWRITES
from pdmpjax.results import storage
from pdmpjax.results.result import Result, drawn, reported, require_draws_fit
from pdmpjax.samplers import ForwardEventChain
from pdmpjax.targets import BaseTarget, Model
from pdmpjax.targets.potential import differentiated

_VIOLATED = Reason(Cause.FAILED, "rounding took an event rate above its proven bound")
# On a CPU, a model that computes more numbers than these fills the vector units alone.
_LARGEST_VMAPPED = 2000


def sample(
    target: Any,
    init: Any = None,
    key: Any = None,
    num_chains: int = 4,
    num_draws: int | None = None,
    sampler: Any = None,
    bound: Any = None,
    *,
    checkpoint: str | os.PathLike | None = None,
    progress: bool | None = None,
    preconditioner: str | None = "auto",
    warmup: float = 1.0,
    spacing: float | None = None,
    observers: Any = None,
    keep_draws: bool = True,
    stop: Stop | None = None,
    devices: Any = None,
    vectorize: bool | None = None,
    patience: int = PATIENCE,
    engine: str = "auto",
    subsample: bool | str = "auto",
) -> Result:
    """Draw from a density exactly, with automatic warm-up.

    Args:
        target: a JAX log density `pytree -> scalar`, or a target such as `Target`.
        init: one position. Chains start in the bulk of the density that is found from
            there. A NumPyro target has its own.
        key: an int or a JAX key. The same key gives the same result.
        num_chains: how many chains run.
        num_draws: draws per chain. By default 1000, or no limit if `stop` is given.
        sampler: by default the best for the target.
        bound: from `pdmp.bounds`. By default the automatic one.
        checkpoint: a file to save to as the run goes. The same call carries on from it,
            also with a larger `num_draws`.
        progress: whether to show a bar. By default only in a terminal or a notebook.
        preconditioner: "diagonal", "dense", "low-rank", "hierarchical", None for none,
            or "auto" to let warm-up choose.
        warmup: a factor on the length of warm-up.
        spacing: the process time between draws. By default the worst parameter's ESS
            is about half the draws.
        observers: a dict of those in `pdmp.observers`. See `Result.observed`.
        keep_draws: with False, memory does not grow with the run.
        stop: a `Stop`, to end on events, process time, seconds or ESS.
        devices: the JAX devices to shard chains over. By default all.
        vectorize: whether chains share a `vmap`. By default on a GPU, or if many.
        patience: a chain fails after so many iterations without a draw.
        engine: "thinning", "adjusted", or "auto" for thinning wherever it is proven
            and about as fast. `print(result.tuning)` says which one drew, and why.
        subsample: whether to read a few rows of data per iteration, which is still
            exact. "auto" does where the density is a sum over enough rows to gain.

    Raises:
        SamplingError: if the run cannot go on. Its `result` has any draws so far.

    >>> import jax.numpy as jnp
    >>> result = sample(lambda x: -jnp.sum(x**2) / 2, jnp.zeros(3), key=0)
    >>> result.draws.shape
    (4, 1000, 3)
    """
    key, chains = as_key(key), as_count("num_chains", num_chains)
    wanted = _wanted(num_draws, stop)
    require_positive("warmup", warmup)
    require_positive("spacing", spacing)
    path = None if checkpoint is None else storage.as_path(checkpoint)
    save = None if path is None else partial(storage.write, path=path)
    target = target.up_to_date() if isinstance(target, BaseTarget) else target
    model = _concrete_model(target, init, key)
    require_draws_fit(
        chains, (wanted or 1) * keep_draws, model.layout.size, model.start.dtype
    )
    if wanted is not None and wanted >= 2**31:
        raise ValueError(f"num_draws must be below 2**31, not {wanted}.")
    watches_ess = stop is not None and stop.ess is not None
    placement = _placement(model, chains, devices, vectorize)
    goal = Goal(wanted, spacing, stop, bool(keep_draws))
    call = _call(
        model,
        engine,
        sampler,
        bound,
        observers,
        watches_ess,
        placement,
        patience,
        preconditioner=preconditioner,
        effort=warmup,
        may_move_start=init is None,
        subsample=subsample,
        expected_draws=goal.expected_draws(chains),
    )
    entropy = np.asarray(jax.random.key_data(key)).tolist()
    identity = identity_of(
        call,
        key=entropy,
        init=model.start,
        num_chains=chains,
        num_draws=wanted,
        engine=engine,
        preconditioner=preconditioner,
        warmup=float(warmup),
        spacing=spacing,
        keep_draws=bool(keep_draws),
        stop=stop,
        # Older checkpoints do not hold this option, and must match its default.
        **({} if subsample == "auto" else {"subsample": subsample}),
    )

    def begun(failure: Reason | None = None) -> tuple[Runner, Record]:
        prepared = prepare(call, entropy, progress, failure)
        runner = Runner(prepared.chains, prepared.checker, progress)
        return runner, first_record(call, prepared, goal, entropy, identity)

    if path is not None and path.exists():
        runner, record = from_checkpoint(call, goal, identity, progress, path)
    else:
        runner, record = begun()
    try:
        record = _warned_and_drawn(runner, record, stop, save)
        failure = _VIOLATED if record.collection.counts["violations"].any() else None
    except SamplingError as error:
        if not (_may_leave(call, record) and (failure := reason_to_leave(error))):
            raise
    if failure and _may_leave(call, record):
        runner, record = begun(failure)
        record = _warned_and_drawn(runner, record, stop, save)
    reopen = partial(_reopened, model.target, sampler, bound, observers, progress)
    return reported(runner, record, reopen)


def _warned_and_drawn(runner: Runner, record: Record, *options: Any) -> Record:
    """Give warm-up's warnings before the wait, and then draw."""
    for warning in record.traits["doubts"]:
        reporting.warn(warning)
    return drawn(runner, record, *options)


def _may_leave(call: Call, record: Record) -> bool:
    """Whether thinning drew, and the adjusted engine may start afresh in its place."""
    must_stay = call.request.needs_thinning or call.subsample is True
    return record.plan.engine == "thinning" and not must_stay


def load(
    path: str | os.PathLike,
    target: Any = None,
    *,
    sampler: Any = None,
    bound: Any = None,
    observers: Any = None,
    progress: bool | None = None,
) -> Result:
    """Open a file from `Result.save` or `checkpoint=`.

    A file holds no code. To `extend` the result, give the target again, along with any
    sampler, bound and observers that the run was given.
    """
    record = storage.read(Path(path).expanduser())
    if target is None:
        return Result(record)
    runner, record = _reopened(
        target, sampler, bound, observers, progress, record, path
    )
    target = runner.chains.engine.model.target
    reopen = partial(_reopened, target, sampler, bound, observers, progress)
    return Result(record, runner, reopen)


def _reopened(
    target: Any,
    sampler: Any,
    bound: Any,
    observers: Any,
    progress: bool | None,
    record: Record,
    path: Any = "This pickled result",
) -> tuple[Runner, Record]:
    model = _concrete_model(target, record.layout.unflatten(record.start), None, True)
    placement = _placement(model, len(record.collection.num_draws))
    watches_ess = record.traits["watches_ess"]
    call = _call(model, "auto", sampler, bound, observers, watches_ess, placement)
    return revived(call, record, identity_of(call), progress, path)


def _wanted(num_draws: Any, stop: Any) -> int | None:
    if stop is not None and not isinstance(stop, Stop):
        raise TypeError(f"stop must be like pdmp.Stop(ess=1000), not {stop!r:.60}.")
    if num_draws is None:
        return 1000 if stop is None else None
    return as_count("num_draws", num_draws)


def _concrete_model(
    target: Any, init: Any, key: Any, is_position: bool = False
) -> Model:
    if isinstance(target, Process):
        raise TypeError(
            "sample needs a density to warm up on. Run a Process with pdmp.simulate, "
            "or build it in a subclass of pdmp.Sampler."
        )
    model = adapted_model(target, init, is_position)
    if is_staging() or is_traced(key, model.start, model.potential, model.domain):
        raise TypeError(
            "sample steers warm-up from Python, so it cannot run under jit, vmap or "
            "grad. Use pdmp.simulate, pdmp.kernel or pdmp.expectation there."
        )
    return model


def _placement(
    model: Model, chains: int, devices: Any = None, vectorize: bool | None = None
) -> Placement:
    placement = Placement(chains, devices, vectorize)
    if vectorize is None and placement.batch_size > 1 and on_cpu():
        if model.cost > _LARGEST_VMAPPED:
            return Placement(chains, devices, False)
        # Large batches of LAPACK calls can hang in jaxlib.
        program = trace(differentiated(model), model.start, rewrites=CPU_REWRITES)
        return Placement(chains, devices, False) if calls_lapack(program) else placement
    return placement


def _call(
    model: Model,
    engine: str,
    sampler: Any,
    bound: Any,
    observers: Any,
    watches_ess: bool,
    placement: Placement,
    patience: int = PATIENCE,
    **options: Any,
) -> Call:
    watching = Observers(
        (observers, BatchMeans() if watches_ess else None), model.layout
    )
    has_observers = bool(jax.tree.leaves(observers))
    request = as_request(
        engine, model.target, sampler, bound, ForwardEventChain(), has_observers
    )
    patience = min(as_count("patience", patience), 2**30)
    return Call(model, request, watching, placement, patience, **options)
