"""A scalar function as the sum of many terms, and of conditions that it be finite."""

import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from pdmpjax.program.graphs.graph import Node

_SAME_ENTRIES = frozenset(
    {"reshape", "squeeze", "transpose", "rev", "copy", "concatenate", "stack"}
)


class Term(NamedTuple):
    """The sum over the entries of `weight` times the product of the `factors`.

    A condition has one factor instead. Unless each entry of it `must_be` so, the whole
    function is not finite.
    """

    factors: tuple[Node, ...]
    weight: float = 1.0
    must_be: bool | None = None


def terms_of(total: Node, matters: Callable[[Node], bool]) -> Iterator[Term]:
    """Those that add up to `total`, less all in which no node `matters`."""
    # Each item stands for the sum of a node's entries, times scalars and a number.
    stack: list[tuple[Node, tuple[Node, ...], float]] = [(total, (), 1.0)]
    while stack:
        node, scalars, weight = stack.pop()
        if not (matters(node) and _size(node)):
            continue
        op, inputs = node.op, node.inputs
        if op in ("add", "add_any", "sub", "neg", "broadcast_in_dim"):
            signs = {"sub": (1, -1), "neg": (-1,)}.get(op, (1,) * len(inputs))
            for sign, part in zip(signs, inputs, strict=True):
                stack.append((part, scalars, weight * sign * _size(node) / _size(part)))
        elif op in _SAME_ENTRIES | {"reduce_sum"} or _keeps_values(node):
            stack += [(part, scalars, weight) for part in inputs]
        elif op == "mul" and (scalar := _fixed_scalar(node, matters)) is not None:
            stack.append((inputs[1 - scalar], (*scalars, inputs[scalar]), weight))
        elif (
            op == "div" and node.dtype.kind == "f" and _fixed_scalar(node, matters) == 1
        ):
            stack.append((inputs[0], (*scalars, _reciprocal(node)), weight))
        elif (check := _as_check(node)) is not None:
            condition, must_be, part = check
            yield from _conditions(condition, must_be, matters)
            stack.append((part, scalars, weight * _size(node) / _size(part)))
        elif op == "dot_general" and all(len(x.shape) == 1 for x in inputs):
            yield Term((*scalars, *(inputs if node.shape == () else [node])), weight)
        else:
            yield Term((*scalars, node), weight)


def _size(node: Node) -> int:
    return math.prod(node.shape)


def _keeps_values(node: Node) -> bool:
    """To reals, from reals or from integers whose sums will not wrap round."""
    if node.op != "convert_element_type" or node.dtype.kind != "f":
        return False
    old = node.inputs[0].dtype
    return old.kind in "fi" and old.itemsize >= 4


def _fixed_scalar(product: Node, matters: Callable[[Node], bool]) -> int | None:
    places = (i for i, x in enumerate(product.inputs) if not (x.shape or matters(x)))
    return next(places, None)


def _reciprocal(quotient: Node) -> Node:
    """One over its divisor."""
    divisor = quotient.inputs[1]
    one = Node(
        "literal", params={"value": np.ones((), divisor.dtype)}, aval=divisor.aval
    )
    return quotient.with_inputs([one, divisor], aval=divisor.aval)


def _as_check(node: Node) -> tuple[Node, bool, Node] | None:
    """A choice between a value and infinity or NaN: what picks the value, and that."""
    if node.op == "guard":
        condition, yes, no = node.inputs
    elif node.op == "select_n" and node.inputs[0].dtype == bool:
        condition, no, yes = node.inputs
    else:
        return None
    if _is_not_finite(no):
        return condition, True, yes
    return (condition, False, no) if _is_not_finite(yes) else None


def _is_not_finite(node: Node) -> bool:
    if node.op in ("broadcast_in_dim", "neg") or _keeps_values(node):
        return _is_not_finite(node.inputs[0])
    return node.op == "literal" and not math.isfinite(node.params["value"])


def _conditions(
    node: Node, must_be: bool, matters: Callable[[Node], bool]
) -> Iterator[Term]:
    """Libraries check all entries at once, which would tie each to all the others."""
    if not (matters(node) and _size(node)):
        return
    joins = {"and", "reduce_and"} if must_be else {"or", "reduce_or"}
    passes = joins | _SAME_ENTRIES | {"broadcast_in_dim", "not", "convert_element_type"}
    if node.op in passes and all(x.dtype == bool for x in node.inputs):
        for part in node.inputs:
            yield from _conditions(part, must_be != (node.op == "not"), matters)
    else:
        yield Term((node,), must_be=must_be)
