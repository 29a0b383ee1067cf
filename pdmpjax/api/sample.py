"""`sample` and `load`."""

import math
import os
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import jax
import numpy as np

from pdmpjax.api.subject import PATIENCE
from pdmpjax.arguments import as_count, as_key, is_traced, require_positive
from pdmpjax.bounds.automatic import GivenUp
from pdmpjax.diagnostics.checks import Checker
from pdmpjax.driver.collection import Collection
from pdmpjax.driver.placement import Placement
from pdmpjax.driver.record import Record
from pdmpjax.driver.runner import Runner
from pdmpjax.driver.stopping import Stop
from pdmpjax.engines.runs import ENDLESS
from pdmpjax.engines.thinning import processes
from pdmpjax.observers.group import Observers
from pdmpjax.observers.serial import BatchMeans
from pdmpjax.process import Process
from pdmpjax.program.compiled import is_staging
from pdmpjax.results import storage
from pdmpjax.results.fingerprint import described, fingerprint
from pdmpjax.results.result import Result, finish, require_draws_fit
from pdmpjax.samplers import ForwardEventChain, as_sampler
from pdmpjax.targets import Model, as_model
from pdmpjax.targets.evaluator import Evaluator
from pdmpjax.warmup.design import Design
from pdmpjax.warmup.preparation import chains_for, preconditioner_kind, prepare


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
) -> Result:
    """Draw from a density, with automatic warm-up and a proven bound.

    Args:
        target: a JAX log density `pytree -> scalar`, or a target such as `Target`.
        init: one position. Chains start in the bulk of the density that is found from
            there. A NumPyro target has its own.
        key: an int or a JAX key. The same key gives the same result.
        num_chains: how many chains run.
        num_draws: draws a chain. By default 1000, or no limit if `stop` is given.
        sampler: by default the best for the target.
        bound: from `pdmp.bounds`. By default the automatic one.
        checkpoint: a file to save to as the run goes. The same call carries on from it.
        progress: whether to show a bar. By default only in a terminal or a notebook.
        preconditioner: "dense", "diagonal", None for none, or "auto".
        warmup: a factor on the length of warm-up.
        spacing: the process time between draws. By default the worst parameter's ESS
            is about half the draws.
        observers: a dict of those in `pdmp.observers`. See `Result.observed`.
        keep_draws: with False, memory does not grow with the run.
        stop: a `Stop`, to end on events, process time, seconds or ESS.
        devices: the JAX devices to shard chains over. By default all.
        vectorize: whether chains share a `vmap`. By default on a GPU, or if many.
        patience: a chain fails after so many iterations without a draw.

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
    model = _concrete_model(target, init, key)
    require_draws_fit(
        chains, (wanted or 1) * keep_draws, model.layout.size, model.start.dtype
    )
    if wanted is not None and wanted >= 2**31:
        raise ValueError(f"num_draws must be below 2**31, not {wanted}.")
    watches_ess = stop is not None and stop.ess is not None
    placement = Placement(chains, devices, vectorize)
    design = _design(model, sampler, bound, observers, watches_ess, placement, patience)
    kind = preconditioner_kind(preconditioner, design)

    entropy = np.asarray(jax.random.key_data(key)).tolist()
    settings = {
        "key": entropy,
        "init": model.start,
        "num_chains": chains,
        "num_draws": wanted,
        "preconditioner": kind,
        "warmup": float(warmup),
        "spacing": spacing,
        "keep_draws": bool(keep_draws),
        "stop": stop,
    }
    identity = _identity(design, observers) | {
        k: described(v) for k, v in settings.items()
    }
    if path is not None and path.exists():
        record = storage.read(path)
        _require_same(record, identity, path)
        runner, record = _revived(design, record, progress, path)
        return finish(runner, record, stop, save)

    runner, tuning, starts = prepare(design, kind, entropy, warmup, progress)
    if spacing is not None:
        tuning = tuning._replace(spacing=spacing)
    if stop is not None and stop.time is not None:
        num_draws = math.ceil(stop.time / tuning.spacing)
        if wanted is None or num_draws <= wanted:
            wanted, tuning = num_draws, tuning._replace(spacing=stop.time / num_draws)
    events = ENDLESS if stop is None or stop.events is None else int(stop.events)
    tuning = runner.chains.typed(tuning)
    state = runner.chains.start(
        tuning, [*entropy, 2**16], starts, wanted or ENDLESS, events
    )
    traits = {
        "certified": runner.chains.certified,
        "epochs_per_iteration": runner.chains.engine.sampler.epochs_per_iteration(
            model
        ),
        "inclusion": model.target.has_atoms,
        "watches_ess": watches_ess,
        "gave_up_proof": isinstance(
            getattr(runner.chains.engine, "bound", None), GivenUp
        ),
    }
    run = Collection.empty(state, wanted or 1024, bool(keep_draws))
    record = Record(
        run,
        model.layout,
        starts[0].astype(model.start.dtype),
        tuning,
        None,
        None,
        traits,
        identity,
        wanted,
    )
    return finish(runner, record, stop, save)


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
    model = _concrete_model(target, record.layout.unflatten(record.start), None, True)
    placement = Placement(len(record.collection.num_draws), None, None)
    watches_ess = record.traits["watches_ess"]
    design = _design(model, sampler, bound, observers, watches_ess, placement, PATIENCE)
    _require_same(record, _identity(design, observers), path)
    runner, record = _revived(design, record, progress, path)
    return Result(record, runner)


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
    model = as_model(target, init, is_position)
    if is_staging() or is_traced(key, model.start, model.potential, model.domain):
        raise TypeError(
            "sample steers warm-up from Python, so it cannot run under jit, vmap or "
            "grad. Use pdmp.simulate, pdmp.kernel or pdmp.expectation there."
        )
    return model


def _design(
    model: Model,
    sampler: Any,
    bound: Any,
    observers: Any,
    watches_ess: bool,
    placement: Placement,
    patience: int,
) -> Design:
    watching = Observers(
        (observers, BatchMeans() if watches_ess else None), model.layout
    )
    sampler = as_sampler(sampler, model.target, ForwardEventChain())
    return Design(
        model,
        sampler,
        processes.as_bound(bound, sampler),
        watching,
        placement,
        min(as_count("patience", patience), 2**30),
    )


def _identity(design: Design, observers: Any) -> dict[str, str]:
    return {
        "model": fingerprint(design.model),
        "precision": str(design.model.start.dtype),
        "sampler": described(design.sampler),
        "bound": described(design.bound),
        "observers": described(observers),
    }


def _require_same(record: Record, identity: dict[str, str], path: Any) -> None:
    different = [
        name for name in identity if record.identity.get(name) != identity[name]
    ]
    if "precision" in different:
        different = ["precision"]
    if different:
        note = " (its code, data or limits, or the version of JAX)" * (
            "model" in different
        )
        raise ValueError(
            f"{path} is from a run with another {' and '.join(different)}{note}. "
            "Repeat that run's call, or use another path. The file is untouched, and "
            "pdmp.load(path) opens it."
        )


def _revived(
    design: Design, record: Record, progress: bool | None, path: Any
) -> tuple[Runner, Record]:
    """Running chains for a record that was read from a file."""
    evaluate = Evaluator(design.model)
    if record.traits.get("gave_up_proof"):
        design = replace(design, bound=GivenUp())
    chains = chains_for(design, record.tuning)
    shapes, tree = jax.tree.flatten(chains.state_shapes)
    leaves: Any = record.collection.state
    if [(x.shape[1:], x.dtype) for x in leaves] != [(s.shape, s.dtype) for s in shapes]:
        raise ValueError(
            f"The chains in {path} cannot be carried on by this version of pdmpjax. "
            "pdmp.load(path) still opens their draws."
        )
    run = record.collection.with_room(record.wanted or 0)
    run = replace(run, state=jax.tree.unflatten(tree, leaves))
    runner = Runner(chains, Checker(design.model, evaluate), progress)
    record = replace(record, collection=run, layout=design.model.layout)
    return runner, runner.completed(record)
