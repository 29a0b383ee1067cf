"""Extremes whose derivatives make one comparison, and checks of a density's support.

JAX finds the winner by testing for equality with the result, which no enclosure
settles. At a tie the first operand wins here, where JAX takes the average.
"""

from collections.abc import Callable, Sequence

import jax.numpy as jnp
from jax import Array, lax

from pdmpjax.program.rewrites.composites.definition import composite, merged_last


def _winner(first_wins: Callable[[Array, Array], Array]) -> Callable[..., Array]:
    def tangent(given: Sequence[Array | None], out: Array, a: Array, b: Array) -> Array:
        da, db = (jnp.zeros_like(out) if t is None else t for t in given)
        return lax.select(first_wins(a, b), da, db)

    return tangent


maximum = composite("max", lax.max, _winner(lax.ge))
minimum = composite("min", lax.min, _winner(lax.le))


def first_largest(x: Array) -> Array:
    """True at the first largest entry along the last axis."""
    return jnp.arange(x.shape[-1]) == jnp.argmax(x, axis=-1, keepdims=True)


is_largest = composite("is_largest", first_largest, None)


def _tangent_of_largest(dx: Array, out: Array, x: Array, axes: tuple) -> Array:
    chosen = is_largest(merged_last(x, axes))
    return jnp.sum(jnp.where(chosen, merged_last(dx, axes), 0), axis=-1)


reduce_max = composite(
    "reduce_max", lambda x, axes: jnp.max(x, axis=axes), [_tangent_of_largest]
)

# `where(inside, x, outside)` for an `outside` that is infinite or NaN. No derivative
# means anything there, so that of x serves throughout and never has to run the check.
guard = composite("guard", lax.select, [None, lambda dx, *_: dx, None])

# For a formula that is true whatever stands here, and rounds least if that is near x.
# An enclosure holds it fixed, so what is chosen from it adds no jump.
anchor = composite("anchor", lambda x: x, None)

signbit = composite("signbit", jnp.signbit, None)
