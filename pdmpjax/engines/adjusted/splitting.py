"""The Zig-Zag process in discrete steps, at one gradient per step.

The scheme is that of Bertazzi, Dobson and Monmarché (arXiv:2301.02537): drift for half
a step, flip, and drift again. Each coordinate has an exponential budget. It pays for
its climb from that, and turns round when it cannot. Every step is reversible and keeps
volumes, whatever the gradient returns, so a Metropolis correction makes it exact.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

# From a position, a velocity and a time to the new position and velocity.
Drift = Callable[[Array, Array, Array], tuple[Array, Array]]
# Only one budget in four hundred is this large.
_UNAFFORDABLE = 6


def free_drift(y: Array, v: Array, time: Array) -> tuple[Array, Array]:
    """Straight on."""
    return y + time * v, v


class Motion(NamedTuple):
    """A particle in a trajectory.

    Attributes:
        work: the midpoint rule's estimate of how far the potential has risen.
        trapped: for each coordinate, whether it has turned at every step, at a cost
            far beyond any usual budget. The step is then much wider than the density.
            That makes no error, so the correction alone would not notice.
    """

    y: Array
    v: Array
    work: Array
    trapped: Array

    @staticmethod
    def start(y: Array, v: Array) -> "Motion":
        return Motion(y, v, jnp.zeros((), y.dtype), jnp.ones(y.shape, bool))


def zig_zag(
    gradient: Callable[[Array], Array],
    drift: Drift,
    motion: Motion,
    budgets: Array,
    step_size: Array,
    num_steps: Array,
) -> Motion:
    """The motion after so many steps, with one budget for each coordinate."""

    def step(i: Array, carry: Any) -> tuple[Array, ...]:
        y, v, left, trapped = carry
        # One step's second half is joined to the next one's first.
        y, v = drift(y, v, jnp.where(i == 0, step_size / 2, step_size))
        cost = step_size * v * gradient(y)
        pays = cost <= left  # False for NaN, so such a gradient turns it round.
        left = jnp.where(pays, left - cost, left)
        trapped &= ~(pays | (cost < _UNAFFORDABLE))
        return y, jnp.where(pays, v, -v), left, trapped

    first = motion.y, motion.v, budgets, motion.trapped
    y, v, left, trapped = lax.fori_loop(jnp.int32(0), num_steps, step, first)
    work = motion.work + jnp.sum(budgets - left)
    return Motion(*drift(y, v, step_size / 2), work, trapped)
