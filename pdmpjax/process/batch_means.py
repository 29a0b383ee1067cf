"""The variance of a time average, from the means over equal spans of time."""

import jax.numpy as jnp
from jax import Array, lax

from pdmpjax.process.lanes import any_lane

# Batches whose means keep this share of the variance are too short to be independent.
_SHORT_BATCH = 0.25


def long_run_variance(means: Array, count: Array | int, variance: Array) -> Array:
    """What the variance of the first `count` means would be, were they independent.

    Batches that are shorter than the path's memory resemble their neighbours. Where
    that shows, their covariances are added by Geyer's initial monotone sequence.
    Elsewhere that would add only noise. `variance` is that of the path itself.
    """
    rows = jnp.arange(len(means)).reshape(-1, *[1] * (means.ndim - 1))
    means = jnp.where(rows < count, means, 0)
    centred = jnp.where(rows < count, means - means.sum(0) / count, 0)

    def covariance(lag: Array | int) -> Array:
        earlier = jnp.where(rows >= lag, jnp.roll(centred, lag, 0), 0)
        return jnp.sum(centred * earlier, 0) / (count - 1)

    def with_next_pair(carry: tuple) -> tuple:
        lag, last, total, terms = carry
        pair = jnp.clip(covariance(lag) + covariance(lag + 1), 0, last)
        return lag + 2, pair, total + 2 * pair, jnp.where(pair > 0, terms + 4, terms)

    own, neighbours = covariance(0), covariance(1)
    is_short = (neighbours > 2 * own / count**0.5) | (own > _SHORT_BATCH * variance)
    first = jnp.where(is_short, own + neighbours, 0)
    *_, total, terms = lax.while_loop(
        lambda carry: any_lane(jnp.any(carry[1] > 0)),
        with_next_pair,
        (jnp.int32(2), first, 2 * first - own, jnp.full_like(own, 2)),
    )
    # Centring has taken the variance of the whole mean from each covariance.
    return jnp.maximum(total / jnp.maximum(1 - terms / count, 0.25), own)
