"""Joins a saved run to the call that carries it on."""

from dataclasses import replace
from typing import Any

import jax

from pdmpjax.bounds.automatic import GivenUp
from pdmpjax.diagnostics import reporting
from pdmpjax.diagnostics.checks import Checker
from pdmpjax.driver.record import Record
from pdmpjax.driver.runner import Runner
from pdmpjax.results import format_1
from pdmpjax.results.fingerprint import described, fingerprint
from pdmpjax.targets.evaluator import Evaluator
from pdmpjax.targets.row_evaluator import RowEvaluator
from pdmpjax.warmup.coordinates import linear_kind
from pdmpjax.warmup.design import Design
from pdmpjax.warmup.wiring import chains_for, engine_for


def identity_of(design: Design, **settings: Any) -> dict[str, str]:
    """What a call must share with a saved run to be the same one."""
    parts = {
        "sampler": design.request.sampler,
        "bound": design.request.bound,
        "observers": design.observers.given[0],
        **settings,
    }
    return {
        "model": fingerprint(design.model),
        "precision": str(design.model.start.dtype),
        **{name: described(value) for name, value in parts.items()},
    }


def revived(
    design: Design,
    record: Record,
    identity: dict[str, str],
    progress: bool | None,
    path: Any,
) -> tuple[Runner, Record]:
    """Running chains for a record from a file, if the identity is that run's."""
    _require_same(design, record, identity, path)
    if record.traits.get("as_written"):
        design = replace(design, model=design.model.as_written())
    if "subsampled_rows" in record.traits:
        design = design.with_subsampling(record.traits["subsampled_rows"] > 0)
    design = replace(
        design, steers_in_float32=record.traits.get("steers_in_float32", False)
    )
    bound = GivenUp() if record.traits.get("gave_up_proof") else None
    engine = engine_for(design, record.traits["engine"], record.tuning.frame, bound)
    chains = chains_for(design, engine, record.tuning)
    reporting.warn_of_doubt(chains.doubt)
    shapes, tree = jax.tree.flatten(chains.state_shapes)
    leaves: Any = record.collection.state
    if [(x.shape[1:], x.dtype) for x in leaves] != [(s.shape, s.dtype) for s in shapes]:
        raise ValueError(
            f"The chains in {path} do not fit this sampler, bound and observers. Give "
            "those of that run. The file is untouched, and pdmp.load(path) opens it."
        )
    run = record.collection.with_room(record.wanted or 0)
    run = replace(run, state=jax.tree.unflatten(tree, leaves))
    evaluate = (RowEvaluator if design.subsamples else Evaluator)(design.model)
    runner = Runner(chains, Checker(design.model, evaluate), progress)
    record = replace(record, collection=run, layout=design.model.layout)
    return runner, runner.completed(record)


def _require_same(
    design: Design, record: Record, identity: dict[str, str], path: Any
) -> None:
    def matches(name: str) -> bool:
        saved = record.identity.get(name)
        if format_1.MARK not in record.identity:
            return saved == identity[name]
        kind = linear_kind(design, "thinning")
        return format_1.matches(name, saved, identity[name], design.model, kind)

    different = [name for name in identity if not matches(name)]
    # `load` says that this is the model. A checkpoint's call may be an edited one.
    is_claimed = different == ["model"] and "key" not in identity
    if is_claimed and format_1.may_be_its_model(record, design.model):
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
