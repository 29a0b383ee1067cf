"""A chain under way, and what one call to its loop has done. All loops share these."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from pdmpjax.process import Process, Status
from pdmpjax.process.lanes import only_if

# As a count of draws or events that is never used up.
ENDLESS = -1
# The iterations that a run may take from one event or draw to the next.
PATIENCE = 1_000_000


class Leg(NamedTuple):
    """The stretch of path that one iteration covers, and what happened at its start."""

    x: Array
    v: Array
    duration: Array
    jumped: Array
    violated: Array


# Takes a record and a leg, and returns the new record. Legs may have no length.
Recorder = Callable[[Any, Leg], Any]


class Run(NamedTuple):
    """A process under way. Draws are its positions at equally spaced times.

    `key` is raw key data. `particle` needs only the fields `x` and `status`. `idle`
    counts the iterations since the last draw or, if events are limited, the last event.
    """

    key: Array
    particle: Any
    until_draw: Array
    draws_left: Array
    events_left: Array
    idle: Array

    @property
    def active(self) -> Any:
        going = (self.draws_left != 0) & (self.events_left != 0)
        return going & (self.particle.status == 0)


class Pace(NamedTuple):
    """The time between draws, the blocks to run, and the idle iterations allowed."""

    spacing: Any
    blocks: Any
    patience: Any


class Tally(NamedTuple):
    """What one call has done. The first `num_draws` rows of `draws` are positions.

    Those of `marks`, where a loop keeps them, are `marks_of` its counts at each draw.
    """

    events: Array
    iterations: Array
    violations: Array
    time: Array
    num_draws: Array
    draws: Array
    own_counts: Any = None
    marks: Any = None

    @property
    def counts(self) -> dict[str, Any]:
        """All that adds up from call to call, the engine's own counts included."""
        names = "events", "iterations", "violations", "time"
        return {name: getattr(self, name) for name in names} | (self.own_counts or {})

    def with_room_for_marks(self) -> "Tally":
        marks = jnp.zeros((len(self.draws), len(marks_of(self.counts))), jnp.int32)
        return self._replace(marks=marks)

    def with_draw(self, x: Array, drew: Array) -> "Tally":
        """The tally with x as its next draw, which is written over unless it `drew`."""
        counted = self._replace(num_draws=self.num_draws + drew)
        if not len(self.draws):
            return counted
        draws, marks = (
            jax.lax.dynamic_update_index_in_dim(
                rows, row, self.num_draws, 0, allow_negative_indices=False
            )
            for rows, row in (
                (self.draws, x),
                (self.marks, jnp.stack(marks_of(self.counts))),
            )
        )
        return counted._replace(draws=draws, marks=marks)


class Marks(NamedTuple):
    """The counts that are kept draw by draw. Thinning has no `transitions`."""

    iterations: Any
    events: Any
    transitions: Any
    faults: Any


def marks_of(counts: Mapping[str, Any]) -> Marks:
    events, faults = counts["events"], counts["violations"] + counts.get("stalls", 0)
    transitions = counts.get("transitions", 0 * events)
    return Marks(counts["iterations"], events, transitions, faults)


def begin(
    key: Array,
    particle: Any,
    spacing: Any,
    num_draws: Any = ENDLESS,
    events: Any = ENDLESS,
) -> Run:
    """A run that ends at so many draws or events, whichever comes first."""
    seed = jax.random.bits(key, (2,), jnp.uint32)
    return begin_at_seed(seed, particle, spacing, num_draws, events)


def begin_at_seed(
    seed: Array, particle: Any, spacing: Any, num_draws: Any, events: Any
) -> Run:
    """`begin`, given two random words in place of a key."""
    counts = (jnp.asarray(count, jnp.int32) for count in (num_draws, events, 0))
    return Run(seed, particle, jnp.asarray(spacing, particle.x.dtype), *counts)


def seeded_key(seed: Array) -> Array:
    """A key of the one generator that is the same under `vmap` and on any device."""
    return jax.random.wrap_key_data(seed, impl="threefry2x32")


def first_velocity(process: Process, key: Array, x: Array, v: Array | None) -> Array:
    """The given velocity, or else one that the process draws."""
    if v is None:
        v = jnp.asarray(process.velocity(key, x), x.dtype)
    if v.shape != x.shape:
        raise ValueError(
            f"The velocity has shape {v.shape}, but must have that of the flat "
            f"position, {x.shape}."
        )
    return v


def status_after_block(
    status: Array,
    x: Array,
    stuck: Array,
    valid: Callable[[Array], Array] | None,
    awake: Array,
) -> Array:
    """The status, with the failures that need looking for only once a block."""
    found = jnp.where(stuck, Status.STUCK.value, 0)
    if valid is not None:
        inside = only_if(awake, lambda: valid(x), jnp.ones((), bool))
        found = jnp.where(inside, found, Status.OUTSIDE_SUPPORT.value)
    found = jnp.where(status != 0, status, found)
    far = float(jnp.finfo(x.dtype).max) ** 0.4
    return jnp.where(jnp.max(jnp.abs(x)) > far, Status.DIVERGED.value, found)
