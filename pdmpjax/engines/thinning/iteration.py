"""One iteration of adaptive thinning: settle the last proposal, then make the next.

In that order the rate and its bound are computed at the same point, and share work.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from pdmpjax.engines.runs import Leg, first_velocity
from pdmpjax.envelope import Envelope, first_arrival, is_finite
from pdmpjax.process.bounding import Limiter, Problem, Query
from pdmpjax.process.horizon import MOST_STALLS, POLE, Outcome
from pdmpjax.process.lanes import only_if, select
from pdmpjax.process.parts import Boundary, Clock, Process, Timer
from pdmpjax.process.status import Status

_NOTHING = -1


class Watch(NamedTuple):
    """What thinning remembers about one clock."""

    ceiling: Array
    horizon: tuple[Array, ...]
    reached: Array
    memory: Any


class Particle(NamedTuple):
    """The state of a process, which has just moved for `elapsed`.

    `due` numbers the clock, timer or boundary that stopped it, and `entry` is the
    boundary's index. `brake` shortens the horizons while a bound is infinite, and
    `stalls` counts the iterations in a row in which even a step of `floor` had none.
    """

    x: Array
    v: Array
    elapsed: Array
    due: Array
    entry: Array
    watches: tuple[Watch, ...]
    countdowns: tuple[Array, ...]
    floor: Array
    brake: Array
    stalls: Array
    status: Array


class Noise(NamedTuple):
    """The random numbers of one iteration. Only one thing is due, so they share."""

    key: Array
    uniform: Array
    exponentials: tuple[Array, ...]
    jumps: tuple[Any, ...]


class Thinning:
    """A process whose bounds are prepared for positions shaped like `x`."""

    def __init__(self, process: Process, x: Array) -> None:
        self.process, self.dtype = process, x.dtype
        parts = process.clocks
        self.clocks = [part for part in parts if isinstance(part, Clock)]
        self.timers = [part for part in parts if isinstance(part, Timer)]
        self.boundaries = [part for part in parts if isinstance(part, Boundary)]
        self.limiters = [self._prepared(clock, x) for clock in self.clocks]

    def _prepared(self, clock: Clock, x: Array) -> Limiter:
        assert clock.bound is not None
        return clock.bound.prepare(Problem(clock.rate, self.process.flow, x, x))

    def start(self, key: Array, x: Array, v: Array | None = None) -> Particle:
        """A particle at `x`, with a random velocity unless one is given."""
        velocity_key, timer_key = jax.random.split(key)
        v = first_velocity(self.process, velocity_key, x, v)
        uniforms = self._uniform(timer_key, (len(self.timers),))
        zero, whole = jnp.zeros((), self.dtype), jnp.zeros((), jnp.int32)
        watches = tuple(
            Watch(zero + jnp.inf, b.horizon.start(self.dtype), whole > 0, b.memory)
            for b in self.limiters
        )
        waits = tuple(map(self._wait, self.timers, uniforms))
        due = whole + _NOTHING
        return Particle(
            x, v, zero, due, whole, watches, waits, zero, zero + 1, whole, whole
        )

    def _uniform(self, key: Array, shape: tuple[int, ...]) -> Array:
        tiny = jnp.finfo(self.dtype).eps / 4
        return jax.random.uniform(key, shape, self.dtype, minval=tiny)

    def _wait(self, timer: Timer, uniform: Array) -> Array:
        return jnp.asarray(timer.wait(uniform), self.dtype)

    def noise(self, keys: Array, particle: Particle) -> Noise:
        """The random numbers of `len(keys) - 1` iterations."""
        envelopes = jax.eval_shape(
            lambda p: [e for e, _ in self._envelopes(p, p.brake, p.due < 0, p.floor)],
            particle,
        )
        counts = [e.heights.size // e.heights.shape[-1] for e in envelopes]
        uniforms = self._uniform(keys[0], (len(keys) - 1, 1 + sum(counts)))
        exponentials, start = [], 1
        for envelope, count in zip(envelopes, counts, strict=True):
            columns = -jnp.log(uniforms[:, start : start + count])
            exponentials.append(columns.reshape(-1, *envelope.heights.shape[:-1]))
            start += count
        jumps = tuple(c.noise and jax.vmap(c.noise)(keys[1:]) for c in self.clocks)
        return Noise(keys[1:], uniforms[:, 0], tuple(exponentials), jumps)

    def iterate(
        self, particle: Particle, noise: Noise, limit: Array, last_event: Array
    ) -> tuple[Particle, Leg]:
        """Move for at most `limit`, and not at all after the `last_event`."""
        settled, jumped, violated = self._settle(particle, noise)
        limit = jnp.where((jumped & last_event) | (settled.status != 0), 0, limit)
        moved = self._move(settled, noise, limit, jumped)
        return moved, Leg(settled.x, settled.v, moved.elapsed, jumped, violated)

    def _settle(self, p: Particle, noise: Noise) -> tuple[Particle, Array, Array]:
        """Make the jump that is due, if thinning accepts it."""
        state, watches, countdowns = (p.x, p.v), [], []
        jumped, violated = p.due >= len(self.clocks), jnp.zeros((), bool)
        status, valid = p.status, self.process.valid
        if valid is not None and self.process.vigilant:
            status = jnp.where(valid(p.x), status, Status.OUTSIDE_SUPPORT.value)
        for i, watch in enumerate(p.watches):
            total, accepted, after = self._ring(i, p, noise)
            state, jumped = select(accepted, after, state), jumped | accepted
            # Only an excess that could matter over this leg is more than rounding.
            excess = (total - watch.ceiling) * p.elapsed
            rounding = jnp.finfo(self.dtype).eps ** 0.4 * (
                1 + watch.ceiling * p.elapsed
            )
            violated |= excess > rounding + watch.ceiling * p.floor
            status = jnp.where(jnp.isfinite(total), status, Status.NOT_FINITE.value)
            rejected = (p.due == i) & ~accepted & (p.stalls == 0)
            outcome = Outcome(p.elapsed, accepted, rejected, watch.reached)
            horizon = self.limiters[i].horizon.update(watch.horizon, outcome)
            watches.append(watch._replace(horizon=horizon))

        for i, timer in enumerate(self.timers):
            state, countdown = only_if(
                p.due == len(self.clocks) + i,
                lambda timer=timer: (  # type: ignore[misc]
                    self._conformed(timer.jump(noise.key, p.x, p.v), p),
                    self._wait(timer, noise.uniform),
                ),
                (state, p.countdowns[i]),
            )
            countdowns.append(countdown)
        for i, wall in enumerate(self.boundaries, len(self.clocks) + len(self.timers)):
            state = only_if(
                p.due == i,
                lambda wall=wall: self._conformed(  # type: ignore[misc]
                    wall.jump(noise.key, p.x, p.v, p.entry), p
                ),
                state,
            )
        x, v = state
        p = p._replace(watches=tuple(watches), countdowns=tuple(countdowns))
        return p._replace(x=x, v=v, status=status), jumped, violated

    def _ring(self, i: int, p: Particle, noise: Noise) -> tuple[Array, Array, Any]:
        """A clock's rate, whether it accepts a proposal, and the state if it does."""
        clock, ceiling, due = self.clocks[i], p.watches[i].ceiling, p.due == i
        drawn = noise.key if clock.noise is None else noise.jumps[i]

        def ring() -> tuple[Array, Array, Any]:
            rates = clock.rate(p.x, p.v, *[drawn] * clock.noisy)
            rates = jnp.maximum(jnp.asarray(rates, self.dtype), 0)
            total, stalled = jnp.sum(rates), p.stalls > 0
            # One uniform both accepts the proposal and picks the entry that rings.
            level = noise.uniform * jnp.where(stalled, total, ceiling)
            accepted = due & (total > jnp.where(stalled, ceiling, level))
            entry = [_entry_at(rates, level)] if rates.ndim else []
            after = clock.jump(drawn, p.x, p.v, *entry)
            return total, accepted, self._conformed(after, p)

        if not clock.rare:
            return ring()
        return only_if(due, ring, (jnp.zeros_like(ceiling), due, (p.x, p.v)))

    def _conformed(self, state: Any, p: Particle) -> tuple[Array, Array]:
        pair = isinstance(state, tuple | list) and len(state) == 2
        if not pair or any(jnp.shape(part) != p.x.shape for part in state):
            raise TypeError(
                "A jump must return the pair (x, v), both shaped like the flat "
                f"position, {p.x.shape}."
            )
        return jnp.asarray(state[0], self.dtype), jnp.asarray(state[1], self.dtype)

    def _floor(self, p: Particle) -> Array:
        """The shortest step worth taking, which moves x by some rounding errors."""
        size = jnp.max(jnp.abs(p.x)) + self.process.grain
        speed = self.process.flow.fastest(p.x, p.v)
        eps = float(jnp.finfo(self.dtype).eps)
        return eps**0.75 * jnp.where(speed > 0, size / speed, 0).astype(self.dtype)

    def _envelopes(
        self, p: Particle, limit: Array, jumped: Array, floor: Array
    ) -> list[tuple[Envelope, Any]]:
        """Each clock's envelope and memory."""
        found = []
        for limiter, watch in zip(self.limiters, p.watches, strict=True):
            horizon = jnp.minimum(jnp.maximum(watch.horizon[0] * p.brake, floor), limit)
            query = Query(p.x, p.v, horizon, watch.memory, p.elapsed, jumped)
            found.append(limiter.envelope(query))
        return found

    def _move(self, p: Particle, noise: Noise, limit: Array, jumped: Array) -> Particle:
        """Bound the rates, and flow on to the first thing that is due."""
        walls = [jnp.atleast_1d(wall.time(p.x, p.v)) for wall in self.boundaries]
        certain = [*p.countdowns, *(jnp.min(t).astype(self.dtype) for t in walls)]
        limit = _least([limit, *certain])
        floor = self._floor(p)
        found = self._envelopes(p, limit, jumped, floor)
        envelopes = [envelope for envelope, _ in found]
        finite = [is_finite(envelope) for envelope in envelopes]
        bounded = jnp.all(jnp.array(finite, bool))
        reach = _least([limit, *(envelope.end for envelope in envelopes)])

        # With no bound even at the floor, ask in turn whether this is a pole, which
        # forces an event, and otherwise step over it: that step is within rounding.
        eps = float(jnp.finfo(self.dtype).eps)
        stalled = ~bounded & (limit > 0) & ((reach <= floor) | (p.brake < eps**2))
        stalls = jnp.where(stalled, p.stalls + 1, 0)
        asks = stalls % 2 == 1
        arrivals = [
            jnp.where(ok, first_arrival(e, drawn), jnp.where(asks, 0, jnp.inf))
            for ok, e, drawn in zip(finite, envelopes, noise.exponentials, strict=True)
        ]
        reach = jnp.where(bounded | stalled, reach, 0)
        elapsed = _least([reach, *arrivals])

        due, index = jnp.full_like(p.due, _NOTHING), p.entry
        for i, time in enumerate([*arrivals, *certain]):
            due = jnp.where(time <= elapsed, i, due)
        for i, times in enumerate(walls, len(self.clocks) + len(self.timers)):
            index = jnp.where(due == i, jnp.argmin(times).astype(index.dtype), index)
        watches = []
        for ok, (envelope, memory), watch in zip(finite, found, p.watches, strict=True):
            unknown = jnp.where(asks, POLE / reach, jnp.inf)
            ceiling = jnp.where(ok, envelope.rate(elapsed), unknown)
            reached = (
                ok & (elapsed >= envelope.end) & (elapsed < limit) & (p.brake >= 1)
            )
            watches.append(Watch(ceiling, watch.horizon, reached, memory))

        x, v = self._conformed(self.process.flow(p.x, p.v, elapsed), p)
        brake = jnp.where(bounded, jnp.minimum(2 * p.brake, 1), p.brake / 4)
        status = jnp.where(stalls > MOST_STALLS, Status.COLLAPSED.value, p.status)
        countdowns = tuple(countdown - elapsed for countdown in p.countdowns)
        brake = jnp.where(stalled | (limit <= 0), p.brake, brake)
        return Particle(
            x,
            v,
            elapsed,
            due,
            index,
            tuple(watches),
            countdowns,
            floor,
            brake,
            stalls,
            status,
        )


def _least(values: Sequence[Array]) -> Array:
    least, *others = values
    for value in others:
        least = jnp.minimum(least, value)
    return least


def _entry_at(rates: Array, level: Array) -> Array:
    """The entry in whose share of the sum of `rates` the `level` lies."""
    if rates.ndim > 1:
        raise ValueError(f"A rate must be a scalar or a vector, not {rates.shape}.")
    below = jnp.cumsum(rates) - rates <= level
    return jnp.max(jnp.where(below & (rates > 0), jnp.arange(len(rates)), 0))
