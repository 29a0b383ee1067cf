"""Comparisons, whose outcome may change along the path, and choices made by them."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from pdmpjax.enclosure.arithmetic import linear, subtract
from pdmpjax.enclosure.registry import Context, rule
from pdmpjax.enclosure.rules.linear import monotone
from pdmpjax.enclosure.values import (
    Span,
    Taylor,
    as_span,
    as_taylor,
    between,
    either,
    filled,
    only_where,
    start,
    value_range,
    varies,
)


def compare(op: str, a: Any, b: Any, horizon: Array) -> Span:
    """Whether a comparison surely holds (`low`) and whether it may (`high`)."""
    if isinstance(a, Span) or isinstance(b, Span):
        (a_low, a_high), (b_low, b_high) = as_span(a), as_span(b)
    else:
        a_low, a_high = value_range(
            as_taylor(subtract(a, b, horizon), horizon), horizon
        )
        b_low = b_high = jnp.zeros((), a_low.dtype)
    # Each is false for NaN, which so leaves the outcome open.
    below, not_above = a_high < b_low, a_high <= b_low
    above, not_below = a_low > b_high, a_low >= b_high
    holds, fails = {
        "lt": (below, not_below),
        "le": (not_above, above),
        "gt": (above, not_above),
        "ge": (not_below, below),
        "eq": (not_above & not_below, below | above),
        "ne": (below | above, not_above & not_below),
    }[op]
    return Span(holds, ~fails)


@rule("lt", "le", "gt", "ge", "eq", "ne")
def _comparison(context: Context, a: Any, b: Any) -> Span:
    if a is b and context.node.op in ("eq", "ne") and not isinstance(a, Span):
        number = _is_finite(context, a)
        return number if context.node.op == "eq" else _not(context, number)
    return compare(context.node.op, a, b, context.horizon)


@rule("is_finite")
def _is_finite(context: Context, x: Any) -> Span:
    low, high = value_range(as_taylor(x, context.horizon), context.horizon)
    return Span(jnp.isfinite(high - low), jnp.ones(low.shape, bool))


def _require_boolean(context: Context) -> None:
    if context.node.dtype != jnp.bool_:
        context.refuse("for integers that depend on the position")


@rule("not")
def _not(context: Context, x: Span) -> Span:
    _require_boolean(context)
    return Span(~x.high, ~x.low)


@rule("and", "or", "reduce_and", "reduce_or")
def _connective(context: Context, *operands: Any) -> Span:
    _require_boolean(context)
    return monotone(context.node.apply, operands)


@rule("xor")
def _exclusive_or(context: Context, a: Any, b: Any) -> Span:
    _require_boolean(context)
    return compare("ne", a, b, context.horizon)


def choose(condition: Span, if_true: Any, if_false: Any, horizon: Array) -> Any:
    """Enclose `where(condition, if_true, if_false)`: both, where it is not settled."""
    sure, possible = condition

    def pick(yes: Array, no: Array, both: Array) -> Array:
        return jnp.where(sure, yes, jnp.where(possible, both, no))

    if not jnp.issubdtype(start(if_true).dtype, jnp.floating):
        yes, no = as_span(if_true), as_span(if_false)
        return Span(
            pick(yes.low, no.low, jnp.minimum(yes.low, no.low)),
            pick(yes.high, no.high, jnp.maximum(yes.high, no.high)),
        )
    a, b = as_taylor(if_true, horizon), as_taylor(if_false, horizon)
    a0, a1, a2, a_rad, a_slack = (filled(term, a.c0) for term in a)
    b0, b1, b2, b_rad, b_slack = (filled(term, b.c0) for term in b)
    gap = jnp.maximum(jnp.abs(a0 - b0), jnp.abs(a0 - b0 + (a1 - b1) * horizon)) / 2
    rad = jnp.maximum(a_rad, b_rad) + jnp.abs(a2 - b2) / 2
    straight = all(term is None for term in (a.mid, b.mid, a.rad, b.rad))
    return Taylor(
        pick(a0, b0, (a0 + b0) / 2),
        None if a.c1 is None and b.c1 is None else pick(a1, b1, (a1 + b1) / 2),
        None if straight else pick(a2, b2, (a2 + b2) / 2),
        None if straight else pick(a_rad, b_rad, rad),
        pick(a_slack, b_slack, jnp.maximum(a_slack, b_slack) + gap),
    )


def select(which: Any, cases: Sequence[Any], horizon: Array) -> Any:
    """Enclose `lax.select_n(which, *cases)`."""
    if varies(which):
        chosen = cases[0]
        for index, case in enumerate(cases[1:], 1):
            reached = Span(which.low >= index, which.high >= index)
            chosen = choose(reached, case, chosen, horizon)
        return chosen
    pick = partial(lax.select_n, which)
    if any(isinstance(case, Span) for case in cases):
        return monotone(pick, cases)
    return linear(pick, cases, horizon)


@rule("select_n")
def _select(context: Context, which: Any, *cases: Any) -> Any:
    finite = context.node.inputs[0].op == "is_finite" and varies(which)
    if finite and jnp.issubdtype(context.node.dtype, jnp.floating):
        return _if_sure(which, cases[1], context.horizon)
    return select(which, cases, context.horizon)


def _if_sure(condition: Span, x: Any, horizon: Array) -> Taylor:
    """For a choice whose other side could not be enclosed anyway. It adds no slack."""
    return only_where(condition.low, as_taylor(x, horizon))


@rule("guard")
def _guard(context: Context, inside: Any, x: Any, outside: Array) -> Any:
    if not varies(inside):
        return select(inside, [outside, x], context.horizon)
    known = _if_sure(inside, x, context.horizon)
    return either(inside.high, known, Taylor(outside))


@rule("surrogate", "log_outcomes")
def _first_operand(context: Context, x: Any, *for_derivative: Any) -> Any:
    return x


@rule("anchor")
def _anchor(context: Context, x: Any) -> Array:
    return as_taylor(x, context.horizon).c0


@rule("convert_element_type")
def _convert(context: Context, x: Any) -> Any:
    node = context.node
    if node.dtype == jnp.bool_:
        return compare("ne", x, jnp.zeros_like(x[0]), context.horizon)
    to_real = jnp.issubdtype(node.dtype, jnp.floating)
    if isinstance(x, Span):
        low, high = map(node.apply, x)
        if to_real:
            return between(low, high)
        if x.low.dtype != jnp.bool_ and node.dtype not in (jnp.int32, jnp.int64):
            context.refuse("for a conversion that may wrap around")
        return Span(low, high)
    if not to_real:
        context.refuse("for a conversion to integers")
    return linear(node.apply, [x], context.horizon)
