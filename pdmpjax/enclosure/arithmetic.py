"""The three ways in which enclosures combine: linear, bilinear and smooth maps."""

from collections.abc import Callable, Sequence
from typing import Any

import jax.numpy as jnp
from jax import Array

from pdmpjax.enclosure.values import (
    Harmonic,
    Taylor,
    Term,
    as_taylor,
    half_width,
    magnitude,
    quadratic_range,
    squared_slope_range,
    step_range,
    times,
    total,
    varies,
)
from pdmpjax.program.compiling.barrier import WORTH_STORING, computed_once

# From limits on the step d, limits on (f(c0 + d) - f(c0) - f'(c0) d) / d².
Curvature = Callable[[Array, Array], tuple[Array, Array]]


def linear(
    function: Callable[..., Array],
    operands: Sequence[Any],
    horizon: Array,
    absolute: Callable[..., Array] | None = None,
) -> Any:
    """Enclose a function that is linear in all `operands` jointly.

    `absolute` is the same map with the absolute values of its weights. Leave it out if
    none is negative.
    """

    def mapped(terms: Sequence[Term], f: Callable[..., Array], likes: Any) -> Any:
        if all(term is None for term in terms):
            return None
        pairs = zip(terms, likes, strict=True)
        return f(*(jnp.zeros_like(like) if t is None else t for t, like in pairs))

    if not any(map(varies, operands)):
        return function(*operands)
    if all(isinstance(x, Harmonic) for x in operands if varies(x)):
        parts = [x if varies(x) else (x, None, None) for x in operands]
        columns = list(zip(*parts, strict=True))
        return Harmonic(*(mapped(terms, function, columns[0]) for terms in columns))
    columns = list(zip(*(as_taylor(x, horizon) for x in operands), strict=True))
    maps = [function] * 3 + [absolute or function] * 2
    return Taylor(*map(lambda terms, f: mapped(terms, f, columns[0]), columns, maps))


def bilinear(
    product: Callable[[Array, Array], Array], a: Any, b: Any, horizon: Array
) -> Any:
    """Enclose a product that is linear in each factor, with no negative weight."""
    if not varies(a):
        return linear(
            lambda y: product(a, y), [b], horizon, lambda y: product(jnp.abs(a), y)
        )
    if not varies(b):
        return bilinear(lambda y, x: product(x, y), b, a, horizon)
    a, b = as_taylor(a, horizon), as_taylor(b, horizon)

    def p(x: Term, y: Term) -> Term:
        return None if x is None or y is None else product(x, y)

    mid = total(p(a.c0, b.mid), p(a.c1, b.c1), p(a.mid, b.c0))
    cubic, quartic = total(p(a.c1, b.mid), p(a.mid, b.c1)), p(a.mid, b.mid)
    rad = None
    if cubic is not None or quartic is not None:
        low, high = quadratic_range(cubic, quartic, horizon)
        mid, rad = total(mid, (high + low) / 2), half_width(low, high)
    size_a = _polynomial_size(a, horizon)
    size_b = total(_polynomial_size(b, horizon), times(b.rad, horizon**2))
    whole_a = total(size_a, times(a.rad, horizon**2), a.slack)
    return Taylor(
        product(a.c0, b.c0),
        total(p(a.c0, b.c1), p(a.c1, b.c0)),
        mid,
        total(rad, p(size_a, b.rad), p(a.rad, size_b)),
        total(p(whole_a, b.slack), p(a.slack, size_b)),
    )


def _polynomial_size(u: Taylor, horizon: Array) -> Term:
    slope = total(magnitude(u.c1), times(magnitude(u.mid), horizon))
    return total(jnp.abs(u.c0), times(slope, horizon))


def compose(
    u: Taylor, horizon: Array, value: Array, slope: Array, curvature: Curvature
) -> Taylor:
    """Enclose `f(u)` for an elementwise f with `value` and `slope` at `u.c0`."""
    down, up = step_range(u, horizon)
    least, most = curvature(down, up)
    small, large = squared_slope_range(u, horizon)
    low = least * jnp.where(least < 0, large, small)
    high = most * jnp.where(most < 0, small, large)
    if u.c0.size >= WORTH_STORING:
        low, high = computed_once((low, high))
    slack = None
    if u.slack is not None:
        bend = jnp.maximum(jnp.abs(least), jnp.abs(most))
        slack = u.slack * (jnp.abs(slope) + 2 * bend * jnp.maximum(up, -down))
    return Taylor(
        value,
        times(slope, u.c1),
        total(times(slope, u.mid), (high + low) / 2),
        total(times(jnp.abs(slope), u.rad), half_width(low, high)),
        slack,
    )


def scale(factor: Any, x: Any, horizon: Array) -> Taylor:
    """Enclose `factor * x`, for a factor that does not change."""
    return as_taylor(multiply(factor, x, horizon), horizon)


def add(a: Any, b: Any, horizon: Array) -> Any:
    """Enclose `a + b`."""
    return linear(jnp.add, [a, b], horizon)


def subtract(a: Any, b: Any, horizon: Array) -> Any:
    """Enclose `a - b`."""
    return linear(jnp.subtract, [a, b], horizon, jnp.add)


def multiply(a: Any, b: Any, horizon: Array) -> Any:
    """Enclose `a * b`."""
    return bilinear(jnp.multiply, a, b, horizon)
