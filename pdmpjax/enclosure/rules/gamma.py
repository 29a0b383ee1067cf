"""The log-gamma function and its relatives, for positive arguments.

Its derivative of order s >= 2 is `(-1)^s (s - 1)! ζ(s, x)`, with Hurwitz's ζ(s, x) the
sum of `(x + k)^-s` over k >= 0, which falls and is convex in x.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy import special

from pdmpjax.enclosure.arithmetic import add, compose, scale, subtract
from pdmpjax.enclosure.curvature import hull
from pdmpjax.enclosure.registry import Context, rule
from pdmpjax.enclosure.values import Taylor, as_taylor, only_where, value_range, varies
from pdmpjax.program.rewrites.composites.special import BERNOULLI
from pdmpjax.program.rewrites.registry import literal


def trigamma(x: Array) -> Array:
    """For positive x, with none of the powers that make `lax.polygamma` slow."""
    shift = 9 if x.dtype == jnp.float64 else 3
    inverse, series = 1 / (x + shift), jnp.zeros_like(x)
    for number in reversed(BERNOULLI[: shift + 1]):
        series = (series + number) * inverse * inverse
    head = sum(1 / jnp.square(x + k) for k in range(shift))
    return head + inverse * (1 + inverse / 2 + series)


def _tetragamma(x: Array) -> Array:
    return jax.jvp(trigamma, (x,), (jnp.ones_like(x),))[1]


def _zeta_above(s: Any, x: Array) -> Array:
    """By the midpoint rule, after the first term."""
    return x**-s + (x + 0.5) ** (1 - s) / (s - 1)


def _zeta_below(s: Any, x: Array) -> Array:
    """By the trapezoidal rule, after the first term."""
    return x**-s + (x + 1) ** -s * ((x + 1) / (s - 1) + 0.5)


def _expand(
    u: Taylor, horizon: Array, value: Array, slope: Array, s: Any, factor: Any
) -> Taylor:
    """Enclose a function whose second derivative is `factor ζ(s, x)`."""

    def curvature(down: Array, up: Array) -> tuple[Array, Array]:
        # The mean of ζ over a step lies below a chord and, by Jensen, above a point.
        nearest = jnp.where(u.c0 + down > 0, u.c0 + down, jnp.nan)
        most = (2 * _zeta_above(s, u.c0) + _zeta_above(s, nearest)) / 6
        return hull(factor * most, factor / 2 * _zeta_below(s, u.c0 + up / 3))

    return compose(u, horizon, value, slope, curvature)


def _log_gamma(x: Any, horizon: Array) -> Any:
    if not varies(x):
        return lax.lgamma(x)
    u = as_taylor(x, horizon)
    return _expand(u, horizon, lax.lgamma(u.c0), lax.digamma(u.c0), 2, 1)


@rule("lgamma")
def _lgamma(context: Context, x: Any) -> Taylor:
    return _log_gamma(x, context.horizon)


def _psi(x: Any, horizon: Array) -> Any:
    if not varies(x):
        return lax.digamma(x)
    u = as_taylor(x, horizon)
    return _expand(u, horizon, lax.digamma(u.c0), trigamma(u.c0), 3, -2)


@rule("digamma")
def _digamma(context: Context, x: Any) -> Taylor:
    return _psi(x, context.horizon)


@rule("digamma_step")
def _digamma_step(context: Context, a: Any, b: Any) -> Taylor:
    h = context.horizon
    out = as_taylor(subtract(_psi(add(a, b, h), h), _psi(a, h), h), h)
    return out._replace(c0=context.node.apply(as_taylor(a, h).c0, as_taylor(b, h).c0))


@rule("polygamma")
def _polygamma(context: Context, order: Any, x: Any) -> Taylor:
    if varies(order):
        context.refuse("for an order that depends on the position")
    u = as_taylor(x, context.horizon)
    if literal(context.node.inputs[0]) == 1:  # As in every Hessian of `lgamma`.
        return _expand(u, context.horizon, trigamma(u.c0), _tetragamma(u.c0), 4, 6)
    value, slope = lax.polygamma(order, u.c0), lax.polygamma(order + 1, u.c0)
    factor = (2 * (order % 2) - 1) * jnp.exp(lax.lgamma(order + 3))
    return _expand(u, context.horizon, value, slope, order + 3, factor)


@rule("betaln")
def _betaln(context: Context, a: Any, b: Any) -> Taylor:
    h = context.horizon
    apart = add(_log_gamma(a, h), _log_gamma(b, h), h)
    out = as_taylor(subtract(apart, _log_gamma(add(a, b, h), h), h), h)
    return out._replace(c0=context.node.apply(as_taylor(a, h).c0, as_taylor(b, h).c0))


@rule("gammasgn")
def _gammasgn(context: Context, x: Any) -> Taylor:
    low, _ = value_range(as_taylor(x, context.horizon), context.horizon)
    return only_where(low > 0, Taylor(jnp.ones_like(low)))


def _distribution(
    context: Context,
    shapes: tuple[Any, ...],
    x: Any,
    log_density: Callable[[Array], tuple[Array, Array]],
    score: Callable[[Array], tuple[Array, Array]],
) -> Taylor:
    """Enclose a distribution function, all but its constant term.

    Its log density and the derivative of that are each given as two monotone terms.
    """
    if any(map(varies, shapes)):
        context.refuse("for a shape parameter that depends on the position")
    u = as_taylor(x, context.horizon)

    def limits(f: Callable, low: Array, high: Array) -> tuple[Array, Array]:
        first, second = (hull(*ends) for ends in zip(f(low), f(high), strict=True))
        return first[0] + second[0], first[1] + second[1]

    def curvature(down: Array, up: Array) -> tuple[Array, Array]:
        ends = u.c0 + down, u.c0 + up
        densities = [jnp.exp(end) / 2 for end in limits(log_density, *ends)]
        return hull(*(p * s for p in densities for s in limits(score, *ends)))

    slope = jnp.exp(jnp.add(*log_density(u.c0)))
    return compose(u, context.horizon, u.c0, slope, curvature)


@rule("igamma", "igammac")
def _incomplete_gamma(context: Context, a: Any, x: Any) -> Taylor:
    out = _distribution(
        context,
        (a,),
        x,
        lambda x: ((a - 1) * jnp.log(x), -x - lax.lgamma(a)),
        lambda x: ((a - 1) / x, -jnp.ones_like(x)),
    )
    if context.node.op == "igammac":
        out = scale(-1.0, out, context.horizon)
    return out._replace(c0=context.node.apply(a, as_taylor(x, context.horizon).c0))


@rule("regularized_incomplete_beta")
def _incomplete_beta(context: Context, a: Any, b: Any, x: Any) -> Taylor:
    out = _distribution(
        context,
        (a, b),
        x,
        lambda x: (
            (a - 1) * jnp.log(x),
            (b - 1) * jnp.log1p(-x) - special.betaln(a, b),
        ),
        lambda x: ((a - 1) / x, (1 - b) / (1 - x)),
    )
    return out._replace(c0=context.node.apply(a, b, out.c0))
