"""The sequential scheduler: one visit at a time, in the order of a priority queue."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from pdmpjax.engines.local.dependencies import dependents
from pdmpjax.engines.local.queue import Queue
from pdmpjax.engines.local.sweep import Goal, Schedule, Sweep, first_clocks, noise_for
from pdmpjax.process.lanes import any_lane, select
from pdmpjax.process.local.tables import rows_of, with_row, with_rows
from pdmpjax.process.local.visit import Visit, Visitor


class _Agenda(NamedTuple):
    """The clocks' times, and the span of dependents to renew before any is due."""

    queue: Queue
    stale: Array


class Sequential:
    """Runs any local process. A visit costs a clock's reads and a queue update."""

    # The visits for which random numbers are drawn at once.
    chunk = 64

    def __init__(self, visitors: Sequence[Visitor], size: int, block: int) -> None:
        self._visitors, self._size, self._block = visitors, size, block
        families = [visitor.family for visitor in visitors]
        self._firsts = first_clocks(visitors)
        self._count = self._firsts[-1]
        self._width = max(len(family.writes) for family in families)
        self._loose = any(visitor.loose for visitor in visitors)
        self._dependents = dependents(families, [v.firm for v in visitors], size)

    def reach(self, schedule: Schedule) -> Array:
        """The longest time that the next block may span."""
        return jnp.full_like(schedule.window, jnp.inf)

    def opened(self, schedule: Schedule, goal: Goal) -> _Agenda:
        """The agenda at the start of a block."""
        return _Agenda(Queue.of(schedule.times), schedule.stale)

    def closed(self, schedule: Schedule, sweep: Sweep) -> Schedule:
        """The schedule after a block, with times that count from its end."""
        queue, stale = sweep.agenda
        times = queue.times[0][: self._count + 1] - sweep.now
        return schedule._replace(times=times, stale=stale)

    def noise(self, key: Array, dtype: Any) -> Array:
        """The random numbers of `chunk` steps."""
        return noise_for(key, self.chunk, (), dtype)

    def has_work(self, sweep: Sweep, goal: Goal) -> Array:
        """Whether anything is to be done before the goal's time."""
        queue, stale = sweep.agenda
        return (stale[0] < stale[1]) | (queue.first[0] < goal.time)

    def is_long(self, sweep: Sweep) -> Array:
        """Whether the block should end short of its goal."""
        return sweep.steps >= self._block

    def step(
        self, sweep: Sweep, goal: Goal, noise: Array, key: Array, live: Array
    ) -> Sweep:
        """Visit the next clock. A lane that is not `live` writes to spare rows."""
        queue, stale = sweep.agenda
        due = stale[0] >= stale[1]
        time, first = queue.first
        renewed = rows_of(self._dependents.clocks, jnp.where(due, 0, stale[0]))
        clock = jnp.where(live, jnp.where(due, first, renewed), self._count)
        now = jnp.where(due & live, time, sweep.now)
        visit = self._visit(clock, sweep, now, due, noise, key)

        span = rows_of(self._dependents.spans, jnp.minimum(clock, self._count - 1))
        if self._loose:
            span = jnp.where(
                visit.upsets, jnp.array([0, self._count], span.dtype), span
            )
        stale = stale + jnp.array([1, 0], stale.dtype) * (live & ~due)
        written = jnp.where(visit.jumped, visit.written, self._size)
        return Sweep(
            with_rows(sweep.motion, written, visit.motion),
            with_row(sweep.watches, clock, visit.watch),
            _Agenda(
                queue.updated(clock, visit.time), jnp.where(visit.jumped, span, stale)
            ),
            now,
            sweep.steps + live,
            sweep.events + visit.jumped,
            sweep.iterations + visit.counts,
            sweep.violations + visit.violated,
            jnp.maximum(sweep.status, visit.status),
        )

    def _visit(
        self,
        clock: Array,
        sweep: Sweep,
        now: Array,
        due: Array,
        noise: Array,
        key: Array,
    ) -> Visit:
        dtype, no = now.dtype, jnp.zeros((), bool)
        visit = Visit(
            jnp.full(self._width, self._size, jnp.int32),
            jnp.zeros((self._width, 3), dtype),
            jnp.zeros(4, dtype),
            jnp.array(jnp.inf, dtype),
            no,
            no,
            no,
            no,
            jnp.int32(0),
        )
        spans = zip(self._visitors, self._firsts, self._firsts[1:], strict=False)
        for visitor, first, end in spans:
            ours = (clock >= first) & (clock < end)

            def found(
                visitor: Visitor = visitor,
                member: Array = jnp.clip(clock - first, 0, end - first - 1),  # noqa: B008
                ours: Array = ours,
                other: Visit = visit,
            ) -> Visit:
                watch = rows_of(sweep.watches, clock)
                own_key = jax.random.fold_in(key, sweep.steps)
                new = visitor(
                    visitor.seen_by(member, sweep.motion),
                    watch,
                    now,
                    due,
                    noise,
                    own_key,
                )
                return select(ours, self._padded(new), other)

            # The branch also keeps all reads ahead of all writes, without which XLA
            # would copy the tables at every visit.
            visit = lax.cond(any_lane(ours), found, lambda other=visit: other)
        return visit

    def _padded(self, visit: Visit) -> Visit:
        spare = (0, self._width - len(visit.written))
        return visit._replace(
            written=jnp.pad(visit.written, spare, constant_values=self._size),
            motion=jnp.pad(visit.motion, (spare, (0, 0))),
        )
