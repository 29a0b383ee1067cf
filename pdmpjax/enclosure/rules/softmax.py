"""logsumexp and softmax, enclosed so that radii do not multiply in a recursion.

With weights p = softmax(c0), steps d and centred steps e = d - p·d, logsumexp is
exactly `value + p·d + excess`, where `excess = log(1 + p·(exp(e) - 1 - e))`.
"""

from typing import Any

import jax.numpy as jnp
from jax import Array

from pdmpjax.enclosure.arithmetic import add, bilinear, linear, subtract
from pdmpjax.enclosure.registry import Context, rule
from pdmpjax.enclosure.rules.exponentials import near_exp_curvature
from pdmpjax.enclosure.values import (
    Taylor,
    Term,
    as_taylor,
    half_width,
    squared_slope_range,
    step_range,
    termwise,
    total,
    value_range,
    varies,
)


def _dot(a: Array, b: Array) -> Array:
    return jnp.sum(a * b, axis=-1)


def _mean(weights: Array, term: Term) -> Term:
    return None if term is None else _dot(weights, term)


def _centred_steps(u: Taylor, weights: Array) -> Taylor:
    """Enclose e, leaving `slack` aside."""

    def less_mean(term: Term) -> Term:
        return None if term is None else term - _dot(weights, term)[..., None]

    # An entry's own radius partly cancels against its share of the mean.
    rad = u.rad
    if rad is not None:
        rad = jnp.maximum((1 - 2 * weights) * rad + _dot(weights, rad)[..., None], 0)
    return Taylor(jnp.zeros_like(u.c0), less_mean(u.c1), less_mean(u.mid), rad)


def _excess(centred: Taylor, log_weights: Array, horizon: Array) -> tuple[Array, Array]:
    """The middle and the radius of `excess / t²`."""
    weights, (down, up) = jnp.exp(log_weights), step_range(centred, horizon)
    least, most = near_exp_curvature(down, up)
    small, large = squared_slope_range(centred, horizon)
    low = _dot(weights, least * small)
    low = low / (1 + low * horizon**2)
    # In one exponential: apart, a weight could underflow and its growth overflow.
    far = jnp.maximum(jnp.exp(log_weights + up) - weights * (1 + up), 0) / up**2
    high = _dot(jnp.where(up < 0.5, weights * most, far), large)
    # Hoeffding's lemma takes over where the exponential runs away.
    high = jnp.fmin(high, jnp.max(large, -1) / 2)
    return (high + low) / 2, half_width(low, high)


def _heaviest(u: Taylor, slack: Array, log_weights: Array, horizon: Array) -> Array:
    """Upper limits on the weights along the path, whatever the slack does."""
    up = step_range(_centred_steps(u, jnp.exp(log_weights)), horizon)[1]
    widest = jnp.max(slack, axis=-1, keepdims=True)
    return jnp.exp(jnp.minimum(log_weights + up, 0) + 2 * widest)


def _slack_of_sum(u: Taylor, slack: Array, log_weights: Array, horizon: Array) -> Array:
    weights = _heaviest(u, slack, log_weights, horizon)
    return jnp.fmin(jnp.max(slack, axis=-1), _dot(weights, slack))


def _slack_of_shares(
    u: Taylor, slack: Array, log_weights: Array, horizon: Array
) -> Array:
    """An entry's share moves only against the others, by as much as they weigh."""
    weights = _heaviest(u, slack, log_weights, horizon)
    # Rounded up, or taking one entry from a total could lose the light ones.
    above = 1 + 4 * jnp.finfo(weights.dtype).eps
    others = above * jnp.sum(weights, axis=-1, keepdims=True) - weights
    theirs = above * _dot(weights, slack)[..., None] - weights * slack
    widest = slack + jnp.max(slack, axis=-1, keepdims=True)
    return jnp.fmin(widest, others * slack + theirs)


def _log_of_sum(u: Taylor, value: Array, horizon: Array) -> Taylor:
    log_weights = u.c0 - value[..., None]
    weights = jnp.exp(log_weights)
    own = u
    if u.rad is not None:
        # logsumexp is monotone, so a radius that all entries share passes through.
        own = u._replace(rad=u.rad - jnp.min(u.rad, axis=-1, keepdims=True))
    mid, rad = _excess(_centred_steps(own, weights), log_weights, horizon)
    return Taylor(
        value,
        _mean(weights, u.c1),
        total(_mean(weights, u.mid), mid),
        total(_mean(weights, u.rad), rad),
        None if u.slack is None else _slack_of_sum(u, u.slack, log_weights, horizon),
    )


@rule("logsumexp")
def _logsumexp(context: Context, x: Any) -> Taylor:
    u = as_taylor(x, context.horizon)
    return _log_of_sum(u, context.node.apply(u.c0), context.horizon)


@rule("logaddexp")
def _logaddexp(context: Context, a: Any, b: Any) -> Taylor:
    pair = linear(lambda *xs: jnp.stack(xs, axis=-1), [a, b], context.horizon)
    u = as_taylor(pair, context.horizon)
    value = context.node.apply(u.c0[..., 0], u.c0[..., 1])
    return _log_of_sum(u, value, context.horizon)


@rule("log_softmax")
def _log_softmax(context: Context, x: Any) -> Taylor:
    u = as_taylor(x, context.horizon)
    value = context.node.apply(u.c0)
    weights = jnp.exp(value)
    centred = _centred_steps(u, weights)
    mid, rad = (
        jnp.broadcast_to(term[..., None], value.shape)
        for term in _excess(centred, value, context.horizon)
    )
    return Taylor(
        value,
        centred.c1,
        total(centred.mid, -mid),
        total(centred.rad, rad),
        None
        if u.slack is None
        else _slack_of_shares(u, u.slack, value, context.horizon),
    )


@rule("weighted_mean")
def _weighted_mean(context: Context, weights: Any, x: Any) -> Any:
    horizon = context.horizon
    if not varies(weights):
        return bilinear(_dot, weights, x, horizon)
    w, u = as_taylor(weights, horizon), as_taylor(x, horizon)
    # What all entries share passes through exactly, however the weights move.
    polynomial = Taylor(u.c0, u.c1, u.mid)
    shared = termwise(lambda term: _dot(w.c0, term), polynomial)
    apart = subtract(polynomial, termwise(lambda z: z[..., None], shared), horizon)
    mean = as_taylor(add(shared, bilinear(_dot, w, apart, horizon), horizon), horizon)
    heaviest = value_range(w, horizon)[1]

    def averaged(error: Term) -> Term:
        if error is None:
            return None
        return jnp.minimum(_dot(heaviest, error), jnp.max(error, axis=-1))

    return mean._replace(
        rad=total(mean.rad, averaged(u.rad)), slack=total(mean.slack, averaged(u.slack))
    )
