"""The event loop. It repeats one iteration, and draws random numbers by the block.

A run can pause between blocks, and where it pauses does not change its course.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from pdmpjax.arrays import branchless
from pdmpjax.engines.runs import (
    Leg,
    Pace,
    Recorder,
    Run,
    Tally,
    seeded_key,
    status_after_block,
)
from pdmpjax.engines.thinning.iteration import Noise, Particle, Thinning
from pdmpjax.process.lanes import any_lane, select
from pdmpjax.process.parts import Process
from pdmpjax.program import trace
from pdmpjax.program.compiling.barrier import with_gathers_stored
from pdmpjax.program.rewrites.cpu import CPU_REWRITES

# The iterations of a block on an accelerator, all of which every chain sits through.
_STRETCH = 32


class EventLoop:
    """Runs a process whose clocks all have bounds, at positions shaped like `x`.

    It is a `Loop`, which describes its attributes.
    """

    patience_unit = 1
    pauses_at_draws = False

    def __init__(self, process: Process, x: Array, platform: str, block: int) -> None:
        self._is_lockstep = platform != "cpu"
        block = min(block, _STRETCH) if self._is_lockstep else block
        self._thinning = Thinning(process, x)
        self.flow = process.flow
        # Enough to draw random numbers in bulk, and few enough to stay in the cache.
        self.block = max(4, min(block, 2**15 // x.size))
        self.draws_per_block = self.block
        limiters = self._thinning.limiters
        self.certified = all(limiter.certified for limiter in limiters)
        self.unproven = next(filter(None, (b.unproven for b in limiters)), None)

    def start(self, key: Array, x: Array, v: Array | None = None) -> Particle:
        """A particle at `x`, with a random velocity unless one is given."""
        return self._thinning.start(key, x, v)

    def resume(self, particle: Particle, x: Array) -> Particle:
        """A particle that stopped on a draw, put at `x`, where no bound is known."""
        watches = tuple(
            watch._replace(
                ceiling=jnp.full_like(watch.ceiling, jnp.inf), memory=b.memory
            )
            for watch, b in zip(particle.watches, self._thinning.limiters, strict=True)
        )
        return particle._replace(x=x, watches=watches)

    def advance(
        self,
        run: Run,
        pace: Pace,
        capacity: int = 0,
        recorder: Recorder | None = None,
        record: Any = (),
    ) -> tuple[Run, Tally, Any]:
        """Run to the end, the last block, or until `capacity` draws might overflow."""
        shape = self._thinning, self._is_lockstep, self.block
        with branchless(self._is_lockstep):
            return _advance(*shape, run, pace, capacity, recorder, record)


def _advance(
    thinning: Thinning,
    is_lockstep: bool,
    block: int,
    run: Run,
    pace: Pace,
    capacity: int,
    recorder: Recorder | None,
    record: Any,
) -> tuple[Run, Tally, Any]:
    x = run.particle.x
    spacing = jnp.asarray(pace.spacing, x.dtype)
    keys = jax.eval_shape(
        lambda key: jax.random.split(seeded_key(key), block + 1), run.key
    )
    draw_noise = trace(thinning.noise, keys, run.particle)
    one_noise = jax.eval_shape(lambda k: _row(draw_noise(k, run.particle), 0), keys)
    # Folding takes all that depends on the data alone out of the loop.
    arguments = run.particle, one_noise, spacing, True
    rewrites = None if is_lockstep else CPU_REWRITES
    folded = trace(thinning.iterate, *arguments, rewrites=rewrites).folded()
    iterate = with_gathers_stored(folded)

    def has_room(run: Run, tally: Tally) -> Array:
        return run.active & (tally.num_draws + block <= capacity if capacity else True)

    def one_block(carry: tuple) -> tuple:
        count, run, tally, record = carry
        awake = has_room(run, tally)
        keys = jax.random.split(seeded_key(run.key), block + 2)
        noise = draw_noise(keys[1:], run.particle)

        def one_iteration(carry: tuple) -> tuple:
            i, run, tally, record = carry
            live = awake & run.active
            new, leg, drew = _step(iterate, run, _row(noise, i), spacing, live)
            draw = thinning.process.flow(leg.x, leg.v, run.until_draw)[0]
            tally = _tallied(tally, leg, live).with_draw(draw, drew)
            return i + 1, new, tally, recorder(record, leg) if recorder else record

        def goes_on(carry: tuple) -> Array:
            return (carry[0] < block) & any_lane(awake & carry[1].active)

        carry = jnp.int32(0), run, tally, record
        if is_lockstep:
            carry = lax.fori_loop(0, block, lambda _, c: one_iteration(c), carry)
        else:
            carry = lax.while_loop(goes_on, one_iteration, carry)
        _, run, tally, record = carry
        particle = _checked(thinning, run, pace, awake)
        key = jnp.where(awake, jax.random.key_data(keys[0]), run.key)
        return count + 1, run._replace(key=key, particle=particle), tally, record

    zero = jnp.int32(0)
    draws = jnp.zeros((capacity + bool(capacity), *x.shape), x.dtype)
    tally = Tally(zero, zero, zero, jnp.zeros((), x.dtype), zero, draws)
    return lax.while_loop(
        lambda c: (c[0] != pace.blocks) & any_lane(has_room(c[1], c[2])),
        one_block,
        (zero, run, tally.with_room_for_marks(), record),
    )[1:]


def _row(noise: Noise, i: Any) -> Noise:
    return jax.tree.map(
        lambda a: lax.dynamic_index_in_dim(
            a, i, 0, False, allow_negative_indices=False
        ),
        noise,
    )


def _step(
    iterate: Callable[..., Any], run: Run, noise: Noise, spacing: Array, live: Array
) -> tuple[Run, Leg, Array]:
    """One iteration, which passes at most one draw and stops on the last."""
    limit = run.until_draw + jnp.where(run.draws_left == 1, 0, spacing)
    particle, leg = iterate(run.particle, noise, limit, run.events_left == 1)
    duration = jnp.where(live, leg.duration, 0)
    leg = Leg(leg.x, leg.v, duration, live & leg.jumped, live & leg.violated)
    drew = live & (duration >= run.until_draw) & (particle.status == 0)
    until_draw = run.until_draw - duration + jnp.where(drew, spacing, 0)
    progressed = drew | (leg.jumped & (run.events_left > 0))
    new = Run(
        run.key,
        select(live, particle, run.particle),
        jnp.maximum(until_draw, 0),
        run.draws_left - (drew & (run.draws_left > 0)),
        run.events_left - (leg.jumped & (run.events_left > 0)),
        jnp.where(progressed, 0, run.idle + live),
    )
    return new, leg, drew


def _tallied(tally: Tally, leg: Leg, live: Array) -> Tally:
    return tally._replace(
        events=tally.events + leg.jumped,
        iterations=tally.iterations + live,
        violations=tally.violations + leg.violated,
        time=tally.time + leg.duration,
    )


def _checked(thinning: Thinning, run: Run, pace: Pace, awake: Array) -> Particle:
    particle, process = run.particle, thinning.process
    valid = None if process.vigilant else process.valid
    stuck = run.idle > pace.patience
    status = status_after_block(particle.status, particle.x, stuck, valid, awake)
    return particle._replace(status=jnp.where(awake, status, particle.status))
