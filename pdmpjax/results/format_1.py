"""Recognises the runs in files of format 1, so that they can go on.

Their chains' state is thinning's, whose layout has not changed. What has changed is how
a call is described. These digests must stay exactly as they are.
"""

import hashlib
from typing import Any

from pdmpjax.program import Graph, Program, trace
from pdmpjax.results.fingerprint import described
from pdmpjax.targets import Model

# Marks an identity as written in format 1. It stays when such a run is saved again.
MARK = "described_as_format_1"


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
    target, unflatten = model.target, model.layout.unflatten
    yield trace(lambda x: target.potential_at(unflatten(x)), model.start)
    # The first files hold a digest of the rewritten program instead.
    yield model.potential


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
