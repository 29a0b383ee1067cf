"""Which entries of one input each entry of a node may depend on.

The answer is a span, from a first entry to a last. It is never too narrow. It follows
indices that are data, so it is computed under the same trace as the data.
"""

import math
from collections.abc import Sequence
from functools import reduce
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from pdmpjax.program.graphs.axes import passage
from pdmpjax.program.graphs.graph import Node, ancestors, evaluate_from

# A span is held as minus its first entry, and its last. Maxima then join spans.
_EMPTY = np.int32(-(2**29))
_MOVES = frozenset(
    {"reshape", "squeeze", "transpose", "rev", "slice", "concatenate", "stack", "pad"}
)
_READS = frozenset({"gather", "dynamic_slice"})
_WRITES = frozenset({"scatter", "scatter-add", "dynamic_update_slice"})


def spans_of(
    outputs: Sequence[Node], source: Node, consts: Sequence[Any]
) -> list[tuple[Array, Array]]:
    """Each output's first and last flat entries. An empty span ends before it begins.

    They have the output's rank, and length one along an axis on which they are alike.
    """
    numbers = np.arange(math.prod(source.shape), dtype=np.int32).reshape(source.shape)
    found: dict[Node, list[Any]] = {source: [-numbers, numbers]}
    for node in ancestors(outputs):
        if any(x in found for x in node.inputs):
            found[node] = [
                _passed(
                    node,
                    [found.get(x, (None, None))[side] for x in node.inputs],
                    consts,
                )
                for side in (0, 1)
            ]
    pairs = (
        found.get(node, [np.full((1,) * len(node.shape), _EMPTY)] * 2)
        for node in outputs
    )
    return [(-first, last) for first, last in pairs]


def _passed(node: Node, given: list[Any], consts: Sequence[Any]) -> Any:
    """One side of a node's spans, from those of its inputs that have any."""
    if node.aval is None:
        return reduce(
            np.maximum if _are_known(given) else jnp.maximum,
            (x.max() for x in given if x is not None),
        )
    if node.op == "result":
        return given[0].reshape((1,) * len(node.shape))
    is_plain = node.op == "reshape" and node.params["dimensions"] is None
    if (is_plain or node.op == "squeeze") and _are_known(given):
        return np.broadcast_to(given[0], node.inputs[0].shape).reshape(node.shape)
    if node.op in _MOVES | _READS | _WRITES:
        moved = _moved(node, given, consts)
        if moved is not None:
            return moved
    passages = [passage(node, axis) for axis in range(len(node.shape))]
    parts = [
        _along(labels, [p and p.axes[i] for p in passages])
        for i, labels in enumerate(given)
        if labels is not None
    ]
    return reduce(np.maximum if _are_known(parts) else jnp.maximum, parts)


def _are_known(arrays: list[Any]) -> bool:
    """What needs no data stays in NumPy, and costs no compilation."""
    return not any(isinstance(x, jax.Array) for x in arrays)


def _along(labels: Any, sources: list[int | None]) -> Any:
    """An input's labels on the output's axes, given the axis that each comes from."""
    kept = [axis for axis in sources if axis is not None]
    mixed = [axis for axis in range(labels.ndim) if axis not in kept]
    shape = [1 if axis is None else labels.shape[axis] for axis in sources]
    joined = labels.max(tuple(mixed), keepdims=True, initial=_EMPTY)
    return joined.transpose(*kept, *mixed).reshape(shape)


def _moved(node: Node, given: list[Any], consts: Sequence[Any]) -> Any:
    """The labels moved as the entries are, unless the places are themselves unknown."""
    places: range = range(0)
    if node.op in _READS:
        places = range(1, len(given))
    elif node.op in _WRITES:
        places = range(1, 2) if "scatter" in node.op else range(2, len(given))
    if any(node.inputs[i].uses_input for i in places):
        return None
    operands = [
        evaluate_from([x], {}, consts)[0]
        if i in places
        else jnp.broadcast_to(_EMPTY if labels is None else labels, x.shape)
        for i, (x, labels) in enumerate(zip(node.inputs, given, strict=True))
    ]
    if "scatter" in node.op:
        numbers, mode = node.params["dimension_numbers"], node.params["mode"]
        return lax.scatter_max(
            operands[0], operands[1], operands[2], numbers, mode=mode
        )
    filled = {"fill_value": _EMPTY.item()} if node.op == "gather" else {}
    return node.apply(*operands, params={**node.params, **filled})
