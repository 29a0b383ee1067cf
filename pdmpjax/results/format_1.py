"""Recognises the runs in files of format 1, so that they can go on.

Their chains' state is thinning's, whose layout has not changed. What has changed is how
a call is described. These digests must stay exactly as they are.
"""

import hashlib
from typing import Any

import numpy as np

from pdmpjax.driver.record import Record
from pdmpjax.program import Graph, Program, trace
from pdmpjax.results.fingerprint import described
from pdmpjax.targets import Model
from pdmpjax.targets.evaluator import Evaluator

# Marks an identity as written in format 1. It stays when such a run is saved again.
MARK = "described_as_format_1"
# In standard errors of independent draws, which leaves room for correlated ones.
_FAR, _MOST_DRAWS = 10, 1000


def matches(name: str, saved: str | None, wanted: str, model: Model, kind: Any) -> bool:
    """Whether one entry of an old identity stands for the one that is wanted today.

    `kind` is the preconditioner that thinning would take for today's call.
    """
    if name == "model":
        return any(saved == _digest(model, p) for p in _programs(model))
    if name == "engine":
        return wanted != described("adjusted")
    if name == "preconditioner":
        return saved == described(kind)
    # The first files predate this option, which does not change the law.
    return saved in (wanted, wanted.replace(", antithetic: True", ""))


def _programs(model: Model) -> Any:
    target, unflatten = model.target.as_released(), model.layout.unflatten
    yield trace(lambda x: target.potential_at(unflatten(x)), model.start)
    # The first files hold a digest of the rewritten program instead.
    yield model.unlifted


def _digest(model: Model, program: Program) -> str:
    labels = model.layout.labels()[:99]
    parts = _steps(program.graph), program.consts, model.domain, labels
    text = described((parts, model.target.settings()))
    return hashlib.sha256(text.encode()).hexdigest()[:32]


def _steps(graph: Graph) -> list[Any]:
    number = {node: i for i, node in enumerate(graph.nodes)}
    return [
        (
            node.op,
            [number[i] for i in node.inputs],
            dict(sorted(node.params.items())),
            list(map(_steps, node.graphs)),
        )
        for node in graph.nodes
    ]


def may_be_its_model(record: Record, model: Model) -> bool:
    """Whether a digest that differs leaves it open that this is the run's model.

    The first files' digests changed with every rewrite. For those, the draws judge:
    under their own density the gradient has a mean of zero.
    """
    draws = record.collection.draws
    smooth = model.domain is None and not model.target.has_atoms
    if MARK not in record.identity or "gave_up_proof" in record.traits:
        return False
    if not smooth or draws.size < 2 * draws.shape[-1]:
        return True
    points = draws.reshape(-1, draws.shape[-1])
    values, gradients = Evaluator(model)(points[:: -(-len(points) // _MOST_DRAWS)])
    error = gradients.std(axis=0) / np.sqrt(len(values))
    return bool(
        np.isfinite(values).all() & np.all(abs(gradients.mean(0)) < _FAR * error)
    )
