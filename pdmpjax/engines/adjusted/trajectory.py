"""One segment of a trajectory, and the random numbers that a transition uses.

A trajectory has a few *legs*, each with budgets of its own. A retry has the same legs
and budgets in smaller steps, and a check runs back on what the proposal left of them.
So every level follows the same path, as closely as its steps allow.
"""

import math
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from pdmpjax.engines.adjusted.correction import Point, Transition
from pdmpjax.engines.adjusted.density import Density
from pdmpjax.engines.adjusted.random_words import as_uniforms, words
from pdmpjax.engines.adjusted.splitting import Drift, Motion, free_drift, zig_zag
from pdmpjax.engines.adjusted.timing import MOST_LEGS, Timing
from pdmpjax.engines.adjusted.walls import billiard_drift
from pdmpjax.process.lanes import select
from pdmpjax.program.compiling.barrier import computed_once
from pdmpjax.targets import Model

# With one step size the chain would keep to a lattice. It varies by this share.
_JITTER = 0.3
# Where the density is flat nothing else turns one coordinate alone. So a transition
# begins by turning those whose budget is below this.
_SMALL_BUDGET = 0.05
# An error this many times any step's cost is a jump or a wall, and no step's fault.
_JUMP_OVER_COST = 8
# Nor are steps this cheap at fault. Their error comes from a wrong gradient.
_FINE_COST = 0.5


class Noise(NamedTuple):
    """One row per leg. A transition takes its other numbers from its first row."""

    budgets: Array
    margins: Array
    jitters: Array
    velocities: Array | None


class Trajectories:
    """Runs segments for one model and preconditioner."""

    def __init__(
        self, model: Model, density: Density, frame: Any, is_lockstep: bool = False
    ) -> None:
        self.density = density
        self._size, self._dtype = model.layout.size, model.start.dtype
        self._has_walls = model.domain is not None
        self._drift: Drift = free_drift
        if model.domain is not None:
            self._drift = billiard_drift(model.domain, frame, is_lockstep)

    def noise(self, key: Array, rows: int) -> tuple[Noise, Array]:
        """The random numbers of so many legs, and the next key. Keys are raw data."""
        shape = 1 + self._has_walls, rows, self._size
        drawn = computed_once(words(key, 2 + 2 * rows + math.prod(shape)))
        uniforms = as_uniforms(drawn[2:], self._dtype)
        budgets, *velocities = uniforms[2 * rows :].reshape(shape)
        noise = Noise(
            -jnp.log(budgets),
            -jnp.log(uniforms[:rows]),
            1 + _JITTER * (2 * uniforms[rows : 2 * rows] - 1),
            2**0.5 * lax.erf_inv(2 * velocities[0] - 1) if velocities else None,
        )
        return noise, drawn[:2]

    def room_for_budgets(self) -> Array:
        """Room for what each leg leaves of its budgets, and a last row for checks."""
        return jnp.zeros((MOST_LEGS + 1, self._size), self._dtype)

    def opened(self, state: Transition, noise: Noise, row: Array) -> Transition:
        """The transition, with its velocity and margin drawn if it is fresh."""
        drawn = jax.tree.map(lambda rows: _row(rows, row), noise)
        v = drawn.velocities
        if v is None:
            v = jnp.where(drawn.budgets < _SMALL_BUDGET, -1, 1) * state.current.v
        start = state.current._replace(v=v, log_acceptance_margin=drawn.margins)
        current, head = (select(state.is_fresh, start, p) for p in state[:2])
        return state._replace(current=current, head=head)

    def segment(
        self,
        state: Transition,
        remaining_budgets: Array,
        noise: Noise,
        row: Array,
        timing: Timing,
    ) -> tuple[Point, Array, Array]:
        """The new head, whether its error could be cured, and the budgets left."""
        piece = partial(self._piece, state, noise, row, timing, timing.steps_per_leg)
        first = Motion.start(state.head.y, state.head.v), remaining_budgets
        end, remaining_budgets = lax.fori_loop(jnp.int32(0), timing.legs, piece, first)
        return *self.closed(state.head, end), remaining_budgets

    def step(
        self,
        state: Transition,
        moving: tuple[Motion, Array],
        noise: Noise,
        timing: Timing,
        taken: Array,
    ) -> tuple[Motion, Array]:
        """One more step of a segment that has `taken` so many, on the first rows."""
        i, within = jnp.divmod(taken, timing.steps_per_leg)
        return self._piece(state, noise, 0 * i, timing, 1, i, moving, within == 0)

    def _piece(
        self,
        state: Transition,
        noise: Noise,
        row: Array,
        timing: Timing,
        steps: Any,
        i: Array,
        moving: tuple[Motion, Array],
        from_its_start: Any = True,
    ) -> tuple[Motion, Array]:
        """So many steps of a segment's piece i, which is a leg or a part of one."""
        (motion, remaining_budgets), checking = moving, state.checking
        step = timing.step_size * _row(noise.jitters, row) / state.refinement
        gradient = partial(self.density.gradient, step_size=step)
        number = state.segments * timing.legs + i
        leg = lax.div(number, state.refinement)
        begins = (lax.rem(number, state.refinement) == 0) & from_its_start
        own = jnp.where(checking, MOST_LEGS, leg)
        kept = _row(remaining_budgets, jnp.where(begins, timing.legs - 1 - leg, own))
        budgets = jnp.where(begins & ~checking, _row(noise.budgets, row + leg), kept)
        motion, left = zig_zag(gradient, self._drift, motion, budgets, step, steps)
        return motion, lax.dynamic_update_index_in_dim(
            remaining_budgets, left, own, 0, allow_negative_indices=False
        )

    def closed(self, head: Point, end: Motion) -> tuple[Point, Array]:
        """The head at a segment's end, and whether its error could be cured."""
        x, potential = self.density.at(end.y)
        error, trapped = (potential - head.potential) - end.work, end.trapped.any()
        cost = jnp.max(end.largest_cost)
        curable = (cost > _FINE_COST) & (jnp.abs(error) < _JUMP_OVER_COST * cost)
        margin = jnp.where(trapped, -jnp.inf, head.log_acceptance_margin - error)
        return Point(end.y, x, end.v, potential, margin), curable | trapped


def _row(rows: Array, i: Array) -> Array:
    return lax.dynamic_index_in_dim(rows, i, 0, False, allow_negative_indices=False)
