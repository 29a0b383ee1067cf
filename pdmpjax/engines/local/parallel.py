"""The parallel scheduler: conservative simulation, in which clocks keep their own time.

If no event renews another clock, a clock may be visited as soon as it is earlier than
all that share a coordinate with it. Such clocks wait on a stack, and are visited in
batches. The path has the law of the sequential one, but its events come in no order.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from pdmpjax.engines.local.dependencies import neighbour_tables
from pdmpjax.engines.local.sweep import Goal, Schedule, Sweep, first_clocks, noise_for
from pdmpjax.engines.local.unrolled import fenced, unrolled_vmap
from pdmpjax.process.lanes import any_lane
from pdmpjax.process.local.tables import rows_of, with_rows
from pdmpjax.process.local.visit import Seen, Visit, Visitor

# A batch that stays in a CPU's first cache, and one that fills a GPU.
_CPU_LANES, _DEVICE_LANES = 128, 2**16
# With fewer lanes than this, one visit at a time is as fast.
_FEWEST_LANES = 4
# A block's span of time aims at so many visits a clock, and grows by at most so much.
_VISITS, _GROWTH = 16, 16.0
# Ties go by a scrambled order. In the clocks' own, a chain would start one at a time.
_SCRAMBLE = np.uint32(2654435761)


class _Agenda(NamedTuple):
    """`blockers` counts a clock's earlier neighbours. With none it is on its stack."""

    times: Array
    blockers: Array
    claims: Array
    stacks: tuple[Array, ...]
    heights: tuple[Array, ...]


class Parallel:
    """Runs a process in which all that a clock reads of others is loose."""

    chunk = 4

    def __init__(
        self, visitors: Sequence[Visitor], tables: list[np.ndarray], platform: str
    ) -> None:
        self._visitors, self._tables = visitors, tables
        self._firsts = first_clocks(visitors)
        self._count = self._firsts[-1]
        most = _CPU_LANES if platform == "cpu" else _DEVICE_LANES
        self._lanes = [
            min(most, 2 ** int(np.log2(max(1, len(table) / table.shape[1] / 4))))
            for table in tables
        ]

    @staticmethod
    def of(visitors: Sequence[Visitor], size: int, platform: str) -> "Parallel | None":
        """The scheduler, if it is exact for these clocks and likely to be faster."""
        if any(v.moves or not v.process.keeps_speed for v in visitors):
            return None
        families = [visitor.family for visitor in visitors]
        tables = neighbour_tables(families, [v.firm for v in visitors], size)
        if tables is None:
            return None
        scheduler = Parallel(visitors, tables, platform)
        largest = np.argmax([len(table) for table in tables])
        return scheduler if scheduler._lanes[largest] >= _FEWEST_LANES else None

    def reach(self, schedule: Schedule) -> Array:
        """The longest time that the next block may span."""
        return schedule.window

    def opened(self, schedule: Schedule, goal: Goal) -> _Agenda:
        """The agenda at the start of a block."""
        times, counts, stacks, heights = schedule.times, [], [], []
        for table, lanes in zip(self._tables, self._lanes, strict=True):
            clocks = jnp.asarray(table)
            own = rows_of(times, clocks[:, 0])
            count = jnp.sum(_earlier(clocks, rows_of(times, clocks), own), 1, jnp.int32)
            empty = jnp.zeros(len(table) + lanes, jnp.int32), jnp.int32(0)
            ready = (count == 0) & (own < goal.time)
            stack, height = _pushed(*empty, clocks[:, 0], ready)
            counts.append(count)
            stacks.append(stack)
            heights.append(height)
        blockers = jnp.concatenate([*counts, jnp.zeros(1, jnp.int32)])
        claims = jnp.zeros_like(blockers)
        return _Agenda(times, blockers, claims, tuple(stacks), tuple(heights))

    def closed(self, schedule: Schedule, sweep: Sweep) -> Schedule:
        """The schedule after a block, with times that count from its end."""
        fitting = sweep.now * (_VISITS * self._count) / (sweep.iterations + 1.0)
        longest = float(jnp.finfo(sweep.now.dtype).max) ** 0.45
        window = jnp.minimum(jnp.minimum(fitting, _GROWTH * schedule.window), longest)
        # A block that a draw cut short says nothing unless it was busy.
        idle = (sweep.now < schedule.window) & (sweep.iterations < self._count)
        window = jnp.where(idle, schedule.window, window).astype(sweep.now.dtype)
        return schedule._replace(times=sweep.agenda.times - sweep.now, window=window)

    def noise(self, key: Array, dtype: Any) -> Array:
        """The random numbers of `chunk` steps."""
        return noise_for(key, self.chunk, (sum(self._lanes),), dtype)

    def has_work(self, sweep: Sweep, goal: Goal) -> Array:
        """Whether anything is to be done before the goal's time."""
        return jnp.asarray(sum(sweep.agenda.heights)) > 0

    def is_long(self, sweep: Sweep) -> Array:
        """Never: only at the goal can all coordinates be brought to one time."""
        return jnp.zeros((), bool)

    def step(
        self, sweep: Sweep, goal: Goal, noise: Array, key: Array, live: Array
    ) -> Sweep:
        """Visit one batch of each family that has clocks ready."""
        key = jax.random.fold_in(key, sweep.steps)
        parts = jnp.split(noise, np.cumsum(self._lanes)[:-1], axis=1)
        for family, part in enumerate(parts):

            def batch(carry: tuple, family: int = family, part: Array = part) -> tuple:
                return False, self._batch(family, carry[1], goal, part, key, live)

            if len(parts) == 1:
                sweep = batch((True, sweep))[1]
            else:
                # Unlike a branch, a loop of one pass or none copies no table.
                wanted = any_lane(live & (sweep.agenda.heights[family] > 0))
                sweep = lax.while_loop(lambda c: c[0], batch, (wanted, sweep))[1]
        return sweep._replace(steps=sweep.steps + live)

    def _batch(
        self,
        family: int,
        sweep: Sweep,
        goal: Goal,
        noise: Array,
        key: Array,
        live: Array,
    ) -> Sweep:
        agenda, lanes, spare = sweep.agenda, self._lanes[family], self._count
        height = agenda.heights[family]
        left = jnp.where(live, jnp.maximum(height - lanes, 0), height)
        taken = jnp.arange(lanes) < height - left

        visitor = self._visitors[family]

        def read() -> tuple:
            popped = lax.dynamic_slice_in_dim(agenda.stacks[family], left, lanes)
            members = jnp.where(taken, popped - self._firsts[family], 0)
            clocks = jnp.where(
                taken[:, None], rows_of(self._tables[family], members), spare
            )
            seen = visitor.seen_by(members, sweep.motion)
            return (
                clocks,
                rows_of(agenda.times, clocks),
                seen,
                rows_of(sweep.watches, clocks[:, 0]),
            )

        def one(
            clock: Array, seen: Seen, watch: Array, now: Array, noise: Array
        ) -> Visit:
            own_key = jax.random.fold_in(key, clock)
            return visitor(seen, watch, now, jnp.ones((), bool), noise, own_key)

        # If it fused reads into later steps, XLA would copy each table to write it.
        true = height >= 0
        clocks, times, seen, watches = fenced(read, true)
        each = clocks[:, 0], seen, watches, times[:, 0], noise.T
        visit = unrolled_vmap(one, true.astype(times.dtype), *each)
        time, jumped = jnp.where(taken, visit.time, jnp.inf), taken & visit.jumped
        written = jnp.where(jumped[:, None], visit.written, len(sweep.motion) - 1)
        heights = (*agenda.heights[:family], left, *agenda.heights[family + 1 :])
        agenda = agenda._replace(
            times=with_rows(agenda.times, clocks[:, 0], time), heights=heights
        )

        def count(flags: Array) -> Array:
            return jnp.sum(taken & flags, dtype=jnp.int32)

        return sweep._replace(
            motion=with_rows(
                sweep.motion, written.ravel(), visit.motion.reshape(-1, 3)
            ),
            watches=with_rows(sweep.watches, clocks[:, 0], visit.watch),
            agenda=self._released(agenda, clocks, times, time, goal),
            events=sweep.events + count(jumped),
            iterations=sweep.iterations + count(visit.counts),
            violations=sweep.violations + count(visit.violated | visit.upsets),
            status=jnp.maximum(
                sweep.status, jnp.max(jnp.where(taken, visit.status, 0))
            ),
        )

    def _released(
        self, agenda: _Agenda, clocks: Array, times: Array, time: Array, goal: Goal
    ) -> _Agenda:
        """The agenda once the clocks in the first column have moved on to `time`."""
        own = np.arange(clocks.shape[1]) == 0
        passed = _earlier(clocks, times, time) & ~own
        count = jnp.sum(passed, axis=1, keepdims=True, dtype=jnp.int32)
        changes = jnp.where(own, count, -passed.astype(jnp.int32)).ravel()
        in_time = (jnp.where(own, time[:, None], times) < goal.time).ravel()
        clocks, slots = clocks.ravel(), jnp.arange(clocks.size, dtype=jnp.int32)
        blockers = agenda.blockers.at[clocks].add(
            changes, mode="promise_in_bounds", wrap_negative_indices=False
        )
        # Of several that release one clock, the one whose claim stands pushes it.
        claims = with_rows(agenda.claims, clocks, slots)
        ready = in_time & (rows_of(blockers, clocks) == 0)
        ready &= rows_of(claims, clocks) == slots
        spans = zip(
            agenda.stacks, agenda.heights, self._firsts, self._firsts[1:], strict=False
        )
        pushed = [
            _pushed(stack, height, clocks, ready & (clocks >= first) & (clocks < end))
            for stack, height, first, end in spans
        ]
        return _Agenda(agenda.times, blockers, claims, *zip(*pushed, strict=True))


def _earlier(clocks: Array, times: Array, time: Array) -> Array:
    """Which clocks come before the first of their row, if that one is at `time`."""
    ranks = clocks.astype(jnp.uint32) * _SCRAMBLE
    tied = (times == time[:, None]) & (ranks < ranks[:, :1])
    return (times < time[:, None]) | tied


def _pushed(
    stack: Array, height: Array, clocks: Array, ready: Array
) -> tuple[Array, Array]:
    """The stack with the ready clocks on top. The others go to a spare last place."""
    counts = jnp.cumsum(ready, dtype=jnp.int32)
    places = jnp.where(ready, height + counts - 1, len(stack) - 1)
    return with_rows(stack, places, clocks), height + counts[-1]
