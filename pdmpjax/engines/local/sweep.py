"""What the local loop and its schedulers hand to each other."""

from collections.abc import Sequence
from itertools import accumulate
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from pdmpjax.process.local.visit import Visitor


class Sweep(NamedTuple):
    """A block under way. Times and counts are from its start.

    Row i of `motion` holds coordinate i's position and velocity when it last jumped,
    and that time. Both tables end in a spare row, for writes that are not wanted.
    """

    motion: Array
    watches: Array
    agenda: Any
    now: Array
    steps: Array
    events: Array
    iterations: Array
    violations: Array
    status: Array


class Schedule(NamedTuple):
    """What either scheduler needs between blocks.

    Attributes:
        times: when each clock is due. A spare one at the end never is.
        stale: the span of dependents that the sequential scheduler has yet to renew.
        window: how long a block of the parallel scheduler may be.
    """

    times: Array
    stale: Array
    window: Array


class Goal(NamedTuple):
    """A block ends at this time or at so many events."""

    time: Array
    events: Array


def first_clocks(visitors: Sequence[Visitor]) -> list[int]:
    """The number of each family's first clock, and then the count of all."""
    return list(accumulate((len(v.family.reads) for v in visitors), initial=0))


def noise_for(key: Array, steps: int, shape: tuple[int, ...], dtype: Any) -> Array:
    """For each step, uniform numbers of this shape and then exponential ones."""
    tiny = jnp.finfo(dtype).eps / 4
    uniforms = jax.random.uniform(key, (2, steps, *shape), dtype, minval=tiny)
    return jnp.stack([uniforms[0], -jnp.log(uniforms[1])], axis=1)
