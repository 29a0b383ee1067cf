"""The adjusted engine's loop. One iteration is one segment of a trajectory.

Random numbers come by the block. A particle knows its place in the block, so where a
run pauses or ends never changes its course.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from pdmpjax.arrays import branchless
from pdmpjax.engines.adjusted import correction
from pdmpjax.engines.adjusted.correction import Point, Transition, Verdict
from pdmpjax.engines.adjusted.density import Density
from pdmpjax.engines.adjusted.random_words import words
from pdmpjax.engines.adjusted.timing import MOST_LEGS, Timing, timing_for
from pdmpjax.engines.adjusted.trajectory import Trajectories
from pdmpjax.engines.base import Tuning
from pdmpjax.engines.runs import (
    Leg,
    Pace,
    Recorder,
    Run,
    Tally,
    status_after_block,
)
from pdmpjax.process import Flow, LinearFlow, Status
from pdmpjax.process.bounding import Unproven
from pdmpjax.process.lanes import any_lane, select
from pdmpjax.targets import Model

# A transition stalls if it needs a retry this deep, or after so many rejections.
_DEEP_LEVEL, _LONG_STAY = 3, 40
_COUNTS = "transitions", "first_tries_accepted", "blocked", "overflows", "stalls"


class Particle(NamedTuple):
    """A chain's state between transitions.

    Attributes:
        row: the next unused row of the block's random numbers.
        transitions: how many have ended since the last draw.
        rejections: how many in a row were rejected.
    """

    point: Point
    row: Array
    transitions: Array
    rejections: Array
    status: Array

    @property
    def x(self) -> Array:
        return self.point.y

    @property
    def v(self) -> Array:
        return self.point.v


class AdjustedLoop:
    """Runs one chain. It is a `Loop`, which describes its attributes."""

    flow: Flow = LinearFlow()
    patience_unit = 1
    pauses_at_draws = False
    certified = True
    unproven: Unproven | None = None
    is_lockstep = False

    def __init__(
        self, model: Model, density: Density, tuning: Tuning, block: int
    ) -> None:
        self._trajectories = Trajectories(
            model, density, tuning.frame, self.is_lockstep
        )
        self._settings = tuning.settings
        with branchless(self.is_lockstep):
            centre = tuning.frame.centre
        self._centre = 0 if centre is None else centre
        # Enough to draw random numbers in bulk, and few enough to stay in the cache.
        rows = min(block, 2**14 // model.layout.size)
        self.block = self.draws_per_block = max(rows, 3 * MOST_LEGS)

    def start(self, key: Array, x: Array, v: Array | None = None) -> Particle:
        """A particle at `x`, with a random velocity unless one is given."""
        return first_particle(key, x, v)

    def resume(self, particle: Particle, x: Array) -> Particle:
        """A particle that stopped on a draw, put at `x`."""
        point = _unevaluated(x, particle.v)
        return particle._replace(point=point, row=jnp.zeros_like(particle.row))

    def advance(
        self,
        run: Run,
        pace: Pace,
        capacity: int = 0,
        recorder: Recorder | None = None,
        record: Any = (),
    ) -> tuple[Run, Tally, Any]:
        """Run to the end, the last block, or until `capacity` draws might overflow."""
        # By default a GPU rounds the preconditioner's products far too coarsely.
        with jax.default_matmul_precision("highest"):
            return self._advanced(run, pace, capacity, recorder, record)

    def _advanced(
        self,
        run: Run,
        pace: Pace,
        capacity: int,
        recorder: Recorder | None,
        record: Any,
    ) -> tuple[Run, Tally, Any]:
        spacing = jnp.asarray(pace.spacing, run.particle.x.dtype)
        timing, trajectories = timing_for(self._settings, spacing), self._trajectories

        def has_room(run: Run, tally: Tally) -> Array:
            fits = tally.num_draws + self.block <= capacity if capacity else True
            return run.active & fits

        def in_block(run: Run) -> Array:
            return run.particle.row + timing.legs <= self.block

        def one_block(carry: tuple) -> tuple:
            count, run, tally, record = carry
            awake = has_room(run, tally)
            noise, following = trajectories.noise(run.key, self.block)

            def is_live(run: Run) -> Array:
                """It stays so until the transition ends."""
                return awake & run.active & in_block(run)

            def one_segment(carry: tuple) -> tuple:
                run, old, remaining_budgets, tally, record = carry
                # A segment of no length finds the potential of a newly placed particle.
                # Elsewhere that would compile the model once more.
                unknown = is_live(run) & jnp.isnan(old.current.potential)
                placing, row = any_lane(unknown), run.particle.row
                live = is_live(run) & ~placing
                used = timing._replace(legs=jnp.where(placing, 0, timing.legs))
                state = trajectories.opened(old, noise, row)
                head, curable, remaining_budgets = trajectories.segment(
                    state, remaining_budgets, noise, row, used
                )
                new, verdict = correction.after_segment(state, head, curable & ~placing)
                run, resting = placed(run, old.current, head, unknown)
                new = new._replace(current=select(live, new.current, resting))
                verdict = Verdict(*(live & flag for flag in verdict))
                run, tally, drew = self._counted(
                    run, tally, state, head, new.current, verdict, live, timing
                )
                record = self._recorded(recorder, record, new.current, drew, spacing)
                return run, new, remaining_budgets, tally, record

            scratch = (
                correction.at_rest(run.particle.point),
                trajectories.room_for_budgets(),
            )
            run, state, _, tally, record = lax.while_loop(
                lambda c: any_lane(is_live(c[0])),
                one_segment,
                (run, *scratch, tally, record),
            )
            p, used_up = (
                run.particle._replace(point=state.current),
                awake & ~in_block(run),
            )
            stuck = p.rejections > pace.patience
            status = status_after_block(p.status, p.x, stuck, None, awake)
            run = run._replace(
                key=jnp.where(used_up, following, run.key),
                particle=p._replace(row=jnp.where(used_up, 0, p.row), status=status),
            )
            return count + 1, run, tally, record

        _, run, tally, record = lax.while_loop(
            lambda c: (c[0] != pace.blocks) & any_lane(has_room(c[1], c[2])),
            one_block,
            (jnp.int32(0), run, empty_tally(run.particle.x, capacity), record),
        )
        return run, self._totalled(tally, timing), record

    def _counted(
        self,
        run: Run,
        tally: Tally,
        state: Transition,
        head: Point,
        current: Point,
        verdict: Verdict,
        live: Array,
        timing: Timing,
    ) -> tuple[Run, Tally, Array]:
        """The run and its tally after a segment, and whether that has made a draw."""
        run, drew = _counted_down(run, verdict, timing)
        tally = self._tallied(tally, state, head, verdict, run.particle, live)
        return run, tally.with_draw(current.x, drew), drew

    @staticmethod
    def _recorded(
        recorder: Recorder | None,
        record: Any,
        point: Point,
        drew: Array,
        spacing: Array,
    ) -> Any:
        """A draw stands for the time since the last one."""
        no = jnp.zeros((), bool)
        held = Leg(point.y, 0 * point.y, jnp.where(drew, spacing, 0), no, no)
        return recorder(record, held) if recorder else record

    @staticmethod
    def _totalled(tally: Tally, timing: Timing, **more: Array) -> Tally:
        own = tally.own_counts | {"gradients": tally.iterations * timing.steps} | more
        return tally._replace(time=own["transitions"] * timing.duration, own_counts=own)

    def _tallied(
        self,
        tally: Tally,
        state: Transition,
        head: Point,
        verdict: Verdict,
        particle: Particle,
        live: Array,
    ) -> Tally:
        at_wall = ~(head.potential < jnp.inf)
        long_stay = verdict.ended & ~at_wall & (particle.rejections > _LONG_STAY)
        deep = live & (state.level == _DEEP_LEVEL) & (state.segments == 0)
        stalled = (deep & ~state.checking) | long_stay
        counts = {
            "transitions": verdict.ended,
            "first_tries_accepted": verdict.accepted & state.is_fresh,
            "blocked": live & state.is_fresh & at_wall,
            "overflows": live & (head.potential == -jnp.inf),
            "stalls": stalled,
            "stall_offsets": jnp.where(stalled, state.head.x - self._centre, 0),
        }
        return tally._replace(
            events=tally.events + verdict.accepted,
            iterations=tally.iterations + live,
            own_counts=jax.tree.map(jnp.add, tally.own_counts, counts),
        )


def first_particle(key: Array, x: Array, v: Array | None = None) -> Particle:
    if v is None:
        bits = words(jax.random.key_data(key)[-2:], x.size) & 1
        v = 2 * bits.astype(x.dtype) - 1
    zero = jnp.zeros((), jnp.int32)
    return Particle(_unevaluated(x, v), zero, zero, zero, zero)


def _unevaluated(y: Array, v: Array) -> Point:
    """The first `advance` evaluates the potential, which saves compiling it here."""
    unknown = jnp.full((), jnp.nan, y.dtype)
    return Point(y, y, v, unknown, jnp.zeros_like(unknown))


def placed(run: Run, point: Point, found: Point, unknown: Array) -> tuple[Run, Point]:
    """The run and its point, with the potential that was found if it was unknown."""
    outside = unknown & ~jnp.isfinite(found.potential)
    status = jnp.where(outside, Status.OUTSIDE_SUPPORT.value, run.particle.status)
    known = point._replace(x=found.x, potential=found.potential)
    run = run._replace(particle=run.particle._replace(status=status))
    return run, select(unknown, known, point)


def _counted_down(run: Run, verdict: Verdict, timing: Timing) -> tuple[Run, Array]:
    """The run's counters after a segment, and whether that has made a draw."""
    p = run.particle
    transitions = p.transitions + verdict.ended
    drew = verdict.ended & (transitions >= timing.transitions_per_draw)
    particle = p._replace(
        row=p.row + jnp.where(verdict.ended, timing.legs, 0),
        transitions=jnp.where(drew, 0, transitions),
        rejections=jnp.where(verdict.accepted, 0, p.rejections + verdict.ended),
    )
    run = run._replace(
        particle=particle,
        draws_left=run.draws_left - (drew & (run.draws_left > 0)),
        events_left=run.events_left - (verdict.accepted & (run.events_left > 0)),
    )
    return run, drew


def empty_tally(y: Array, capacity: int) -> Tally:
    zero = jnp.zeros((), jnp.int32)
    own = dict.fromkeys(_COUNTS, zero) | {"stall_offsets": jnp.zeros_like(y)}
    draws = jnp.zeros((capacity + bool(capacity), *y.shape), y.dtype)
    tally = Tally(zero, zero, zero, jnp.zeros((), y.dtype), zero, draws, own)
    return tally.with_room_for_marks()
