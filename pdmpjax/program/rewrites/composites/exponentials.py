"""Composites of exponentials and logarithms."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from pdmpjax.program.rewrites.composites.definition import composite

softplus = composite(
    "softplus", jax.nn.softplus, [lambda dx, out, x: lax.logistic(x) * dx]
)


# JAX's own has the derivative `expm1(x) + 1`, which cancels for a negative x.
expm1 = composite("expm1", lax.expm1, [lambda dx, out, x: jnp.exp(x) * dx])


def logistic_pair(x: Array) -> tuple[Array, Array]:
    """σ(x) and 1 - σ(x) from one exponential, each with all its digits."""
    small = jnp.exp(-jnp.abs(x))
    larger = 1 / (1 + small)
    smaller = small * larger
    return jnp.where(x > 0, larger, smaller), jnp.where(x > 0, smaller, larger)


def _logistic_slope(x: Array) -> Array:
    return logistic(x) * logistic_complement(x)


# JAX's own has the derivative σ (1 - σ), which cancels where σ is near one.
logistic: Callable[..., Array] = composite(
    "logistic", lax.logistic, [lambda dx, out, x: _logistic_slope(x) * dx]
)

# σ(-x), whose enclosure shares its work with that of σ(x).
logistic_complement: Callable[..., Array] = composite(
    "logistic_complement",
    lambda x: logistic_pair(x)[1],
    [lambda dx, out, x: -_logistic_slope(x) * dx],
)

# a - b, but zero for equal infinities, as when two probabilities are both zero.
_gap = composite(
    "sub",
    lambda a, b: jnp.where(a == b, 0, a - b),
    [lambda da, *_: da, lambda db, *_: -db],
)

logaddexp = composite(
    "logaddexp",
    jnp.logaddexp,
    [
        lambda da, out, a, b: logistic(_gap(a, b)) * da,
        lambda db, out, a, b: logistic_complement(_gap(a, b)) * db,
    ],
)


def _outcomes_slope(k: Array, m: Array, z: Array) -> Array:
    p, q = logistic_pair(z)
    return k * q - m * p


outcomes_slope = composite(
    "outcomes_slope",
    _outcomes_slope,
    [
        lambda dk, out, k, m, z: logistic_complement(z) * dk,
        lambda dm, out, k, m, z: -logistic(z) * dm,
        lambda dz, out, k, m, z: -(k + m) * _logistic_slope(z) * dz,
    ],
)

# Its first operand, which is `k log σ(z) + m log σ(-z)`, with a cheaper derivative.
log_outcomes = composite(
    "log_outcomes",
    lambda total, k, m, z: total,
    [
        None,
        lambda dk, out, total, k, m, z: -softplus(-z) * dk,
        lambda dm, out, total, k, m, z: -softplus(z) * dm,
        lambda dz, out, total, k, m, z: outcomes_slope(k, m, z) * dz,
    ],
)


def _softmax_mean(dx: Array, x: Array) -> Array:
    return jnp.sum(jnp.exp(log_softmax(x)) * dx, axis=-1)


def _log_softmax(x: Array) -> Array:
    top = jnp.max(x, axis=-1, keepdims=True)
    # A fused multiply-add can leave `x - top` off zero at the top, in one use but not
    # in another. For a large x the weights would then not add up to one.
    shifted = jnp.where(x == top, 0 * top, x - top)
    return shifted - jnp.log(jnp.sum(jnp.exp(shifted), axis=-1, keepdims=True))


# These three work over the last axis.
logsumexp = composite(
    "logsumexp",
    lambda x: jax.nn.logsumexp(x, axis=-1),
    [lambda dx, out, x: _softmax_mean(dx, x)],
)

log_softmax: Callable[..., Array] = composite(
    "log_softmax",
    _log_softmax,
    [lambda dx, out, x: dx - _softmax_mean(dx, x)[..., None]],
)

# The weights must be a softmax: never negative, and adding up to one.
weighted_mean = composite(
    "weighted_mean",
    lambda weights, x: jnp.sum(weights * x, axis=-1),
    [
        lambda dw, out, weights, x: jnp.sum(dw * x, axis=-1),
        lambda dx, out, weights, x: jnp.sum(weights * dx, axis=-1),
    ],
)


def _weighted_log_tangent(
    tangents: Sequence[Array | None], out: Array, x: Array, logarithm: Array, y: Array
) -> Array | None:
    dx, dlog, _ = tangents
    if dx is None:
        return None if dlog is None else jnp.where(x != 0, x * dlog, 0)
    return dx * logarithm if dlog is None else dx * logarithm + x * dlog


# `xlogy` and `xlog1py`, given the logarithm of y so that it can be simplified.
weighted_log = composite(
    "weighted_log",
    lambda x, logarithm, y: jnp.where((x != 0) | jnp.isnan(y), x * logarithm, 0),
    _weighted_log_tangent,
)


def _power_tangent(tangents: Sequence[Any], out: Array, x: Array, y: Array) -> Array:
    dx, dy = tangents
    if dy is None:
        # A fixed exponent of zero must not leave a pole behind.
        return y * power(x, jnp.where(y == 0, 0, y - 1)) * dx
    along_y = power_log(x, y) * dy
    return along_y if dx is None else y * power(x, y - 1) * dx + along_y


power: Callable[..., Array] = composite("pow", lax.pow, _power_tangent)

# x^y log(x), which has a limit at zero that its second factor lacks.
power_log: Callable[..., Array] = composite(
    "power_log",
    lambda x, y: lax.pow(x, y) * jnp.log(jnp.where(x == 0, 1, x)),
    [
        lambda dx, out, x, y: (y * power_log(x, y - 1) + power(x, y - 1)) * dx,
        lambda dy, out, x, y: out * jnp.log(jnp.where(x == 0, 1, x)) * dy,
    ],
)
