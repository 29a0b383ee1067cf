"""Reading and writing at indices, which may themselves change along the path."""

from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from pdmpjax.enclosure.arithmetic import linear
from pdmpjax.enclosure.registry import Context, rule
from pdmpjax.enclosure.rules.linear import nonnegative
from pdmpjax.enclosure.values import (
    Span,
    Taylor,
    as_span,
    as_taylor,
    between,
    either,
    filled,
    total,
    value_range,
    varies,
)
from pdmpjax.program.graphs import compat

# The operands in which each is linear. The others are indices.
_DATA = {
    "bcoo_extract": (1,),
    "bcoo_todense": (0,),
    "dynamic_update_slice": (0, 1),
    "scatter": (0, 2),
}


@rule(*_DATA)
def _at_fixed_indices(context: Context, *operands: Any) -> Any:
    return _linear_in(context, _DATA[context.node.op], operands)


def _linear_in(context: Context, places: tuple[int, ...], operands: Any) -> Any:
    data, function = (
        [operands[i] for i in places],
        context.of_operands(places, operands),
    )
    return nonnegative(context, function, data)


@rule("bcoo_transpose")
def _sparse_transpose(context: Context, data: Any, indices: Any) -> list[Any]:
    both = context.of_operands((0,), (data, indices))
    return [linear(lambda x: both(x)[0], [data], context.horizon), both(data[0])[1]]


def _any_entry_unless(settled: Array, read: Any, x: Any, horizon: Array) -> Any:
    """What was `read` where the index is settled, and any entry of `x` elsewhere."""
    if isinstance(x, Span) or not (varies(x) or jnp.issubdtype(x.dtype, jnp.floating)):
        read, x = as_span(read), as_span(x)
        return Span(
            jnp.where(settled, read.low, jnp.min(x.low)),
            jnp.where(settled, read.high, jnp.max(x.high)),
        )
    read = as_taylor(read, horizon)
    low, high = value_range(as_taylor(x, horizon), horizon)
    anything = between(*(filled(end, read.c0) for end in (low.min(), high.max())))
    return either(settled, read, anything)


@rule("dynamic_slice")
def _read(context: Context, x: Any, *starts: Any) -> Any:
    spans = [as_span(index) for index in starts]
    read = _linear_in(context, (0,), (x, *(span.low for span in spans)))
    if not any(map(varies, starts)):
        return read
    settled = jnp.all(jnp.stack([span.low == span.high for span in spans]))
    return _any_entry_unless(settled, read, x, context.horizon)


def _settled(indices: Span, shape: tuple[int, ...], window: tuple[int, ...]) -> Array:
    """For each entry that is read or written, whether its index stays the same."""
    axes = [axis for axis in range(len(shape)) if axis not in window]
    return lax.broadcast_in_dim(jnp.all(indices.low == indices.high, -1), shape, axes)


@rule("gather")
def _gather(context: Context, x: Any, indices: Any) -> Any:
    node, at = context.node, as_span(indices).low
    fills = node.params["mode"] == lax.GatherScatterMode.FILL_OR_DROP
    if not varies(x) or isinstance(x, Span) or not fills:
        read = _linear_in(context, (0,), (x, at))
    else:
        # An index out of range reads the fill value, which belongs in c0 alone.
        assert node.primitive is not None
        params = {**node.params, "fill_value": 0}
        rest = (
            None if term is None else compat.bind(node.primitive, (term, at), params)
            for term in x[1:]
        )
        read = type(x)(node.apply(x[0], at), *rest)
    if not varies(indices):
        return read
    settled = _settled(
        indices, node.shape, node.params["dimension_numbers"].offset_dims
    )
    out = _any_entry_unless(settled, read, x, context.horizon)
    if not fills:
        return out
    if isinstance(out, Span):
        context.refuse("for integers read at indices that may be out of range")
    # An index that is in range at both its limits is so between them.
    assert node.primitive is not None
    ones = jnp.ones(node.inputs[0].shape, node.dtype)
    params = {**node.params, "fill_value": 0}
    low, high = (compat.bind(node.primitive, (ones, end), params) for end in indices)
    return out._replace(c0=jnp.where(settled | (low * high > 0), out.c0, jnp.nan))


@rule("scatter-add", "scatter-sub")
def _scatter_add(context: Context, x: Any, indices: Any, updates: Any) -> Any:
    node, horizon = context.node, context.horizon
    if not varies(indices) and node.op == "scatter-add":
        return _linear_in(context, (0, 2), (x, indices, updates))
    context.require_real()
    write = context.of_operands((0, 2), (x, as_span(indices).low, updates))

    def absolute(x: Array, updates: Array) -> Array:
        return write(x, updates if node.op == "scatter-add" else -updates)

    if not varies(indices):
        return linear(write, [x, updates], horizon, absolute)
    # An update whose index is not settled may land anywhere.
    u = as_taylor(updates, horizon)
    window = node.params["dimension_numbers"].update_window_dims
    settled = _settled(indices, u.c0.shape, window)
    placed = either(settled, u, Taylor(jnp.zeros_like(u.c0)))
    out = as_taylor(linear(write, [x, placed], horizon, absolute), horizon)
    low, high = value_range(u, horizon)
    loose = jnp.sum(jnp.where(settled, 0, jnp.maximum(high, -low)))
    return out._replace(slack=total(out.slack, filled(loose, out.c0)))
