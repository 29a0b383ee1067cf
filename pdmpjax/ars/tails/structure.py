"""Rules that need their node: moves, reductions, comparisons and choices.

A rule returns None where it knows nothing.
"""

import math
import operator
from collections.abc import Callable, Sequence
from functools import reduce
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from pdmpjax.ars.tails import jets, ranges
from pdmpjax.ars.tails.jets import Jet
from pdmpjax.ars.tails.ranges import Range
from pdmpjax.program import Node

MOVES = frozenset(
    {
        "broadcast_in_dim",
        "concatenate",
        "copy",
        "dynamic_slice",
        "dynamic_update_slice",
        "gather",
        "pad",
        "reshape",
        "rev",
        "scatter",
        "slice",
        "squeeze",
        "stack",
        "tile",
        "transpose",
    }
)


class Truth(NamedTuple):
    """Whether a condition holds on all of the stretch, and whether it may on some."""

    sure: Array
    possible: Array


class Count(NamedTuple):
    """An integer that stays between `low` and `high`."""

    low: Array
    high: Array


def _ends(x: Any) -> tuple[Array, Array]:
    return x if isinstance(x, Truth | Count) else (x, x)


def _logic(node: Node, *operands: Any) -> Truth | None:
    """An operation on booleans that never turns false as an operand turns true."""
    if node.dtype.kind != "b":
        return None
    return Truth(*map(node.apply, *map(_ends, operands)))


def _first_true(node: Node, x: Any) -> Count | None:
    """The `argmax` of conditions, which is how `jnp.select` chooses."""
    if not isinstance(x, Truth):
        return None
    (axis,) = node.params["axes"]
    found = jnp.any(x.sure, axis)
    last = jnp.any(x.possible, axis).astype(node.dtype) * (x.sure.shape[axis] - 1)
    return Count(
        jnp.where(found, node.apply(x.possible), 0),
        jnp.where(found, node.apply(x.sure), last),
    )


def _move(node: Node, *operands: Any) -> Any:
    if any(isinstance(x, Count) for x in operands):
        alone = len(operands) == 1
        return Count(*map(node.apply, operands[0])) if alone else None
    if node.dtype.kind != "f":
        return _logic(node, *operands)
    fill = node.params.get("fill_value")
    if fill is not None and not math.isnan(fill):
        return None
    real = [i.dtype.kind == "f" for i in node.inputs]

    def apply(*fields: Array) -> Array:
        given = iter(fields)
        pairs = zip(operands, real, strict=True)
        return node.apply(*(next(given) if moved else x for x, moved in pairs))

    data = (jets.as_jet(x) for x, moved in zip(operands, real, strict=True) if moved)
    return jets.mapped(lambda *rs: Range(*map(apply, *rs)), *data)


def _compare(node: Node, a: Any, b: Any) -> Truth | None:
    if node.inputs[0].dtype.kind != "f":
        return None
    x, y = jets.as_jet(a).value, jets.as_jet(b).value
    gap = ranges.add(x, ranges.negative(y))
    above, below = ranges.is_positive(gap), ranges.is_positive(ranges.negative(gap))
    not_below, not_above = x.low >= y.high, x.high <= y.low
    if node.inputs[0] is node.inputs[1]:
        # A test for NaN. Ranges describe a function where it is a number.
        above = below = jnp.zeros_like(above)
        not_below = not_above = ~above
    # Is there an outcome left that makes it false, and one that makes it true?
    outcomes = {-1: ~(not_below | above), 0: ~(above | below), 1: ~(not_above | below)}
    test = getattr(operator, node.op)
    can_fail, can_hold = (
        reduce(
            operator.or_, (o for sign, o in outcomes.items() if test(sign, 0) == kind)
        )
        for kind in (False, True)
    )
    return Truth(~can_fail, can_hold | ~can_fail)


def _select(node: Node, which: Any, *cases: Any) -> Any:
    if node.dtype.kind != "f":
        return None
    if not isinstance(which, Truth | Count):
        return _move(node, which, *cases)
    return one_of(which, cases[::-1] if node.op == "guard" else cases)


def one_of(index: Any, cases: Sequence[Any]) -> Jet:
    """The case that a boolean or an integer picks."""
    (low, high), chosen = _ends(index), jets.as_jet(cases[0])
    for i, case in enumerate(cases[1:], 1):
        chosen = _either(Truth(low >= i, high >= i), case, chosen)
    return chosen


def _either(which: Truth, if_true: Any, if_false: Any) -> Jet:
    """A choice. Where it may go both ways, the result may jump."""
    yes, no = jets.as_jet(if_true), jets.as_jet(if_false)

    def pick(if_true: Range, if_false: Range, both: Range | None = None) -> Range:
        both = ranges.anything(if_true.low) if both is None else both
        otherwise = ranges.where(which.possible, both, if_false)
        return ranges.where(which.sure, if_true, otherwise)

    return Jet(
        pick(yes.value, no.value, ranges.hull(yes.value, no.value)),
        pick(yes.slope, no.slope),
        lambda: pick(yes.relative, no.relative),
    )


def _convert(node: Node, x: Any) -> Any:
    if node.dtype.kind == "i" and not isinstance(x, Jet):
        limits = jnp.iinfo(node.dtype)
        narrows = node.dtype.itemsize < node.inputs[0].dtype.itemsize
        ends = (jnp.clip(z, limits.min, limits.max) if narrows else z for z in x)
        return Count(*map(node.apply, ends))
    if node.dtype.kind != "f":
        return x if isinstance(x, Truth) and node.dtype.kind == "b" else None
    if isinstance(x, Jet):
        return jets.mapped(lambda r: Range(*map(node.apply, r)), x)
    return jets.stepping(*map(node.apply, x))


def _dot(node: Node, a: Any, b: Any) -> Jet | None:
    if any(i.dtype != node.dtype for i in node.inputs) or node.dtype.kind != "f":
        return None
    summed, batch = node.params["dimension_numbers"]
    shapes = [i.shape for i in node.inputs]
    free = [
        [k for k in range(len(shapes[i])) if k not in (*summed[i], *batch[i])]
        for i in (0, 1)
    ]

    def aligned(x: Any, i: int) -> Any:
        # Both factors get the axes (batch, free in a, free in b, summed).
        start = len(batch[0]) + (len(free[0]) if i == 0 else 0)
        missing = tuple(range(start, start + len(free[1 - i])))

        def move(z: Array) -> Array:
            order = (*batch[i], *free[i], *summed[i])
            return jnp.expand_dims(jnp.transpose(z, order), missing)

        if not isinstance(x, Jet):
            return move(x)
        return jets.mapped(lambda r: Range(*map(move, r)), x)

    axes = tuple(range(len(node.shape), len(node.shape) + len(summed[0])))
    return jets.sum_over(jets.multiply(aligned(a, 0), aligned(b, 1)), axes)


def _reduce_max(node: Node, x: Jet) -> Jet:
    axes = tuple(node.params["axes"])
    slopes = x.slope
    if axes == (len(node.shape),):
        leading, excess = jets.leader(x)
        slopes = ranges.where(excess <= 0, leading, slopes)
    return Jet(ranges.max_over(x.value, axes), ranges.hull_over(slopes, axes))


def _reduce_prod(node: Node, x: Jet) -> Jet:
    size = jets.log(Jet(ranges.absolute(x.value), x.slope, lambda: x.relative))
    axes = tuple(node.params["axes"])
    positive = jnp.all(x.value.low >= 0, axes)
    product = jets.exp(jets.sum_over(size, axes))
    otherwise = jets.unknown(product.value.low)
    return jets.mapped(lambda a, b: ranges.where(positive, a, b), product, otherwise)


def _is_finite(node: Node, x: Jet) -> Truth:
    sure = jnp.isfinite(x.value.most - x.value.least)
    return Truth(sure, jnp.ones_like(sure))


def _anchor(node: Node, x: Jet) -> Array:
    return jnp.nan_to_num(jnp.clip(0, x.value.low, x.value.high))


def _real(rule: Callable[..., Jet]) -> Callable[..., Jet | None]:
    return lambda node, x: rule(node, x) if isinstance(x, Jet) else None


STRUCTURAL: dict[str, Callable[..., Any]] = {
    **dict.fromkeys((*MOVES, "stop_gradient"), _move),
    **dict.fromkeys(("lt", "le", "gt", "ge", "eq", "ne"), _compare),
    **dict.fromkeys(("and", "or", "reduce_and", "reduce_or"), _logic),
    "anchor": _anchor,
    "argmax": _first_true,
    "convert_element_type": _convert,
    "dot_general": _dot,
    "guard": _select,
    "integer_pow": _real(lambda node, x: jets.power(x, int(node.params["y"]))),
    "is_finite": _is_finite,
    "log_outcomes": lambda node, total, *_: total,
    "not": lambda node, x: Truth(~x.possible, ~x.sure),
    "reduce_max": _real(_reduce_max),
    "reduce_min": _real(
        lambda node, x: jets.negative(_reduce_max(node, jets.negative(x)))
    ),
    "reduce_prod": _real(_reduce_prod),
    "reduce_sum": _real(lambda node, x: jets.sum_over(x, tuple(node.params["axes"]))),
    "select_n": _select,
}
