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
    """A particle in a trajectory. Running back gives the same last two fields.

    Attributes:
        work: the midpoint rule's estimate of how far the potential has risen.
        largest_cost: for each coordinate, the size of its largest change in one step.
        trapped: for each coordinate, whether it has turned at every step, at a cost
            far beyond any usual budget. The step is then much wider than the density.
            That makes no error, so the correction alone would not notice.
    """

    y: Array
    v: Array
    work: Array
    largest_cost: Array
    trapped: Array

    @staticmethod
    def start(y: Array, v: Array) -> "Motion":
        zero = jnp.zeros_like(y)
        return Motion(y, v, zero[0], zero, zero == 0)


def zig_zag(
    gradient: Callable[[Array], Array],
    drift: Drift,
    motion: Motion,
    budgets: Array,
    step_size: Array,
    num_steps: Array | int,
) -> tuple[Motion, Array]:
    """The motion after so many steps, and what is left of the budgets."""

    def step(i: Array, carry: Any) -> tuple[Motion, Array]:
        m, left = carry
        # One step's second half is joined to the next one's first.
        y, v = drift(m.y, m.v, jnp.where(i == 0, step_size / 2, step_size))
        cost = step_size * v * gradient(y)
        pays = cost <= left
        largest = jnp.maximum(m.largest_cost, jnp.abs(cost))
        trapped = m.trapped & ~(pays | (cost < _UNAFFORDABLE))
        moved = Motion(y, jnp.where(pays, v, -v), m.work, largest, trapped)
        return moved, jnp.where(pays, left - cost, left)

    first = 0 if isinstance(num_steps, int) else jnp.int32(0)
    end, left = lax.fori_loop(first, num_steps, step, (motion, budgets))
    y, v = drift(end.y, end.v, step_size / 2)
    return end._replace(y=y, v=v, work=end.work + jnp.sum(budgets - left)), left
