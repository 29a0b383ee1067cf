"""The adjusted engine's loop for an accelerator, where chains move in lockstep.

There each loop or branch whose condition is on the device costs a trip to the host. So
the nested loops of `AdjustedLoop` are flattened into *stretches* of a fixed length. In
a *tick* every chain takes a few steps of its own segment, and ends that if it is
complete. The steps and the correction are the same, and so is the state between calls.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from pdmpjax.arrays import branchless
from pdmpjax.engines.adjusted import correction
from pdmpjax.engines.adjusted.correction import Transition, Verdict
from pdmpjax.engines.adjusted.loop import AdjustedLoop, empty_tally, placed
from pdmpjax.engines.adjusted.splitting import Motion
from pdmpjax.engines.adjusted.timing import MOST_LEGS, timing_for
from pdmpjax.engines.runs import Pace, Recorder, Run, Tally, status_after_block
from pdmpjax.process.lanes import any_lane, select

# A tick evaluates the potential once. More steps in it would wait longer for its end.
_STEPS_PER_TICK, _TICKS_PER_STRETCH = 4, 8


class _Carry(NamedTuple):
    """A chain between ticks.

    Attributes:
        moving: the running segment's motion, and the remaining budgets.
        steps: how many that segment has taken.
    """

    run: Run
    transition: Transition
    moving: tuple[Motion, Array]
    steps: Array
    tally: Tally
    record: Any


class LockstepLoop(AdjustedLoop):
    """It also counts `steps_in_sequence`: those of the batch, waits included."""

    is_lockstep = True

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
        zero = jnp.zeros((), jnp.int32)

        def is_going(c: _Carry) -> Array:
            """A transition that has begun is finished, whatever else holds."""
            fits = c.tally.num_draws < capacity if capacity else True
            has_time = (pace.blocks < 0) | (
                c.tally.iterations // self.block < pace.blocks
            )
            has_begun = ~c.transition.is_fresh | (c.steps > 0)
            return has_begun | (c.run.active & fits & has_time)

        def tick(c: _Carry, _: None) -> tuple[_Carry, None]:
            unknown = is_going(c) & jnp.isnan(c.transition.current.potential)
            live, begins = is_going(c) & ~unknown, c.steps == 0
            # Each transition has a key of its own, so no chain waits for new numbers.
            noise, following = trajectories.noise(c.run.key, MOST_LEGS)
            opened = trajectories.opened(c.transition, noise, zero)
            state = select(live & begins, opened, c.transition)
            motion = select(
                begins, Motion.start(state.head.y, state.head.v), c.moving[0]
            )

            def step(carry: tuple, _: None) -> tuple[tuple, None]:
                moved, steps = carry
                moves = live & (steps < timing.steps)
                new = trajectories.step(state, moved, noise, timing, steps)
                return (select(moves, new, moved), steps + moves), None

            first = (motion, c.moving[1]), c.steps
            (moved, steps), _ = lax.scan(step, first, length=_STEPS_PER_TICK)
            ends = live & (steps == timing.steps)
            head, curable = trajectories.closed(state.head, moved[0])
            new, verdict = correction.after_segment(state, head, curable)
            new = select(ends, new, state)
            verdict = Verdict(*(ends & flag for flag in verdict))
            run, current = placed(c.run, new.current, head, unknown)
            new = new._replace(current=current)
            run, tally, drew = self._counted(
                run, c.tally, state, head, current, verdict, ends, timing
            )
            run = run._replace(key=jnp.where(verdict.ended, following, run.key))
            record = self._recorded(recorder, c.record, current, drew, spacing)
            return _Carry(
                run, new, moved, jnp.where(ends, 0, steps), tally, record
            ), None

        def stretch(carry: tuple[Array, _Carry]) -> tuple[Array, _Carry]:
            c = lax.scan(tick, carry[1], length=_TICKS_PER_STRETCH)[0]
            p = c.run.particle._replace(point=c.transition.current, row=zero)
            stuck = p.rejections > pace.patience
            status = status_after_block(p.status, p.x, stuck, None, stuck)
            run = c.run._replace(particle=p._replace(status=status))
            return carry[0] + 1, c._replace(run=run)

        # A run from a CPU may have used the first rows of its key's numbers.
        unused = trajectories.noise(run.key, 0)[1]
        point, key = (
            run.particle.point,
            jnp.where(run.particle.row > 0, unused, run.key),
        )
        first = _Carry(
            run._replace(key=key, particle=run.particle._replace(row=zero)),
            correction.at_rest(point),
            (Motion.start(point.y, point.v), trajectories.room_for_budgets()),
            zero,
            empty_tally(point.y, capacity),
            record,
        )
        with branchless():
            stretches, last = lax.while_loop(
                lambda carry: any_lane(is_going(carry[1])), stretch, (zero, first)
            )
        steps = stretches * (_STEPS_PER_TICK * _TICKS_PER_STRETCH)
        tally = self._totalled(last.tally, timing, steps_in_sequence=steps)
        return last.run, tally, last.record
