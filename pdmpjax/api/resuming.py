"""Joins a saved run to the call that carries it on."""

from dataclasses import replace
from typing import Any

import jax
import numpy as np

from pdmpjax.arguments import as_position, is_traced
from pdmpjax.diagnostics import reporting
from pdmpjax.diagnostics.checks import Checker
from pdmpjax.driver.record import Record
from pdmpjax.driver.runner import Runner
from pdmpjax.interop.bare_models import adapted_model
from pdmpjax.planning.building import chains_for, engine_on_host, placement_for
from pdmpjax.planning.call import Call
from pdmpjax.planning.coordinates import with_coordinates
from pdmpjax.program.compiling.compiled import is_staging
from pdmpjax.results import format_1
from pdmpjax.results.fingerprint import described, fingerprint
from pdmpjax.settings import computing_in
from pdmpjax.targets import BaseTarget, as_model
from pdmpjax.targets.evaluator import Evaluator
from pdmpjax.targets.row_evaluator import RowEvaluator


def identity_of(call: Call, **settings: Any) -> dict[str, str]:
    """What a call must share with a saved run to be the same one."""
    return {"model": fingerprint(call.model), **settings_of(call, **settings)}


def settings_of(call: Call, **settings: Any) -> dict[str, str]:
    parts = {
        "sampler": call.request.sampler,
        "bound": call.request.bound,
        "observers": call.observers.given[0],
        **settings,
    }
    return {
        "precision": str(call.model.start.dtype),
        **{name: described(value) for name, value in parts.items()},
    }


def with_classes_of(init: Any, target: Any, record: Record) -> Record:
    """A record from a file, in the user's own pytree classes, which no file holds."""
    has_target = isinstance(target, BaseTarget)
    layout = as_position(target.position_of(init) if has_target else init)[1]
    saved = record.layout
    is_alike = (layout.names(), layout.shapes) == (saved.names(), saved.shapes)
    if not is_alike:
        raise ValueError(
            "init must be shaped like the saved run's position, whose shapes are "
            f"{dict(zip(saved.names(), saved.shapes, strict=True))}."
        )

    def restored(tree: Any) -> Any:
        is_position = jax.tree.structure(tree) == saved.tree
        return layout.tree.unflatten(jax.tree.leaves(tree)) if is_position else tree

    return replace(record, layout=layout, reported=restored(record.reported))


def reopened(
    target: Any,
    sampler: Any,
    bound: Any,
    observers: Any,
    progress: bool | None,
    record: Record,
    path: Any = "This pickled result",
) -> tuple[Runner, Record]:
    """Running chains for a record, from the user's objects."""
    start, watches_ess = record.start, record.traits["watches_ess"]
    with computing_in(start.dtype):
        try:
            model = adapted_model(target, record.layout.unflatten(start), True)
        except AttributeError as error:
            raise TypeError(
                f"The target does not take the saved position: {error}. A file holds "
                "no class of your own, so give it again: pdmp.load(path, target, "
                "init=init)."
            ) from error
        if is_staging() or is_traced(model.written, model.domain):
            raise TypeError(
                "A saved run cannot go on under jit or vmap. Use warm_start."
            )
        placement = placement_for(model, len(record.collection.num_draws))
        call = Call.of(model, placement, "auto", sampler, bound, observers, watches_ess)
        return revived(call, record, identity_of(call), progress, path)


def revived(
    call: Call,
    record: Record,
    identity: dict[str, str],
    progress: bool | None,
    path: Any,
) -> tuple[Runner, Record]:
    """Running chains for a record from a file, if the identity is that run's."""
    if record.identity.get("model") != identity["model"] and _is_its_model(
        call, record
    ):
        known = {k: v for k, v in record.identity.items() if k != "witness"}
        record = replace(record, identity=known | {"model": identity["model"]})
    _require_same(call, record, identity, path)
    engine = engine_on_host(record.plan, call, record.tuning.frame)
    chains, model = chains_for(call, engine, record.tuning), engine.model
    reporting.warn_of_unproven_bound(chains.traits.unproven)
    shapes, tree = jax.tree.flatten(chains.state_shapes)
    leaves: Any = record.collection.state
    if [(x.shape[1:], x.dtype) for x in leaves] != [(s.shape, s.dtype) for s in shapes]:
        raise ValueError(
            f"The chains in {path} do not fit this sampler, bound and observers. Give "
            "those of that run. The file is untouched, and pdmp.load(path) opens it."
        )
    run = record.collection.with_room(record.wanted or 0)
    run = replace(run, state=jax.tree.unflatten(tree, leaves))
    evaluate = (RowEvaluator if record.plan.subsamples else Evaluator)(model)
    runner = Runner(chains, Checker(model, evaluate), progress)
    record = replace(record, collection=run, layout=call.model.layout)
    return runner, runner.completed(record)


def _is_its_model(call: Call, record: Record) -> bool:
    """Whether a run that lacks the model's present digest is known by other means."""
    if "witness" in record.identity:
        return _is_witnessed(call, record)
    model, released = call.model, call.model.target.as_released()
    if released is model.target:
        return False
    earlier = as_model(released, model.layout.unflatten(model.start), True)
    return fingerprint(earlier) == record.identity.get("model")


def _is_witnessed(call: Call, record: Record) -> bool:
    """Whether the model has the potentials that a fit under `jit` saw at its end."""
    points, potentials = map(np.array, record.identity["witness"])
    values, gradients = Evaluator(call.model)(points)
    sizes = np.abs(values) + np.abs(gradients * points).sum(axis=1)
    rounding = 256 * np.finfo(record.start.dtype).eps * (1 + sizes)
    return bool(np.all(np.abs(values - potentials) <= rounding))


def _require_same(
    call: Call, record: Record, identity: dict[str, str], path: Any
) -> None:
    def matches(name: str) -> bool:
        saved = record.identity.get(name)
        if format_1.MARK not in record.identity:
            return saved == identity[name]
        kind = with_coordinates(record.plan, call).coordinates
        return format_1.matches(name, saved, identity[name], call.model, kind)

    different = [name for name in identity if not matches(name)]
    # `load` says that this is the model. A checkpoint's call may be an edited one.
    is_claimed = different == ["model"] and "key" not in identity
    if is_claimed and format_1.may_be_its_model(record, call.model):
        reporting.warn(
            f"{path} is too old to hold a lasting digest of its model, so pdmpjax "
            "cannot confirm that this target is the same. Its draws do not speak "
            "against that. Extend it only if you are sure."
        )
        return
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
