"""Special functions that JAX computes piece by piece."""

import math
from collections.abc import Callable

import jax.numpy as jnp
from jax import Array, lax
from jax.scipy import special

from pdmpjax.program.rewrites.composites.definition import composite

ROOT_TWO, ROOT_TWO_PI = math.sqrt(2), math.sqrt(2 * math.pi)


def _erf_slope(x: Array) -> Array:
    return 2 / math.sqrt(math.pi) * jnp.exp(-jnp.square(x))


erf = composite("erf", lax.erf, [lambda dx, out, x: _erf_slope(x) * dx])
erfc = composite("erfc", lax.erfc, [lambda dx, out, x: -_erf_slope(x) * dx])

ndtr = composite(
    "ndtr",
    special.ndtr,
    [lambda dx, out, x: jnp.exp(-0.5 * jnp.square(x)) / ROOT_TWO_PI * dx],
)

ndtri = composite(
    "ndtri",
    special.ndtri,
    [lambda dp, out, p: ROOT_TWO_PI * jnp.exp(0.5 * jnp.square(out)) * dp],
)


def _inverse_mills(x: Array) -> Array:
    """The normal density over its distribution function."""
    # Far to the left both vanish, so a continued fraction gives their ratio.
    z = fraction = jnp.maximum(-x, 8)
    for depth in range(16 if x.dtype == jnp.float64 else 6, 0, -1):
        fraction = z + depth / fraction
    near = jnp.exp(-0.5 * x * x) * (2 / ROOT_TWO_PI) / lax.erfc(-x / ROOT_TWO)
    return jnp.where(x < -8, fraction, near)


inverse_mills = composite(
    "inverse_mills", _inverse_mills, [lambda dx, out, x: -out * (x + out) * dx]
)

log_ndtr = composite(
    "log_ndtr", special.log_ndtr, [lambda dx, out, x: inverse_mills(x) * dx]
)


def erfcx_derivative(x: Array, order: int) -> Array:
    """By a recurrence, or by the asymptotic series where the recurrence cancels."""
    if order == 0:
        return special.erfcx(x)
    earlier = special.erfcx(x)
    near = 2 * (x * earlier - 1 / math.sqrt(math.pi))
    for n in range(1, order):
        earlier, near = near, 2 * (x * near + n * earlier)
    q, series = -0.5 / (x * x), jnp.zeros_like(x)
    for k in reversed(range(12)):
        series = series * q * (2 * k + 1) + math.perm(2 * k + order, order)
    far = (-1) ** order / math.sqrt(math.pi) * series / x ** (order + 1)
    return jnp.where(x > (12 if x.dtype == jnp.float64 else 6), far, near)


erfcx: Callable[..., Array] = composite(
    "erfcx",
    erfcx_derivative,
    [lambda dx, out, x, order: erfcx(x, order=order + 1) * dx],
)

# B₂ to B₁₄.
BERNOULLI = (1 / 6, -1 / 30, 1 / 42, -1 / 30, 5 / 66, -691 / 2730, 7 / 6)


def digamma_difference(a: Array, b: Array) -> Array:
    """ψ(a + b) - ψ(a). For a large a these cancel, so their series are subtracted."""
    p, q = 1 / a, 1 / (a + b)
    # Each `p^2k - q^2k` is `p² - q²` times `powers`, which has only positive terms.
    series, powers = jnp.zeros_like(a), jnp.ones_like(a)
    for k, number in enumerate(BERNOULLI[: 7 if a.dtype == jnp.float64 else 3], 1):
        series += number / (2 * k) * powers
        powers = p * p * powers + q ** (2 * k)
    far = jnp.log1p(b * p) + b * q * p * (0.5 + (p + q) * series)
    return jnp.where((a >= 8) & (b >= 0), far, lax.digamma(a + b) - lax.digamma(a))


def _trigamma(x: Array) -> Array:
    return lax.polygamma(jnp.ones_like(x), x)


digamma_step = composite(
    "digamma_step",
    digamma_difference,
    [
        lambda da, out, a, b: (_trigamma(a + b) - _trigamma(a)) * da,
        lambda db, out, a, b: _trigamma(a + b) * db,
    ],
)

betaln = composite(
    "betaln",
    special.betaln,
    [
        lambda da, out, a, b: -digamma_step(a, b) * da,
        lambda db, out, a, b: -digamma_step(b, a) * db,
    ],
)

gammasgn = composite("gammasgn", special.gammasgn, None)

hypot = composite(
    "hypot",
    jnp.hypot,
    [
        lambda da, out, a, b: a / jnp.where(out == 0, 1, out) * da,
        lambda db, out, a, b: b / jnp.where(out == 0, 1, out) * db,
    ],
)


def _sinc(x: Array, order: int) -> Array:
    """A derivative of `sinc`: by its series near zero, by Leibniz's rule elsewhere."""
    if order == 0:
        return jnp.sinc(x)
    y = math.pi * x
    series = sum(
        (-1) ** ((k + order) // 2) / (math.factorial(k) * (k + order + 1)) * y**k
        for k in range(order % 2, 18, 2)
    )
    waves = jnp.sin(y), jnp.cos(y), -jnp.sin(y), -jnp.cos(y)
    far = waves[0] / y
    for k in range(1, order + 1):
        far = (waves[k % 4] - k * far) / y
    return math.pi**order * jnp.where(jnp.abs(y) < 1, series, far)


sinc: Callable[..., Array] = composite(
    "sinc", _sinc, [lambda dx, out, x, order: sinc(x, order=order + 1) * dx]
)
