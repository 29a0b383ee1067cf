"""The normal distribution function and its relatives."""

import math
from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from pdmpjax.enclosure.arithmetic import compose, scale
from pdmpjax.enclosure.curvature import (
    distance_from_zero,
    from_expansion,
    from_monotone,
    within,
)
from pdmpjax.enclosure.registry import Context, rule
from pdmpjax.enclosure.values import Taylor, as_taylor
from pdmpjax.program.rewrites.composites.special import (
    ROOT_TWO,
    ROOT_TWO_PI,
    erfcx,
    inverse_mills,
)

# The largest first and third derivatives of the normal density, rounded up.
DENSITY_FIRST, DENSITY_THIRD = 0.242, 0.551
# For the first four derivatives of the inverse Mills ratio: the largest size, and the
# largest size times exp(2 x), rounded up.
MILLS_LIMITS = ((1.0, 6.7), (0.296, 14.9), (0.19, 33.6), (0.251, 77.0))


def _density(x: Array) -> Array:
    return jnp.exp(-0.5 * x * x) / ROOT_TWO_PI


def _distribution(u: Taylor, horizon: Array) -> Taylor:
    """Enclose the normal distribution function, all but its constant term."""
    x, density = u.c0, _density(u.c0)

    def curvature(down: Array, up: Array) -> tuple[Array, Array]:
        low, high = x + down, x + up
        peak, far = _density(distance_from_zero(low, high)), jnp.maximum(high, -low)
        fourth = jnp.minimum(peak * far * (far * far + 3), DENSITY_THIRD)
        cap = jnp.minimum(peak * far, DENSITY_FIRST)
        limits = from_expansion(-x * density, (x * x - 1) * density, fourth, down, up)
        return within(limits, -cap, cap)

    return compose(u, horizon, x, density, curvature)


@rule("ndtr", "erf", "erfc")
def _error_function(context: Context, x: Any) -> Taylor:
    u, horizon, op = as_taylor(x, context.horizon), context.horizon, context.node.op
    if op == "ndtr":
        out = _distribution(u, horizon)
    else:
        standard = _distribution(scale(ROOT_TWO, u, horizon), horizon)
        out = scale(2.0 if op == "erf" else -2.0, standard, horizon)
    return out._replace(c0=context.node.apply(u.c0))


@rule("ndtri", "erf_inv")
def _quantile(context: Context, p: Any) -> Taylor:
    u, f = as_taylor(p, context.horizon), context.node.apply
    is_normal = context.node.op == "ndtri"
    rate, factor = (1, ROOT_TWO_PI) if is_normal else (2, math.sqrt(math.pi) / 2)

    def slope(x: Array) -> Array:
        return factor * jnp.exp(rate / 2 * x * x)

    def second(p: Array) -> Array:
        x = f(p)
        return rate * x * jnp.square(slope(x))

    value = f(u.c0)
    return compose(u, context.horizon, value, slope(value), from_monotone(u.c0, second))


@rule("erfcx")
def _erfcx(context: Context, x: Any) -> Taylor:
    u, order = as_taylor(x, context.horizon), context.node.params["order"]
    # Every derivative is monotone, as erfcx is a Laplace transform.
    curvature = from_monotone(u.c0, lambda x: erfcx(x, order=order + 2))
    value, slope = (erfcx(u.c0, order=order + k) for k in range(2))
    return compose(u, context.horizon, value, slope, curvature)


def mills_derivatives(x: Array) -> tuple[Array, Array, Array, Array]:
    """The inverse Mills ratio and its first three derivatives."""
    r = inverse_mills(x)
    first = -r * (x + r)
    second = -first * (x + r) - r * (1 + first)
    third = -second * (x + 2 * r) - 2 * first * (1 + first)
    # Far to the left those cancel, and the asymptotic series is the more accurate.
    far = x < (-80 if x.dtype == jnp.float64 else -8)
    q = 1 / (x * x)
    return (
        r,
        jnp.where(far, -1 + q * (1 - q * (6 - q * (50 - 518 * q))), first),
        jnp.where(far, -q / x * (2 - q * (24 - 300 * q)), second),
        jnp.where(far, q * q * (6 - q * (120 - 2100 * q)), third),
    )


@rule("log_ndtr", "inverse_mills")
def _mills_family(context: Context, x: Any) -> Taylor:
    u, order = as_taylor(x, context.horizon), int(context.node.op == "inverse_mills")
    slope, second, third = mills_derivatives(u.c0)[order : order + 3]

    def curvature(down: Array, up: Array) -> tuple[Array, Array]:
        tail = lax.exp(-2 * jnp.maximum(u.c0 + down, 0))
        cap, fourth = (jnp.minimum(a, b * tail) for a, b in MILLS_LIMITS[order::2])
        limits = from_expansion(second, third, fourth, down, up)
        # The ratio falls and is convex.
        return within(limits, 0, cap) if order else within(limits, -cap, 0)

    return compose(u, context.horizon, context.node.apply(u.c0), slope, curvature)
