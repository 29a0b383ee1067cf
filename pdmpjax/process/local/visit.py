"""A visit to one local clock: settle its proposal if that is due, then make the next.

A visit is a pure function of what the clock reads, so any scheduler can call it.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from pdmpjax.process.bounding import Unproven
from pdmpjax.process.horizon import MOST_STALLS, POLE, AdaptiveHorizon, Outcome
from pdmpjax.process.lanes import only_if, select
from pdmpjax.process.local.clocks import (
    LocalClocks,
    LocalProcess,
    first_places,
    require_in_range,
)
from pdmpjax.process.local.tables import rows_of
from pdmpjax.process.status import Status
from pdmpjax.program import trace

# In place of a ceiling, where a clock waits for its horizon and not for a proposal.
_NO_PROPOSAL = -1.0
# The same, where it has no bound yet. That first visit is no iteration.
_FRESH = -2.0
# A jump that writes more than this is worked out only once it is accepted.
_CHEAP_JUMP = 2


class LocalLimiter(NamedTuple):
    """`line(x, v, loose, row, horizon)` is the height and slope of a bound on a rate.

    If it is not `lenient`, it ignores `loose` and holds only for these velocities.
    """

    line: Callable[..., tuple[Array, Array]]
    horizon: AdaptiveHorizon
    certified: bool
    lenient: bool
    unproven: Unproven | None = None


# Takes a process, one of its families, and zeros shaped like what one clock reads.
Limit = Callable[[LocalProcess, LocalClocks, Array], LocalLimiter]


class Watch(NamedTuple):
    """What thinning remembers about one clock. It is stored as a row of numbers."""

    ceiling: Array
    horizon: Array
    wait: Array
    stalls: Array


class Seen(NamedTuple):
    """One clock's rows of all tables. `sources` says which write each read repeats."""

    reads: Array
    motion: Array
    sources: Array
    loose: Array | None
    row: Any


class Visit(NamedTuple):
    """The outcome. `motion` has the position, velocity and time of each of `written`.

    A jump that `upsets` has broken what the loose reads of other clocks rely on.
    """

    written: Array
    motion: Array
    watch: Array
    time: Array
    counts: Array
    jumped: Array
    upsets: Array
    violated: Array
    status: Array


def forgotten(watches: Array) -> Array:
    """The rows of clocks that keep their horizons, but have no bound."""
    horizons = Watch(*watches.T).horizon
    zeros = jnp.zeros_like(horizons)
    return jnp.stack(Watch(zeros + _FRESH, horizons, zeros, zeros), axis=1)


def arguments_of(row: Any) -> tuple[Any, ...]:
    """What follows `x` and `v` in a call of a rate or a jump."""
    return () if row is None else (row,)


def row_shapes(family: LocalClocks) -> Any:
    """The shapes of one clock's data."""
    return jax.tree.map(
        lambda table: jax.ShapeDtypeStruct(table.shape[1:], table.dtype), family.data
    )


class Visitor:
    """Visits the clocks of one family.

    Attributes:
        firm: which reads must renew their clock when they change.
    """

    def __init__(
        self, process: LocalProcess, family: LocalClocks, x: Array, limit: Limit
    ) -> None:
        require_in_range(family.reads, x.size, "A family of local clocks")
        self.process, self.family, self.dtype = process, family, x.dtype
        seen, row = np.zeros(family.reads.shape[1], x.dtype), row_shapes(family)
        self._rate = trace(self._checked_rate, seen, seen, row)
        self._jump = trace(self._checked_jump, seen, seen, row, jax.random.key(0))
        self.limiter = limit(process, family, seen)  # type: ignore[arg-type]
        inputs = {n.params["index"] for n in self._rate.graph.nodes if n.op == "input"}
        constant = not inputs & {0, 1}
        self.loose = bool(family.loose.any()) and self.limiter.lenient and not constant
        self.firm = ~family.loose if self.loose else not constant
        self._sources = first_places(family.reads[:, family.writes], family.reads)
        position = self._jump.graph.outputs[0]
        self.moves = not (position.op == "input" and position.params["index"] == 0)

    def _checked_rate(self, x: Array, v: Array, row: Any) -> Array:
        rate = jnp.asarray(self.family.rate(x, v, *arguments_of(row)), self.dtype)
        if rate.shape:
            raise ValueError(
                f"The rate of a local clock must be a scalar, not {rate.shape}."
            )
        return rate

    def _checked_jump(self, x: Array, v: Array, row: Any, key: Array) -> Any:
        state = self.family.jump(key, x, v, *arguments_of(row))
        pair = isinstance(state, tuple | list) and len(state) == 2
        if not pair or any(jnp.shape(part) != x.shape for part in state):
            raise TypeError(
                "A local jump must return the pair (x, v), both shaped like what its "
                f"clock reads, {x.shape}."
            )
        return tuple(jnp.asarray(part, self.dtype) for part in state)

    def first_watches(self) -> Array:
        """The rows of clocks that have made no proposal."""
        row = jnp.array([_FRESH, self.limiter.horizon.initial, 0, 0], self.dtype)
        return jnp.tile(row, (len(self.family.reads), 1))

    def seen_by(self, member: Array, motion: Array) -> Seen:
        """All that a clock reads, or that each of a vector of clocks reads."""
        family = self.family
        loose = family.loose if self.loose else None
        reads, *rest = rows_of(
            (family.reads, self._sources, loose, family.data), member
        )
        return Seen(reads, rows_of(motion, reads), *rest)

    def __call__(
        self, seen: Seen, watch: Array, now: Array, due: Array, noise: Array, key: Array
    ) -> Visit:
        """Visit a clock at `now`, because it is `due` or else to renew it.

        `noise` holds a uniform number and an exponential one.
        """
        family, old = self.family, Watch(*(watch[i] for i in range(len(watch))))
        reads, motion, sources, loose, row = seen
        x, v = self.process.flow(motion[:, 0], motion[:, 1], now - motion[:, 2])

        rate = self._rate(x, v, row)
        proposed = due & (old.ceiling >= 0)
        stalled = old.stalls > 0
        jumped = proposed & (rate > old.ceiling * jnp.where(stalled, 1, noise[0]))
        # Only an excess that could matter over the wait is more than rounding.
        rounding = float(jnp.finfo(self.dtype).eps) ** 0.4
        excess = (rate - old.ceiling) * old.wait > rounding * (
            1 + old.ceiling * old.wait
        )
        before = x, v
        x, v = self._settled(sources, jumped, x, v, row, key)

        rejected, reached = proposed & ~jumped & ~stalled, due & ~proposed
        outcome = Outcome(old.wait, jumped, rejected, reached & (old.wait > 0))
        (horizon,) = self.limiter.horizon.update((old.horizon,), outcome)
        new = self._proposal(x, v, loose, row, horizon, old.stalls, now, noise[1])

        status = jnp.where(new.stalls > MOST_STALLS, Status.COLLAPSED.value, 0)
        status = jnp.where(rate < jnp.inf, status, Status.NOT_FINITE.value)
        written, x, v, old_x, old_v = (
            _columns(a, family.writes) for a in (reads, x, v, *before)
        )
        upsets = jnp.any(jnp.abs(v) > jnp.maximum(jnp.abs(old_v), self.process.speed))
        if self.moves:
            upsets |= jnp.any(x != old_x)
        return Visit(
            written,
            jnp.stack([x, v, jnp.broadcast_to(now, x.shape)], axis=1),
            jnp.stack(new),
            now + new.wait,
            due & (old.ceiling > _FRESH),
            jumped,
            jumped & upsets,
            proposed & excess & ~stalled,
            status.astype(jnp.int32),
        )

    def _settled(
        self, sources: Array, jumped: Array, x: Array, v: Array, row: Any, key: Array
    ) -> tuple[Array, Array]:
        writes = self.family.writes

        def jump() -> tuple[Array, ...]:
            # A coordinate may be read several times, and each copy must change.
            pairs = zip(self._jump(x, v, row, key), (x, v), strict=True)
            columns = ((_columns(new, writes), old) for new, old in pairs)
            return tuple(
                jnp.where(sources < 0, old, new[sources] if len(new) > 1 else new)
                for new, old in columns
            )

        if len(writes) > _CHEAP_JUMP:
            after = only_if(jumped, jump, (x, v))
        else:
            after = select(jumped, jump(), (x, v))
        # A position that is plainly the same lets the rate and its bound share work.
        return after[0] if self.moves else x, after[1]

    def _proposal(
        self,
        x: Array,
        v: Array,
        loose: Array | None,
        row: Any,
        horizon: Array,
        stalls: Array,
        now: Array,
        exponential: Array,
    ) -> Watch:
        limits = jnp.finfo(self.dtype)
        eps, far = float(limits.eps), float(limits.max) ** 0.45
        # The shortest step that moves the clock's own coordinates, and the time.
        own_x, own_v = (
            jnp.sum(jnp.abs(_columns(a, self.family.writes))) for a in (x, v)
        )
        size = (own_x + self.process.grain).astype(self.dtype)
        floor = eps**0.75 * size / jnp.maximum(own_v, 1) + 4 * eps * now + eps**2
        horizon = jnp.minimum(jnp.maximum(horizon, floor), far)
        height, slope = self.limiter.line(x, v, loose, row, horizon)
        wait, ceiling = _first_arrival(height, slope, exponential)
        arrives = wait < horizon
        found = Watch(
            jnp.where(arrives, ceiling, _NO_PROPOSAL),
            horizon,
            jnp.where(arrives, wait, horizon),
            jnp.zeros_like(stalls),
        )

        # With no bound even at the floor, ask in turn whether this is a pole, which
        # forces an event, and otherwise step over it: that step is within rounding.
        stalled = horizon <= floor
        stalls = jnp.where(stalled, stalls + 1, 0)
        asks = (stalls.astype(jnp.int32) & 1) == 1
        unbounded = Watch(
            jnp.where(asks, POLE / horizon, _NO_PROPOSAL),
            horizon / 4,
            jnp.where(stalled & ~asks, horizon, 0),
            stalls,
        )
        return select(height * height + jnp.abs(slope) < far * far, found, unbounded)


def _columns(array: Array, columns: np.ndarray) -> Array:
    if np.array_equal(columns, np.arange(len(columns))):
        return array[: len(columns)]
    return array[columns]


def _first_arrival(
    height: Array, slope: Array, exponential: Array
) -> tuple[Array, Array]:
    """The first arrival under a line's positive part, and its value there."""
    start = jnp.maximum(height, 0)
    squared = start * start + 2 * slope * exponential
    value = jnp.sqrt(jnp.maximum(squared, 0))
    below = height < 0
    wait = jnp.where(below, value - height, 2 * exponential) / jnp.where(
        below, slope, start + value
    )
    return jnp.where(squared > 0, wait, jnp.inf), value
