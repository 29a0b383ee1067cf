"""`sample` and `load`."""

import os
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from pdmpjax.api.in_trace import (
    is_in_trace,
    is_known_to_be_in_trace,
    refuse_needs_of_a_host,
    sampled_in_trace,
)
from pdmpjax.api.on_host import sampled_on_host
from pdmpjax.api.resuming import reopened, with_classes_of
from pdmpjax.arguments import as_count, as_key, require_positive_number
from pdmpjax.driver.placement import Placement
from pdmpjax.driver.stopping import Stop
from pdmpjax.engines.runs import PATIENCE
from pdmpjax.errors import FewDigitsError
from pdmpjax.interop.bare_models import adapted_model, adapted_target
from pdmpjax.planning.building import placement_for
from pdmpjax.planning.call import Call, Goal
from pdmpjax.planning.precision import Precision, first_precision, precision_in_trace
from pdmpjax.results import storage
from pdmpjax.results.drawing import require_draws_fit
from pdmpjax.results.result import Result, as_warm_start
from pdmpjax.samplers import SubsampledZigZag
from pdmpjax.settings import computing_in, usual_settings
from pdmpjax.targets import BaseTarget, Model

# Pickles of earlier releases look for it here.
_reopened = reopened


@usual_settings()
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
    warm_start: Result | None = None,
    precision: str = "auto",
    tempering: bool = False,
) -> Result:
    """Draw from a density exactly, with automatic warm-up.

    It works under `jit` and `vmap`, where each fit has its own search and warm-up.
    Nothing is raised or warned of there: read `ok` and `problems`.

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
        warm_start: an earlier result with the same parameters, whose tuning is kept if
            it still fits. `init` may then be left out.
        precision: "float32" or "float64". "auto" runs a PyMC model in float64, and any
            other target as JAX would, until float32 proves to have too few digits.
            JAX's own settings are left as they are.
        tempering: whether to look for further modes with parallel tempering. Those
            that the search finds are weighed without it.

    Raises:
        SamplingError: if the run cannot go on. Its `result` has any draws so far.

    >>> import jax.numpy as jnp
    >>> result = sample(lambda x: -jnp.sum(x**2) / 2, jnp.zeros(3), key=0)
    >>> result.draws.shape
    (4, 1000, 3)
    """
    key, chains = as_key(key), as_count("num_chains", num_chains)
    wanted = _wanted(num_draws, stop)
    require_positive_number("warmup", warmup)
    require_positive_number("spacing", spacing)
    path = None if checkpoint is None else storage.as_path(checkpoint)
    warm, goal = (
        as_warm_start(warm_start),
        Goal(wanted, spacing, stop, bool(keep_draws)),
    )
    target = adapted_target(target)
    target = target.up_to_date() if isinstance(target, BaseTarget) else target
    options: dict[str, Any] = {
        "engine": engine,
        "sampler": sampler,
        "bound": bound,
        "observers": observers,
        "watches_ess": goal.watches_ess,
        "patience": patience,
        "preconditioner": preconditioner,
        "effort": warmup,
        "may_move_start": init is None,
        "subsample": subsample,
        "expected_draws": goal.expected_draws(chains),
        "warm_start": warm,
        "tempering": tempering,
    }
    numbers = key, warm, sampler, bound, spacing, warmup

    def model_in(dtype: Any) -> Model:
        fallback = warm and warm.layout.unflatten(warm.start)
        model = adapted_model(target, init, fallback=fallback, dtype=dtype)
        rows = (wanted or 1) * keep_draws
        require_draws_fit(chains, rows, model.layout.size, model.start.dtype)
        if wanted is not None and wanted >= 2**31:
            raise ValueError(f"num_draws must be below 2**31, not {wanted}.")
        return model

    def call_of(model: Model, placement: Placement, **more: Any) -> Call:
        return Call.of(model, placement, **options, **more)

    def on_host(chosen: Precision, resumes: bool) -> Result | Model:
        """The result, or the model if a trace proves to hide some of its numbers."""
        with computing_in(chosen.dtype):
            if is_in_trace(model := model_in(chosen.dtype), *numbers):
                return model
            placement = placement_for(model, chains, devices, vectorize)
            call = call_of(model, placement, precision=chosen)
            return sampled_on_host(
                call, goal, key, progress, path, (sampler, bound), resumes
            )

    saved = storage.read(path).start.dtype if path and path.exists() else None
    first, found = first_precision(precision, target, warm, saved), None
    if not is_known_to_be_in_trace(init, *numbers):
        try:
            found = on_host(first, resumes=saved is not None)
        except FewDigitsError as error:
            if not first.may_widen:
                raise
            first = Precision(np.float64, error.reason)
        if found is None:
            found = on_host(first, resumes=False)
        if isinstance(found, Result):
            return found
    refuse_needs_of_a_host(
        stop,
        checkpoint=checkpoint,
        progress=progress,
        devices=devices,
        subsample=subsample is True or isinstance(sampler, SubsampledZigZag),
    )
    dtype = precision_in_trace(precision)
    if not (isinstance(found, Model) and first.dtype is dtype):
        found = model_in(dtype)
    call = call_of(found, Placement.in_trace(chains, vectorize))
    return sampled_in_trace(call, goal, key)


@usual_settings()
def load(
    path: str | os.PathLike,
    target: Any = None,
    *,
    init: Any = None,
    sampler: Any = None,
    bound: Any = None,
    observers: Any = None,
    progress: bool | None = None,
) -> Result:
    """Open a file from `Result.save` or `checkpoint=`.

    A file holds no code. To `extend` the result, give the target again, along with any
    sampler, bound and observers that the run was given. If the position is of a class
    of your own, give an `init` like the run's too.
    """
    record = storage.read(Path(path).expanduser())
    if init is not None:
        record = with_classes_of(init, target, record)
    if target is None:
        return Result(record)
    runner, record = reopened(target, sampler, bound, observers, progress, record, path)
    target = runner.chains.engine.model.target
    reopen = partial(reopened, target, sampler, bound, observers, progress)
    return Result(record, runner, reopen)


def _wanted(num_draws: Any, stop: Any) -> int | None:
    if stop is not None and not isinstance(stop, Stop):
        raise TypeError(f"stop must be like pdmp.Stop(ess=1000), not {stop!r:.60}.")
    if num_draws is None:
        return 1000 if stop is None else None
    return as_count("num_draws", num_draws)
