"""A priority queue in arrays: a tournament tree over the clocks' times."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from pdmpjax.process.local.tables import with_row

# Eight times fill one cache line.
_SHIFT = 3
_FAN = 2**_SHIFT


class Queue(NamedTuple):
    """`times[0]` are the clocks' own, and each later level has the least of each group.

    `winners[i]` are the clocks whose times are `times[i + 1]`.
    """

    times: tuple[Array, ...]
    winners: tuple[Array, ...]

    @staticmethod
    def of(times: Array) -> "Queue":
        """The queue of clocks that are due at these times."""
        levels, winners = [], [jnp.arange(len(times), dtype=jnp.int32)]
        while len(times) > 1:
            spare = (0, -len(times) % _FAN)
            levels.append(jnp.pad(times, spare, constant_values=jnp.inf))
            winners[-1] = jnp.pad(winners[-1], spare)
            groups = (level.reshape(-1, _FAN) for level in (levels[-1], winners[-1]))
            times, winner = _least(*groups)
            winners.append(winner)
        return Queue((*levels, times), tuple(winners[1:]))

    @property
    def first(self) -> tuple[Array, Array]:
        """The earliest time, and its clock."""
        return self.times[-1][0], self.winners[-1][0]

    def updated(self, clock: Array, time: Array) -> "Queue":
        """The queue with a new time for one clock."""
        times = [with_row(self.times[0], clock, time)]
        winners: list[Array] = []
        for level, (above, holders) in enumerate(
            zip(self.times[1:], self.winners, strict=True), 1
        ):
            group = clock >> (_SHIFT * level)
            first = group << _SHIFT
            if winners:
                clocks = _group(winners[-1], first)
            else:
                clocks = first + jnp.arange(_FAN, dtype=first.dtype)
            time, winner = _least(_group(times[-1], first), clocks)
            times.append(with_row(above, group, time))
            winners.append(with_row(holders, group, winner))
        return Queue(tuple(times), tuple(winners))


def _group(level: Array, first: Array) -> Array:
    return lax.dynamic_slice_in_dim(level, first, _FAN, allow_negative_indices=False)


def _least(times: Array, clocks: Array) -> tuple[Array, Array]:
    def earlier(a: tuple[Array, Array], b: tuple[Array, Array]) -> tuple[Array, Array]:
        wins = b[0] < a[0]
        return lax.select(wins, b[0], a[0]), lax.select(wins, b[1], a[1])

    never = jnp.array(jnp.inf, times.dtype), jnp.int32(0)
    return lax.reduce((times, clocks), never, earlier, (times.ndim - 1,))
