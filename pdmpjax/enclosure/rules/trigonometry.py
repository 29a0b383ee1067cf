"""Circular and hyperbolic functions, and their inverses."""

import math
from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from pdmpjax.enclosure.arithmetic import add, compose, multiply, scale, subtract
from pdmpjax.enclosure.curvature import (
    distance_from_zero,
    from_expansion,
    from_monotone,
    within,
)
from pdmpjax.enclosure.registry import Context, rule
from pdmpjax.enclosure.rules.products import reciprocal
from pdmpjax.enclosure.values import (
    Taylor,
    as_taylor,
    between,
    either,
    value_range,
)
from pdmpjax.program.rewrites import composites


@rule("sin", "cos")
def _wave(context: Context, x: Any) -> Taylor:
    u = as_taylor(x, context.horizon)
    sin, cos = jnp.sin(u.c0), jnp.cos(u.c0)
    value, slope = (sin, cos) if context.node.op == "sin" else (cos, -sin)

    def curvature(down: Array, up: Array) -> tuple[Array, Array]:
        return within(from_expansion(-value, -slope, 1, down, up), -1, 1)

    return compose(u, context.horizon, value, slope, curvature)


@rule("sinh", "cosh")
def _hyperbolic(context: Context, x: Any) -> Taylor:
    u = as_taylor(x, context.horizon)
    sinh, cosh = jnp.sinh(u.c0), jnp.cosh(u.c0)
    value, slope = (sinh, cosh) if context.node.op == "sinh" else (cosh, sinh)

    def curvature(down: Array, up: Array) -> tuple[Array, Array]:
        fourth = cosh * jnp.exp(jnp.maximum(up, -down))
        return from_expansion(value, slope, fourth, down, up)

    return compose(u, context.horizon, value, slope, curvature)


@rule("tan")
def _tan(context: Context, x: Any) -> Taylor:
    u = as_taylor(x, context.horizon)
    value = jnp.tan(u.c0)

    def second(angle: Array) -> Array:
        tan = jnp.where(jnp.abs(angle) < math.pi / 2, jnp.tan(angle), jnp.nan)
        return 2 * tan * (1 + tan * tan)

    curvature = from_monotone(jnp.arctan(value), second)
    return compose(u, context.horizon, value, 1 + value * value, curvature)


def _gap(x: Array) -> Array:
    return (1 - x) * (1 + x)


# The first two derivatives. Each second derivative is monotone, and NaN out of bounds.
_BOUNDED_DOMAIN = {
    "asin": (lambda x: lax.rsqrt(_gap(x)), lambda x: x * lax.rsqrt(_gap(x)) ** 3),
    "acos": (lambda x: -lax.rsqrt(_gap(x)), lambda x: -x * lax.rsqrt(_gap(x)) ** 3),
    "atanh": (lambda x: 1 / _gap(x), lambda x: 2 * x * lax.rsqrt(_gap(x)) ** 4),
    "acosh": (
        lambda x: lax.rsqrt(-_gap(x)),
        lambda x: -x * (lax.rsqrt(x - 1) * lax.rsqrt(x + 1)) ** 3,
    ),
}


@rule(*_BOUNDED_DOMAIN)
def _bounded_domain(context: Context, x: Any) -> Taylor:
    u = as_taylor(x, context.horizon)
    first, second = _BOUNDED_DOMAIN[context.node.op]
    value, curvature = context.node.apply(u.c0), from_monotone(u.c0, second)
    return compose(u, context.horizon, value, first(u.c0), curvature)


def _whole_line(op: str, u: Taylor, horizon: Array) -> Taylor:
    """For atan and asinh, whose nth derivatives are below (n - 1)! / (1 + x²)^(n/2)."""
    x, q = u.c0, 1 / (1 + u.c0 * u.c0)
    if op == "atan":
        value, slope = jnp.arctan(x), q
        second, third = -2 * x * q * q, (6 - 8 * q) * q * q
    else:
        value, slope = jnp.arcsinh(x), jnp.sqrt(q)
        second, third = -x * q * slope, (2 - 3 * q) * q * slope

    def curvature(down: Array, up: Array) -> tuple[Array, Array]:
        cap = 1 / (1 + jnp.square(distance_from_zero(x + down, x + up)))
        return within(from_expansion(second, third, 6 * cap * cap, down, up), -cap, cap)

    return compose(u, horizon, value, slope, curvature)


@rule("atan", "asinh")
def _atan_or_asinh(context: Context, x: Any) -> Taylor:
    return _whole_line(context.node.op, as_taylor(x, context.horizon), context.horizon)


@rule("atan2")
def _atan2(context: Context, y: Any, x: Any) -> Taylor:
    # The starting angle, plus that turned through, which is less than a right angle.
    h = context.horizon
    y, x = as_taylor(y, h), as_taylor(x, h)
    dot = as_taylor(add(scale(x.c0, x, h), scale(y.c0, y, h), h), h)
    cross = subtract(scale(x.c0, y, h), scale(y.c0, x, h), h)
    tangent = as_taylor(multiply(cross, reciprocal(dot, h), h), h)
    angle = _whole_line("atan", tangent, h)._replace(c0=jnp.arctan2(y.c0, x.c0))
    low, high = value_range(angle, h)
    # Across the branch cut it jumps. That limit holds only for numbers, hence the zero.
    zero = 0 * (jnp.add(*value_range(x, h)) + jnp.add(*value_range(y, h)))
    smooth = (low >= -math.pi) & (high <= math.pi)
    return either(smooth, angle, between(zero - math.pi, zero + math.pi))


@rule("sinc")
def _sinc(context: Context, x: Any) -> Taylor:
    u, order = as_taylor(x, context.horizon), context.node.params["order"]
    value, slope, second = (composites.sinc(u.c0, order=order + k) for k in range(3))

    def curvature(down: Array, up: Array) -> tuple[Array, Array]:
        # sinc(x) is the mean of cos(π s x) over s in [0, 1], which limits derivatives.
        error = math.pi ** (order + 3) / (order + 4) * jnp.maximum(up, -down) / 6
        return second / 2 - error, second / 2 + error

    return compose(u, context.horizon, value, slope, curvature)
