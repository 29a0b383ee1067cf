"""The exponential, the logarithm, and the logistic family."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from pdmpjax.enclosure.arithmetic import compose, multiply, scale
from pdmpjax.enclosure.curvature import (
    from_expansion,
    not_below,
    within,
)
from pdmpjax.enclosure.registry import Context, rule
from pdmpjax.enclosure.values import (
    Taylor,
    as_taylor,
    either,
    start,
    termwise,
    value_range,
    varies,
)
from pdmpjax.program.rewrites.composites.exponentials import logistic_pair

# The largest second, third and fourth derivatives of the logistic function, rounded up.
_LOGISTIC_SECOND, _LOGISTIC_THIRD, _LOGISTIC_FOURTH = 0.09623, 0.125, 0.1277


def near_exp_curvature(down: Array, up: Array) -> tuple[Array, Array]:
    """`exp_curvature` with no exponential. The upper limit needs `up` below a half."""
    return jnp.maximum(0.5 + down / 6, 0), 0.5 + up / 6 + up**2 / 20


def exp_curvature(down: Array, up: Array) -> tuple[Array, Array]:
    """Limits on `(exp(d) - 1 - d) / d²`, which is convex and rising."""
    far = jnp.maximum(up, 0.5)
    least, near = near_exp_curvature(down, up)
    return least, jnp.where(up < 0.5, near, (jnp.exp(far) - 1 - far) / far**2)


def above_underflow(x: Array) -> Array:
    """An upper limit on a positive number that may have been rounded to zero."""
    return jnp.maximum(x, jnp.finfo(x.dtype).tiny)


def exponential(x: Any, horizon: Array) -> Taylor:
    """Enclose `exp(x)`."""
    u = as_taylor(x, horizon)
    value = jnp.exp(u.c0)

    def curvature(down: Array, up: Array) -> tuple[Array, Array]:
        least, most = exp_curvature(down, up)
        return value * least, above_underflow(value) * most

    return compose(u, horizon, value, value, curvature)


def logarithm(
    x: Any, horizon: Array, offset: float = 0.0, floor: float = -jnp.inf
) -> Taylor:
    """Enclose `log(offset + x)`, for an offset of 0 or 1 and x never below `floor`."""
    u = as_taylor(x, horizon)
    inverse = 1 / (offset + u.c0)

    def curvature(down: Array, up: Array) -> tuple[Array, Array]:
        # -∫ s / (1 + s z) ds over [0, 1] for z = d / c0, by a chord and by Jensen.
        if offset + floor > 0:
            down = not_below(floor, u.c0, down)
        nearest = 1 + down * inverse
        bend = jnp.where((nearest > 0) & (inverse > 0), -(inverse**2) / 2, jnp.nan)
        return bend * (1 + 2 / nearest) / 3, bend / (1 + up * inverse * 2 / 3)

    value = jnp.log1p(u.c0) if offset else jnp.log(u.c0)
    return compose(u, horizon, value, inverse, curvature)


@rule("exp")
def _exp(context: Context, x: Any) -> Taylor:
    return exponential(x, context.horizon)


@rule("expm1")
def _expm1(context: Context, x: Any) -> Taylor:
    u = as_taylor(x, context.horizon)
    return exponential(u, context.horizon)._replace(c0=jnp.expm1(u.c0))


@rule("log", "log1p")
def _log(context: Context, x: Any) -> Taylor:
    offset = float(context.node.op == "log1p")
    return logarithm(x, context.horizon, offset, context.floor())


@rule("weighted_log")
def _weighted_log(context: Context, x: Any, log: Any, y: Any) -> Any:
    horizon = context.horizon
    if not varies(x) and not varies(log):
        return context.node.apply(x, log, start(y))
    product = as_taylor(multiply(x, log, horizon), horizon)
    if varies(x):
        return product
    low, high = value_range(as_taylor(y, horizon), horizon)
    zero = Taylor(jnp.zeros_like(product.c0))
    return either((x == 0) & (low <= high), zero, product)


def _logistic_family(u: Taylor, horizon: Array, integral: Array | None) -> Taylor:
    """Enclose the logistic function, or softplus given its value as `integral`."""
    s, complement = logistic_pair(u.c0)
    first = s * complement
    second, third = first * (complement - s), first * (1 - 6 * first)
    if integral is None:
        value, slope, bend, twist = s, first, second, third
        largest_bend, largest_next = _LOGISTIC_SECOND, _LOGISTIC_FOURTH
    else:
        value, slope, bend, twist = integral, s, first, second
        largest_bend, largest_next = 0.25, _LOGISTIC_THIRD

    def curvature(down: Array, up: Array) -> tuple[Array, Array]:
        # The next three derivatives are no larger than the first. That grows by at most
        # exp(r) over a step of r towards zero, and exp(-r) is at least (1 - r / 16)¹⁶.
        inwards = jnp.where(u.c0 > 0, -down, up)
        rounded_up = above_underflow(first) * (1 + 8 * jnp.finfo(first.dtype).eps)
        tail = rounded_up / jnp.maximum(1 - inwards / 16, 0) ** 16
        limits = from_expansion(bend, twist, jnp.minimum(tail, largest_next), down, up)
        cap = jnp.minimum(tail, largest_bend)
        return within(limits, -cap if integral is None else 0, cap)

    return compose(u, horizon, value, slope, curvature)


@rule("logistic")
def _logistic(context: Context, x: Any) -> Taylor:
    return _logistic_family(as_taylor(x, context.horizon), context.horizon, None)


@rule("logistic_complement")
def _logistic_complement(context: Context, x: Any) -> Taylor:
    u = as_taylor(x, context.horizon)
    falling = scale(-1.0, _logistic_family(u, context.horizon, None), context.horizon)
    return falling._replace(c0=context.node.apply(u.c0))


@rule("outcomes_slope")
def _outcomes_slope(context: Context, k: Any, m: Any, z: Any) -> Taylor:
    """It is `k - (k + m) σ(z)`, but that form would lose the digits of its value."""
    if varies(k) or varies(m):
        context.refuse("for counts that depend on the position")
    u = as_taylor(z, context.horizon)
    out = scale(-(k + m), _logistic_family(u, context.horizon, None), context.horizon)
    return out._replace(c0=context.node.apply(k, m, u.c0))


@rule("softplus")
def _softplus(context: Context, x: Any) -> Taylor:
    u = as_taylor(x, context.horizon)
    return _logistic_family(u, context.horizon, context.node.apply(u.c0))


@rule("tanh")
def _tanh(context: Context, x: Any) -> Taylor:
    u = as_taylor(x, context.horizon)
    half = _logistic_family(termwise(lambda z: 2 * z, u), context.horizon, None)
    return termwise(lambda z: 2 * z, half)._replace(c0=jnp.tanh(u.c0))
