"""The adjusted engine's loop. One iteration is one segment of a trajectory.

Random numbers come by the block. A particle knows its place in the block, so where a
run pauses or ends never changes its course.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from pdmpjax.engines.adjusted import correction
from pdmpjax.engines.adjusted.correction import Point, Transition
from pdmpjax.engines.adjusted.density import Density
from pdmpjax.engines.adjusted.splitting import Drift, Motion, free_drift, zig_zag
from pdmpjax.engines.adjusted.timing import MOST_LEGS, Timing, timing_for
from pdmpjax.engines.adjusted.walls import billiard_drift
from pdmpjax.engines.base import Tuning
from pdmpjax.engines.runs import (
    Leg,
    Pace,
    Recorder,
    Run,
    Tally,
    seeded_key,
    status_after_block,
)
from pdmpjax.process import Flow, LinearFlow, Status
from pdmpjax.process.lanes import any_lane, select
from pdmpjax.targets import Model

# With one step size the chain would keep to a lattice. It varies by this share.
_JITTER = 0.3
# Where the density is flat nothing else turns one coordinate alone. So a transition
# begins by turning those whose budget is below this.
_SMALL_BUDGET = 0.05
# So many rejections in a row are a stall.
_LONG_STAY = 40


class Particle(NamedTuple):
    """A chain's state, perhaps in the middle of a transition.

    Attributes:
        jitter: the transition's factor on the step size.
        row: the next unused row of the block's random numbers.
        transitions: how many have ended since the last draw.
        rejections: how many in a row were rejected.
        diverged: whether the last one diverged, other than at a wall.
    """

    transition: Transition
    jitter: Array
    row: Array
    transitions: Array
    rejections: Array
    diverged: Array
    status: Array

    @property
    def x(self) -> Array:
        return self.transition.current.y

    @property
    def v(self) -> Array:
        return self.transition.current.v


class _Noise(NamedTuple):
    """One row per leg. A transition takes its own numbers from its first row."""

    budgets: Array
    allowances: Array
    jitters: Array
    velocities: Array | None


class AdjustedLoop:
    """Runs one chain. It is a `Loop`, which describes its attributes."""

    flow: Flow = LinearFlow()
    patience_unit = 1
    pauses_at_draws = False
    certified = True
    doubt = ""

    def __init__(self, model: Model, tuning: Tuning, block: int) -> None:
        self._density, self._settings = Density(model, tuning.frame), tuning.settings
        self._size, self._dtype = model.layout.size, model.start.dtype
        centre = tuning.frame.centre
        self._centre = 0 if centre is None else centre
        self._has_walls = model.domain is not None
        self._drift: Drift = free_drift
        if model.domain is not None:
            self._drift = billiard_drift(model.domain, tuning.frame)
        # Enough to draw random numbers in bulk, and few enough to stay in the cache.
        rows = min(block, 2**14 // self._size)
        self.block = self.draws_per_block = max(rows, 3 * MOST_LEGS)

    def start(self, key: Array, x: Array, v: Array | None = None) -> Particle:
        """A particle at `x`, with a random velocity unless one is given."""
        v = jax.random.rademacher(key, x.shape, x.dtype) if v is None else v
        # The first `advance` evaluates the potential, which saves compiling it here.
        unknown, zero = jnp.full((), jnp.nan, x.dtype), jnp.zeros((), jnp.int32)
        transition = correction.at_rest(Point(x, x, v, unknown, unknown))
        return Particle(transition, unknown, zero, zero, zero, zero > 0, zero)

    def resume(self, particle: Particle, x: Array) -> Particle:
        """A particle that stopped on a draw, put at `x`."""
        fresh = self.start(None, x, particle.v)  # type: ignore[arg-type]
        return fresh._replace(status=particle.status)

    def advance(
        self,
        run: Run,
        pace: Pace,
        capacity: int = 0,
        recorder: Recorder | None = None,
        record: Any = (),
    ) -> tuple[Run, Tally, Any]:
        """Run to the end, the last block, or until `capacity` draws might overflow."""
        spacing = jnp.asarray(pace.spacing, self._dtype)
        timing = timing_for(self._settings, spacing)

        def has_room(run: Run, tally: Tally) -> Array:
            fits = tally.num_draws + self.block <= capacity if capacity else True
            return run.active & fits

        def in_block(run: Run) -> Array:
            return run.particle.row + timing.legs <= self.block

        def one_block(carry: tuple) -> tuple:
            count, run, tally, record = carry
            awake = has_room(run, tally)
            following, key = jax.random.split(seeded_key(run.key))
            noise = self._noise(key)

            def is_live(run: Run) -> Array:
                return awake & run.active & in_block(run)

            def one_segment(carry: tuple) -> tuple:
                run, tally, record = carry
                live = is_live(run)
                new, counts, drew = self._iterate(run, noise, timing)
                run, drew = select(live, new, run), drew & live
                tally = _tallied(
                    tally, counts, live, drew, run.particle.transition.current.x
                )
                if recorder:
                    # A draw stands for the time since the last one.
                    x, no = run.particle.x, jnp.zeros((), bool)
                    held = Leg(x, 0 * x, jnp.where(drew, spacing, 0), no, no)
                    record = recorder(record, held)
                return run, tally, record

            run, tally, record = lax.while_loop(
                lambda c: any_lane(is_live(c[0])), one_segment, (run, tally, record)
            )
            p, used_up = run.particle, awake & ~in_block(run)
            stuck = p.rejections > pace.patience
            status = status_after_block(p.status, p.x, stuck, None, awake)
            run = run._replace(
                key=jnp.where(used_up, jax.random.key_data(following), run.key),
                particle=p._replace(row=jnp.where(used_up, 0, p.row), status=status),
            )
            return count + 1, run, tally, record

        run = run._replace(particle=self._evaluated(run.particle))
        _, run, tally, record = lax.while_loop(
            lambda c: (c[0] != pace.blocks) & any_lane(has_room(c[1], c[2])),
            one_block,
            (jnp.int32(0), run, _empty_tally(run.particle.x, capacity), record),
        )
        own = tally.own_counts | {"gradients": tally.iterations * timing.steps}
        time = tally.own_counts["transitions"] * timing.duration
        return run, tally._replace(time=time, own_counts=own), record

    def _evaluated(self, particle: Particle) -> Particle:
        """The particle with its potential, if `start` left that open."""
        current = particle.transition.current
        is_open = jnp.isnan(current.potential)
        x, value = self._density.at(current.y)
        started = correction.at_rest(current._replace(x=x, potential=value))
        outside = is_open & (particle.status == 0) & ~jnp.isfinite(value)
        return particle._replace(
            transition=select(is_open, started, particle.transition),
            status=jnp.where(outside, Status.OUTSIDE_SUPPORT.value, particle.status),
        )

    def _noise(self, key: Array) -> _Noise:
        uniform_key, normal_key = jax.random.split(key)
        tiny, rows = jnp.finfo(self._dtype).eps / 4, self.block
        uniforms = jax.random.uniform(
            uniform_key, (rows * (self._size + 2),), self._dtype, minval=tiny
        )
        velocities = None
        if self._has_walls:
            velocities = jax.random.normal(normal_key, (rows, self._size), self._dtype)
        return _Noise(
            -jnp.log(uniforms[2 * rows :]).reshape(rows, self._size),
            -jnp.log(uniforms[:rows]),
            1 + _JITTER * (2 * uniforms[rows : 2 * rows] - 1),
            velocities,
        )

    def _opened(self, p: Particle, noise: _Noise) -> tuple[Transition, Array]:
        """The transition and its jitter, with new random numbers if it is fresh."""
        drawn, state = _row(noise, p.row), p.transition
        v = drawn.velocities
        if v is None:
            v = jnp.where(drawn.budgets < _SMALL_BUDGET, -p.v, p.v)

        def renewed(point: Point) -> Point:
            new = point._replace(v=v, allowance=drawn.allowances)
            return select(state.is_fresh, new, point)

        opened = state._replace(
            current=renewed(state.current), head=renewed(state.head)
        )
        return opened, jnp.where(state.is_fresh, drawn.jitters, p.jitter)

    def _segment(
        self, head: Point, budgets: Array, row: Array, step: Array, timing: Timing
    ) -> Point:
        """Where one segment leads. Each of its legs has new budgets."""

        def leg(i: Array, motion: Motion) -> Motion:
            gradient, drawn = self._density.gradient, _row(budgets, row + i)
            return zig_zag(
                gradient, self._drift, motion, drawn, step, timing.steps_per_leg
            )

        end = lax.fori_loop(
            jnp.int32(0), timing.legs, leg, Motion.start(head.y, head.v)
        )
        x, potential = self._density.at(end.y)
        error = jnp.where(
            end.trapped.any(), jnp.inf, (potential - head.potential) - end.work
        )
        return Point(end.y, x, end.v, potential, head.allowance - error)

    def _iterate(
        self, run: Run, noise: _Noise, timing: Timing
    ) -> tuple[Run, dict[str, Array], Array]:
        """The run after one segment, what to count, and whether it made a draw."""
        p = run.particle
        state, jitter = self._opened(p, noise)
        divisor = (correction.STEP_DIVISOR**state.level).astype(self._dtype)
        step = timing.step_size * jitter / divisor
        head = self._segment(state.head, noise.budgets, p.row, step, timing)
        following, verdict = correction.after_segment(state, head)

        rejected = verdict.ended & ~verdict.accepted
        rejections = jnp.where(verdict.accepted, 0, p.rejections + rejected)
        diverged = verdict.diverged & jnp.isfinite(head.potential)
        # A rejection reverses the velocity, so two in a row found no way out at all.
        stalled = (diverged & p.diverged) | (rejected & (rejections > _LONG_STAY))
        transitions = p.transitions + verdict.ended
        drew = transitions >= timing.transitions_per_draw
        particle = Particle(
            following,
            jitter,
            p.row + timing.legs,
            jnp.where(drew, 0, transitions),
            rejections,
            jnp.where(verdict.ended, diverged, p.diverged),
            p.status,
        )
        run = run._replace(
            particle=particle,
            draws_left=run.draws_left - (drew & (run.draws_left > 0)),
            events_left=run.events_left - (verdict.accepted & (run.events_left > 0)),
        )
        counts = {
            "events": verdict.accepted,
            "transitions": verdict.ended,
            "first_tries_accepted": verdict.accepted & state.is_fresh,
            "overflows": head.potential == -jnp.inf,
            "stalls": stalled,
            "stall_offsets": jnp.where(stalled, following.current.x - self._centre, 0),
        }
        return run, counts, drew


def _empty_tally(y: Array, capacity: int) -> Tally:
    zero = jnp.zeros((), jnp.int32)
    names = "transitions", "first_tries_accepted", "overflows", "stalls"
    own = dict.fromkeys(names, zero) | {"stall_offsets": jnp.zeros_like(y)}
    draws = jnp.zeros((capacity + bool(capacity), *y.shape), y.dtype)
    return Tally(zero, zero, zero, jnp.zeros((), y.dtype), zero, draws, own)


def _tallied(
    tally: Tally, counts: dict[str, Array], live: Array, drew: Array, x: Array
) -> Tally:
    draws = tally.draws
    if len(draws):
        # The row is written over until a draw moves on from it.
        draws = lax.dynamic_update_index_in_dim(
            draws, x, tally.num_draws, 0, allow_negative_indices=False
        )
    return tally._replace(
        events=tally.events + (live & counts["events"]),
        iterations=tally.iterations + live,
        num_draws=tally.num_draws + drew,
        draws=draws,
        own_counts={
            name: jnp.where(live, total + counts[name], total)
            for name, total in tally.own_counts.items()
        },
    )


def _row(rows: Any, i: Array) -> Any:
    return jax.tree.map(
        lambda a: lax.dynamic_index_in_dim(
            a, i, 0, False, allow_negative_indices=False
        ),
        rows,
    )
