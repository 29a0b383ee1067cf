"""The Metropolis jump from one mode's coordinates to another's.

A chain's state is a point x and a mode k, whose joint density is the target's times the
share of x that belongs to k. Whatever the mixture is, x then has the target's law.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from pdmpjax.preconditioners.mixture import Mixture


class Jump(NamedTuple):
    """A proposal. `log_ratio` is all of its Metropolis ratio but the target's part."""

    x: Array
    mode: Array
    log_ratio: Array


def drawn_mode(mixture: Mixture, x: Array, uniform: Array) -> Array:
    """A mode from its law given x."""
    return _drawn(jnp.exp(mixture.log_shares(x)), mixture.number, uniform)


def proposed_jump(mixture: Mixture, x: Array, mode: Array, uniforms: Array) -> Jump:
    """The same place in another mode or, as often, its mirror image there.

    Skewed modes that are copies of each other need the one, and those that differ in
    sign the other. A light mode is tried more than its weight, which may be too low.
    """
    chances = jnp.sqrt(mixture.weights) * mixture.used
    new = _drawn(chances, mixture.number, uniforms[0])
    y = mixture.whitened(x)[mode]
    end = mixture.frame(new).forward(jnp.where(uniforms[1] < 0.5, y, -y))

    def log_term(x: Array, k: Array) -> Array:
        return mixture.log_shares(x)[k] + mixture.log_dets[k] - jnp.log(chances[k])

    return Jump(end, new, log_term(end, new) - log_term(x, mode))


def _drawn(chances: Array, number: Array, uniform: Array) -> Array:
    sums = jnp.tri(len(chances), dtype=chances.dtype) @ chances
    passed = jnp.sum(sums <= uniform * sums[-1], dtype=jnp.int32)
    return jnp.minimum(passed, number - 1)
