"""Extremes and corners, in terms of a few composites."""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from pdmpjax.program.graphs import compat
from pdmpjax.program.graphs.builder import Replacement
from pdmpjax.program.graphs.graph import Node
from pdmpjax.program.rewrites import composites
from pdmpjax.program.rewrites.calls import operations, output_axes, placed
from pdmpjax.program.rewrites.registry import (
    REWRITES,
    either_way,
    expand,
    is_real,
    rewrite,
)

# Interpolation by ramps holds a number for each point and each knot.
_MOST_RAMPS = 2**24


@rewrite("max", "min")
def _extreme(node: Node) -> Replacement | None:
    if node.primitive not in (lax.max_p, lax.min_p):
        return None
    if not node.uses_input or not is_real(node):
        return None
    extreme = composites.maximum if node.op == "max" else composites.minimum
    return Replacement(lambda *xs: extreme(*jnp.broadcast_arrays(*xs)), *node.inputs)


@rewrite("reduce_max")
def _largest(node: Node) -> Replacement | None:
    if node.primitive is not lax.reduce_max_p or not node.inputs[0].aval.size:
        return None
    if not node.uses_input or not is_real(node):
        return None
    axes = tuple(node.params["axes"])
    return Replacement(lambda x: composites.reduce_max(x, axes=axes), *node.inputs)


@rewrite("eq")
def _is_the_extreme(node: Node) -> Replacement | None:
    """`a == max(a, b)`, as in a derivative that JAX took before it reached us."""
    for a, extreme in either_way(node):
        for same, b in either_way(extreme) if extreme.op in ("max", "min") else ():
            if same is a:
                return Replacement(lax.ge if extreme.op == "max" else lax.le, a, b)
    return None


def _top_k(x: Array, k: int, axis: int = -1, **_: object) -> list[Array]:
    axis %= x.ndim
    places = lax.broadcasted_iota(jnp.int32, x.shape, axis)
    keys, places = lax.sort((-x, places), axis, is_stable=True, num_keys=1)
    return [lax.slice_in_dim(y, 0, k, axis=axis) for y in (-keys, places)]


expand("reduce_min", lambda x, axes, **_: -lax.reduce_max(-x, axes))
expand("argmin", lambda x, axes, index_dtype: lax.argmax(-x, axes[0], index_dtype))
expand("top_k", _top_k)


def _interpolated(x: Array, knots: Array, values: Array) -> Array:
    """A sum of ramps, one for each gap between knots. A gap of no width is a step.

    The sum starts from the knot below x, and so rounds only as the values near x do.
    """
    dtype = jnp.result_type(x, knots, values, 1.0)
    x, knots, values = (z.astype(dtype) for z in (x, knots, values))
    gaps, past = jnp.diff(knots), x[..., None] - knots[:-1]
    ramps = jnp.clip(past, 0, gaps) / jnp.where(gaps > 0, gaps, 1)
    # A quotient may miss one by rounding, which a large step would magnify.
    ahead = jnp.clip(past - gaps, -gaps, 0) / jnp.where(gaps > 0, gaps, 1)
    passed = composites.anchor(x)[..., None] >= composites.anchor(knots)[1:]
    steps = (past >= 0).astype(dtype) - passed.astype(dtype)
    shares = jnp.where(gaps > 0, jnp.where(passed, ahead, ramps), steps)
    below = values.at[jnp.sum(passed, axis=-1)].get(mode="promise_in_bounds")
    return below + jnp.sum(shares * jnp.diff(values), axis=-1)


def _interp(operands: Sequence[Node], closed: Any) -> Replacement | None:
    """`jnp.interp` without its search, which no enclosure follows past a knot."""
    jaxpr = compat.opened(closed)[0]
    if len(operands) != 3 or len(jaxpr.outvars) != 1:
        return None
    x, knots, values = operands
    if len(knots.shape) != 1 or knots.shape != values.shape or not x.uses_input:
        return None
    if not is_real(values) or x.aval.size * knots.aval.size > _MOST_RAMPS:
        return None
    specs = [jax.ShapeDtypeStruct(n.shape, n.dtype) for n in operands]
    plain = jax.make_jaxpr(jnp.interp)(*specs)
    axes, shape = output_axes(jaxpr, 0), jaxpr.outvars[0].aval.shape
    if operations(plain) != operations(jaxpr) or axes is None:
        return None
    return Replacement(lambda *xs: placed(_interpolated(*xs), axes, shape), *operands)


REWRITES.by_call["_interp"] = _interp
