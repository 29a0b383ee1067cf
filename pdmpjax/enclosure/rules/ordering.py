"""The largest entry, and sorting. While the order holds they only move entries."""

from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from pdmpjax.enclosure.arithmetic import subtract
from pdmpjax.enclosure.registry import Context, rule
from pdmpjax.enclosure.rules.linear import monotone
from pdmpjax.enclosure.values import (
    Span,
    Taylor,
    as_taylor,
    between,
    either,
    termwise,
    total,
    value_range,
    varies,
)
from pdmpjax.program.rewrites.composites.definition import merged_last
from pdmpjax.program.rewrites.composites.kinks import first_largest


def _race(u: Taylor, horizon: Array) -> tuple[Array, Taylor, Array]:
    """Along the last axis: the first leader, its enclosure, and what others gain."""
    leads = first_largest(u.c0)
    leader = termwise(lambda x: jnp.sum(jnp.where(leads, x, 0), -1, keepdims=True), u)
    gain = value_range(as_taylor(subtract(u, leader, horizon), horizon), horizon)[1]
    return leads, leader, jnp.where(leads, 0, gain)


def _winners(u: Taylor, horizon: Array) -> Span:
    leads, _, gain = _race(u, horizon)
    # A tie goes to the earlier entry.
    beaten = (gain < 0) | ((gain == 0) & (jnp.cumsum(leads, axis=-1) > 0))
    return Span(leads & jnp.all(beaten, axis=-1, keepdims=True), leads | ~beaten)


def _along_axes(context: Context, x: Any) -> Taylor:
    axes = context.node.params["axes"]
    return termwise(lambda z: merged_last(z, axes), as_taylor(x, context.horizon))


@rule("reduce_max", "reduce_min")
def _largest(context: Context, x: Any) -> Any:
    if isinstance(x, Span):
        return monotone(context.node.apply, [x])
    if context.node.op == "reduce_min":
        context.refuse()
    _, leader, gain = _race(_along_axes(context, x), context.horizon)
    out, half = termwise(lambda z: z[..., 0], leader), jnp.max(gain, axis=-1) / 2
    return out._replace(c0=out.c0 + half, slack=total(out.slack, half))


@rule("is_largest")
def _is_largest(context: Context, x: Any) -> Span:
    return _winners(as_taylor(x, context.horizon), context.horizon)


@rule("argmax")
def _argmax(context: Context, x: Any) -> Span:
    if isinstance(x, Span):
        low, high = (merged_last(end, context.node.params["axes"]) for end in x)
        # An entry loses to an earlier one that is as large, or to any that is larger.
        best = jnp.max(low, axis=-1, keepdims=True)
        earlier = jnp.arange(low.shape[-1]) <= jnp.argmax(low, axis=-1, keepdims=True)
        possible = (high > best) | ((high == best) & earlier)
    else:
        possible = _winners(_along_axes(context, x), context.horizon).high
    last = possible.shape[-1] - 1 - jnp.argmax(possible[..., ::-1], axis=-1)
    ends = jnp.argmax(possible, axis=-1), last
    return Span(*(end.astype(context.node.dtype) for end in ends))


@rule("sort")
def _sort(context: Context, keys: Any, *payloads: Any) -> list[Any]:
    params, horizon = context.node.params, context.horizon
    axis = params["dimension"]
    if isinstance(keys, Span) or any(isinstance(x, Span) for x in payloads):
        context.refuse("for integers that depend on the position")
    if params["num_keys"] != 1:
        context.refuse("for several keys")
    u = as_taylor(keys, horizon)
    order = jnp.argsort(u.c0, axis=axis, stable=True)

    def arranged(x: Any) -> Any:
        def take(term: Array) -> Array:
            return jnp.take_along_axis(jnp.asarray(term), order, axis)

        return termwise(take, as_taylor(x, horizon)) if varies(x) else take(x)

    if not varies(keys):
        return [arranged(x) for x in (keys, *payloads)]
    u = arranged(u)
    up, down = _overtaking(u, axis, horizon)
    slack = total(u.slack, (jnp.maximum(up, 0) + jnp.maximum(down, 0)) / 2)
    centre = u.c0 + (jnp.maximum(up, 0) - jnp.maximum(down, 0)) / 2
    settled = (up < 0) & (down < 0)
    moved = [_shuffled(arranged(x), settled, axis, horizon) for x in payloads]
    return [u._replace(c0=centre, slack=slack), *moved]


def _overtaking(u: Taylor, axis: int, horizon: Array) -> tuple[Array, Array]:
    """How far an earlier entry may get above each entry, and a later one below it."""
    before = termwise(lambda x: lax.slice_in_dim(x, 0, -1, axis=axis), u)
    after = termwise(lambda x: lax.slice_in_dim(x, 1, None, axis=axis), u)
    overlap = value_range(as_taylor(subtract(before, after, horizon), horizon), horizon)

    def longest_run(reverse: bool) -> Array:
        # The largest sum of neighbouring overlaps that ends at each entry.
        sums = lax.cumsum(overlap[1], axis, reverse=reverse)
        runs = sums - lax.cummin(sums - overlap[1], axis, reverse=reverse)
        padding = [(0, 0, 0)] * u.c0.ndim
        padding[axis] = (0, 1, 0) if reverse else (1, 0, 0)
        return lax.pad(runs, jnp.array(-1, runs.dtype), padding)

    return longest_run(False), longest_run(True)


def _shuffled(x: Any, settled: Array, axis: int, horizon: Array) -> Any:
    """An entry whose place is not settled may trade it with any other such."""

    def limits(low: Array, high: Array) -> tuple[Array, Array]:
        top, bottom = (
            jnp.max(high, axis, keepdims=True),
            jnp.min(low, axis, keepdims=True),
        )
        least = jnp.min(jnp.where(settled, top, low), axis, keepdims=True)
        most = jnp.max(jnp.where(settled, bottom, high), axis, keepdims=True)
        return jnp.where(settled, low, least), jnp.where(settled, high, most)

    if not varies(x) and not jnp.issubdtype(x.dtype, jnp.floating):
        return Span(*limits(x, x))
    u = as_taylor(x, horizon)
    return either(settled, u, between(*limits(*value_range(u, horizon))))
