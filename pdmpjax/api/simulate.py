"""`simulate` and `observe`: one path, as a pure function."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from pdmpjax.api.simulation import Simulation
from pdmpjax.arguments import as_count, as_key, is_traced, require_positive_number
from pdmpjax.diagnostics import reporting
from pdmpjax.driver.memory import require_room
from pdmpjax.engines.runs import ENDLESS, PATIENCE, Leg, Pace, begin
from pdmpjax.observers.group import Observers
from pdmpjax.preconditioners.flows import placed_flow
from pdmpjax.process import Path, Stats
from pdmpjax.program.compiling.compiled import Compiled, without_derivatives
from pdmpjax.settings import usual_settings

_MOST_EVENTS = 2**31 - 1


class Observation(NamedTuple):
    """What `observe` returns: the observers' results, and where and when it ended."""

    observed: Any
    position: Any
    time: Array
    stats: Stats


class _Skeleton(NamedTuple):
    """Every `stride`-th event. The last row takes the writes that are not wanted."""

    events: Array
    since: Array
    x: Array
    v: Array
    durations: Array


@usual_settings()
def simulate(
    target: Any,
    init: Any = None,
    key: Any = None,
    sampler: Any = None,
    num_events: int = 10_000,
    bound: Any = None,
    *,
    duration: Any = None,
    velocity: Any = None,
    centre: Any = None,
    preconditioner: Any = None,
    observers: Any = None,
    patience: int = PATIENCE,
) -> Path:
    """Simulate one path, with no warm-up. It works under `jit` and `vmap`.

    Args:
        target: a log density, a target, or a `Process`.
        init: where the path starts.
        key: an int or a JAX key.
        sampler: by default `ZigZag()`, or the one that the target needs.
        num_events: the path ends at this event.
        bound: from `pdmp.bounds`. By default the automatic one.
        duration: the path ends at this time instead, if that comes first. Its
            remaining rows then repeat the end.
        velocity: the first velocity, in place of a random one.
        centre, preconditioner: the sampler moves y in `x = centre + L y`, where L is
            a matrix or, for a diagonal one, a pytree like the position.
        observers: from `pdmp.observers`. Their results are `path.observed`.
        patience: the run fails after so many iterations without an event.

    Raises:
        SamplingError: if the run fails. Under `jit` that sets `stats.status` instead.

    >>> path = simulate(lambda x: -jnp.sum(x**2) / 2, jnp.zeros(2), key=0)
    >>> path.discretize(100).shape
    (100, 2)
    """
    simulation = Simulation(target, init, sampler, bound, centre, preconditioner)
    events = as_count("num_events", num_events)
    options = velocity, duration, observers, patience
    return _run(simulation, key, events, events, *options)[0]


@usual_settings()
def observe(
    target: Any,
    init: Any = None,
    key: Any = None,
    sampler: Any = None,
    num_events: int | None = None,
    bound: Any = None,
    *,
    observers: Any,
    duration: Any = None,
    velocity: Any = None,
    centre: Any = None,
    preconditioner: Any = None,
    patience: int = PATIENCE,
) -> Observation:
    """Run the path of `simulate`, but keep only what the observers make of it.

    Memory does not grow with the run. Give `num_events`, `duration` or both.
    """
    simulation = Simulation(target, init, sampler, bound, centre, preconditioner)
    if num_events is None and duration is None:
        raise TypeError("observe needs an end: give num_events, duration or both.")
    events = _MOST_EVENTS if num_events is None else as_count("num_events", num_events)
    options = velocity, duration, observers, patience
    path, time = _run(simulation, key, events, min(events, 32), *options)
    end = simulation.layout.unflatten(path.flat_positions[-1])
    return Observation(path.observed, end, time, path.stats)


def _run(
    simulation: Simulation,
    key: Any,
    events: int,
    rows: int,
    velocity: Any,
    duration: Any,
    observers: Any,
    patience: int,
) -> tuple[Path, Array]:
    """A path of `rows` events, spread over the run, and the run's length in time."""
    key, patience = as_key(key), min(as_count("patience", patience), _MOST_EVENTS - 999)
    if events > _MOST_EVENTS:
        raise ValueError(f"num_events must be below 2**31, not {events}.")
    require_positive_number("duration", duration)
    require_room(
        2 * (rows + 1) * simulation.start.size * simulation.start.dtype.itemsize,
        f"A path of {rows:,} events in {simulation.start.size:,} coordinates",
        "Ask for fewer events, or keep only statistics with pdmp.observe.",
    )
    frame, watching = simulation.frame, Observers(observers, simulation.layout)
    velocity = simulation.flat(velocity, "velocity")
    stride = -(-events // rows) if events < _MOST_EVENTS else 64
    simulation.require_finite_start()
    engine = simulation.engine()

    def whole(key: Array, x: Array, span: Array) -> tuple[Path, Array]:
        chain = simulation.chain(engine, span)
        loop = chain.loop
        reporting.warn_of_unproven_bound(loop.unproven)
        first, second = jax.random.split(key)
        v = None if velocity is None else frame.shrink(velocity)
        particle = loop.start(first, frame.inverse(x), v)

        def recorder(record: Any, leg: Leg) -> Any:
            states = watching.update(record[1], leg, loop.flow, frame)
            return _recorded(record[0], leg, stride), states

        record = _empty(particle, rows), watching.init(particle, loop.flow, frame)
        run = begin(second, particle, span, 1, events)
        run, tally, (skeleton, states) = loop.advance(
            run, Pace(span, ENDLESS, patience), 0, recorder, record
        )
        reached = jnp.arange(rows + 1)[:, None] <= skeleton.events // stride
        reached &= (jnp.arange(rows + 1)[:, None] < rows) | (stride == 1)
        xs = frame.forward(jnp.where(reached, skeleton.x[:-1], run.particle.x))
        vs = frame.stretch(jnp.where(reached, skeleton.v[:-1], run.particle.v))
        # A regular choice could keep to one side of a path that swings to and fro.
        visited = xs[np.random.default_rng(0).permutation(rows + 1)[:33]]
        path = Path(
            xs,
            vs,
            skeleton.durations[:rows],
            chain.stats(run.particle.status, tally, visited),
            placed_flow(loop.flow, frame),
            simulation.layout,
            watching.result(states),
        )
        return path, tally.time

    span = jnp.asarray(np.inf if duration is None else duration, simulation.start.dtype)
    args = key, simulation.start, span
    path, time = Compiled(whole, *args, borrow=True).anywhere(
        *args, guard=without_derivatives, is_long=True
    )
    if not is_traced(path):
        if path.stats.status != 0:
            raise reporting.failure(path.stats.status)
        reporting.warn_of_violations(path.stats)
    return path, time


def _empty(particle: Any, rows: int) -> _Skeleton:
    x, v = (jnp.tile(part, (rows + 2, 1)) for part in (particle.x, particle.v))
    return _Skeleton(
        jnp.int32(0), jnp.zeros((), x.dtype), x, v, jnp.zeros_like(x[:, 0])
    )


def _recorded(skeleton: _Skeleton, leg: Leg, stride: int) -> _Skeleton:
    count, spare = skeleton.events + leg.jumped, len(skeleton.x) - 1
    row = jnp.minimum(lax.div(count, jnp.int32(stride)), spare)
    since = jnp.where(leg.jumped, 0, skeleton.since) + leg.duration

    def written(rows: Array, value: Array, index: Array) -> Array:
        return lax.dynamic_update_index_in_dim(
            rows, value, index, 0, allow_negative_indices=False
        )

    event_row = jnp.where(leg.jumped, row, spare)
    x, v = written(skeleton.x, leg.x, event_row), written(skeleton.v, leg.v, event_row)
    return _Skeleton(count, since, x, v, written(skeleton.durations, since, row))
