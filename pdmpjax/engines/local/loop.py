"""The event loop of a local process, with the interface of `Loop`.

Within a block, positions advance only when they are read. At its end all are brought
up to date and time starts again from zero, which keeps its digits in float32. That
costs O(d), so a block has O(d) visits, unless a draw ends it first.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from pdmpjax.engines.local.parallel import Parallel
from pdmpjax.engines.local.sequential import Sequential
from pdmpjax.engines.local.sweep import Goal, Schedule, Sweep
from pdmpjax.engines.runs import (
    ENDLESS,
    Leg,
    Pace,
    Recorder,
    Run,
    Tally,
    first_velocity,
    seeded_key,
    status_after_block,
)
from pdmpjax.process.lanes import any_lane, select
from pdmpjax.process.local.clocks import LocalProcess
from pdmpjax.process.local.tables import rows_of
from pdmpjax.process.local.visit import Limit, Visitor, forgotten
from pdmpjax.process.status import Status

# Patience is for so many clocks. With more, it grows in proportion.
_CLOCKS_A_PATIENCE = 256
# Short, since nothing is known yet of the rates. It grows within a few blocks.
_FIRST_WINDOW = 2.0**-12

Scheduler = Sequential | Parallel


class LocalParticle(NamedTuple):
    """The state between blocks, when all coordinates are at one time."""

    x: Array
    v: Array
    watches: Array
    schedule: Schedule
    status: Array


class LocalLoop:
    """Runs a local process at positions shaped like `x`.

    A recorder sees `every_event`, at a cost of O(d) each. Otherwise it sees each draw,
    as a leg that stands still for one spacing. Only if it sees every event, or the loop
    `counts_events`, does a run end exactly on its last event.
    """

    draws_per_block = 1
    pauses_at_draws = True

    def __init__(
        self,
        process: LocalProcess,
        x: Array,
        limit: Limit,
        platform: str,
        every_event: bool,
        counts_events: bool,
    ) -> None:
        self._every_event, self._counts_events = every_event, counts_events
        self._process, self.flow, self._dtype = process, process.flow, x.dtype
        self._visitors = [Visitor(process, f, x, limit) for f in process.clocks]
        self._size, self._platform = x.size, platform
        clocks = sum(len(family.reads) for family in process.clocks)
        self.block = max(128, clocks, x.size)
        self.patience_unit = max(1, clocks // _CLOCKS_A_PATIENCE)
        limiters = [visitor.limiter for visitor in self._visitors]
        self.certified = all(limiter.certified for limiter in limiters)
        self.unproven = next(filter(None, (b.unproven for b in limiters)), None)

    def start(self, key: Array, x: Array, v: Array | None = None) -> LocalParticle:
        """A particle at `x`, with a random velocity unless one is given."""
        v = first_velocity(self._process, key, x, v)
        rows = [visitor.first_watches() for visitor in self._visitors]
        watches = jnp.concatenate([*rows, rows[0][:1]])
        window = jnp.asarray(_FIRST_WINDOW, self._dtype)
        return LocalParticle(x, v, watches, _all_due(watches, window), jnp.int32(0))

    def resume(self, particle: LocalParticle, x: Array) -> LocalParticle:
        """A particle that stopped on a draw, put at `x`, where no bound is known."""
        schedule = _all_due(particle.watches, particle.schedule.window)
        return particle._replace(
            x=x, watches=forgotten(particle.watches), schedule=schedule
        )

    def advance(
        self,
        run: Run,
        pace: Pace,
        capacity: int = 0,
        recorder: Recorder | None = None,
        record: Any = (),
    ) -> tuple[Run, Tally, Any]:
        """Run to the end, the last block, or until there are `capacity` draws."""
        follower = recorder if self._every_event else None
        scheduler = self._scheduler(
            in_order=self._counts_events or follower is not None
        )
        spacing = jnp.asarray(pace.spacing, self._dtype)

        def has_room(run: Run, tally: Tally) -> Array:
            return run.active & (tally.num_draws < capacity if capacity else True)

        def one_block(carry: tuple) -> tuple:
            count, run, tally, record = carry
            awake = has_room(run, tally)
            following, key = jax.random.split(seeded_key(run.key))
            sweep, drew, record = self._swept(
                scheduler, run, pace, key, awake, follower, record
            )
            schedule = scheduler.closed(run.particle.schedule, sweep)
            new = self._after(run, sweep, schedule, drew, pace, spacing)
            new = new._replace(key=jax.random.key_data(following))
            x = new.particle.x
            if recorder and not self._every_event:
                no = jnp.zeros((), bool)
                held = Leg(x, jnp.zeros_like(x), jnp.where(drew, spacing, 0), no, no)
                record = recorder(record, held)
            tally = tally._replace(
                events=tally.events + sweep.events,
                iterations=tally.iterations + sweep.iterations,
                violations=tally.violations + sweep.violations,
                time=tally.time + sweep.now,
            ).with_draw(x, drew)
            return count + 1, select(awake, new, run), tally, record

        zero, x = jnp.int32(0), run.particle.x
        draws = jnp.zeros((capacity + bool(capacity), *x.shape), x.dtype)
        tally = Tally(zero, zero, zero, jnp.zeros((), x.dtype), zero, draws)
        return lax.while_loop(
            lambda c: (c[0] != pace.blocks) & any_lane(has_room(c[1], c[2])),
            one_block,
            (zero, run, tally.with_room_for_marks(), record),
        )[1:]

    def _scheduler(self, in_order: bool) -> Scheduler:
        parallel = (
            None
            if in_order
            else Parallel.of(self._visitors, self._size, self._platform)
        )
        return parallel or Sequential(self._visitors, self._size, self.block)

    def _swept(
        self,
        scheduler: Scheduler,
        run: Run,
        pace: Pace,
        key: Array,
        awake: Array,
        recorder: Recorder | None,
        record: Any,
    ) -> tuple[Sweep, Array, Any]:
        """One block, whether it ended on a draw, and the record after it."""
        p, zero, chunk = run.particle, jnp.int32(0), scheduler.chunk
        events = (
            run.events_left if isinstance(scheduler, Sequential) else zero + ENDLESS
        )
        goal = Goal(jnp.minimum(run.until_draw, scheduler.reach(p.schedule)), events)
        budget = (
            jnp.minimum(pace.patience, 2**30 // self.patience_unit) * self.patience_unit
        )
        noise_key, jump_key = jax.random.split(key)
        motion = jnp.pad(jnp.stack([p.x, p.v], axis=1), ((0, 1), (0, 1)))
        agenda, start = scheduler.opened(p.schedule, goal), jnp.zeros((), self._dtype)
        sweep = Sweep(
            motion, p.watches, agenda, start, zero, zero, zero, zero, p.status
        )

        def allowed(sweep: Sweep) -> Array:
            return awake & (sweep.status == 0) & (sweep.events != goal.events)

        def going(sweep: Sweep) -> Array:
            return allowed(sweep) & scheduler.has_work(sweep, goal)

        def goes_on(sweep: Sweep) -> Array:
            return (
                going(sweep) & ~scheduler.is_long(sweep) & (sweep.iterations <= budget)
            )

        def stepped(sweep: Sweep, noise: Array, condition: Any) -> Sweep:
            def step(sweep: Sweep) -> Sweep:
                drawn = rows_of(noise, lax.rem(sweep.steps, jnp.int32(chunk)))
                return scheduler.step(sweep, goal, drawn, jump_key, condition(sweep))

            return lax.while_loop(lambda s: any_lane(condition(s)), step, sweep)

        def one_chunk(carry: tuple) -> tuple:
            number, sweep, trail = carry
            noise = scheduler.noise(jax.random.fold_in(noise_key, number), self._dtype)
            end = jnp.where(goes_on(sweep), (number + 1) * chunk, 0)

            def within(sweep: Sweep) -> Array:
                return going(sweep) & (sweep.steps < end)

            def one_event(carry: tuple) -> tuple:
                old, trail = carry
                events = old.events
                new = stepped(old, noise, lambda s: within(s) & (s.events == events))
                return new, self._traced(trail, new, new.events > events, recorder)

            if recorder is None:
                return number + 1, stepped(sweep, noise, within), trail
            return number + 1, *lax.while_loop(
                lambda c: any_lane(within(c[0])), one_event, (sweep, trail)
            )

        no = jnp.zeros((), bool)
        trail = (Leg(p.x, p.v, start, no, no), start, record) if recorder else ()
        _, sweep, trail = lax.while_loop(
            lambda c: any_lane(goes_on(c[1])), one_chunk, (zero, sweep, trail)
        )
        arrived = allowed(sweep) & ~scheduler.has_work(sweep, goal)
        stuck = going(sweep) & ~scheduler.is_long(sweep)
        if isinstance(scheduler, Sequential):
            stuck = no
        sweep = sweep._replace(
            now=jnp.where(arrived, goal.time, sweep.now),
            status=jnp.where(stuck, Status.STUCK.value, sweep.status),
        )
        drew = arrived & (goal.time >= run.until_draw)
        if recorder:
            record = self._traced(trail, sweep, no, recorder)[2]
        return sweep, drew, record

    def _state(self, sweep: Sweep) -> tuple[Array, Array]:
        x, v, since = sweep.motion[:-1].T
        return self.flow(x, v, sweep.now - since)

    def _traced(self, trail: Any, sweep: Sweep, jumped: Array, recorder: Any) -> Any:
        """Record the open leg, which began at the trail's time, and open the next."""
        leg, began, record = trail
        record = recorder(record, leg._replace(duration=sweep.now - began))
        x, v = self._state(sweep)
        return leg._replace(x=x, v=v, jumped=jumped), sweep.now, record

    def _after(
        self,
        run: Run,
        sweep: Sweep,
        schedule: Schedule,
        drew: Array,
        pace: Pace,
        spacing: Array,
    ) -> Run:
        x, v = self._state(sweep)
        counted = run.events_left > 0
        spent = -(-sweep.iterations // self.patience_unit)
        idle = jnp.where(drew | (counted & (sweep.events > 0)), 0, run.idle + spent)
        stuck, valid = idle > pace.patience, self._process.valid
        status = status_after_block(sweep.status, x, stuck, valid, run.active)
        return Run(
            run.key,
            LocalParticle(x, v, sweep.watches, schedule, status.astype(jnp.int32)),
            jnp.where(drew, spacing, jnp.maximum(run.until_draw - sweep.now, 0)),
            run.draws_left - (drew & (run.draws_left > 0)),
            jnp.where(
                counted, jnp.maximum(run.events_left - sweep.events, 0), run.events_left
            ),
            idle,
        )


def _all_due(watches: Array, window: Array) -> Schedule:
    times = jnp.zeros(len(watches), watches.dtype).at[-1].set(jnp.inf)
    return Schedule(times, jnp.zeros(2, jnp.int32), window)
