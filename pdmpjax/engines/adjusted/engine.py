"""The adjusted engine as an `Engine`: its tuning, its cost and its warnings."""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from pdmpjax.arrays import namespace_of
from pdmpjax.engines.adjusted.density import Density
from pdmpjax.engines.adjusted.lockstep import LockstepLoop
from pdmpjax.engines.adjusted.loop import AdjustedLoop
from pdmpjax.engines.adjusted.timing import MOST_LEGS, timing_for
from pdmpjax.engines.base import Loop, Tuning, Window, spacing_factor
from pdmpjax.engines.costs import Costs
from pdmpjax.preconditioners import Preconditioner
from pdmpjax.samplers import Sampler, ZigZag
from pdmpjax.targets import Model

# The share of first tries that the step size aims to have accepted. A posterior that is
# slow to mix has regions that are much stiffer than the rest, and gets the higher aim.
_ACCEPTANCE, _CAREFUL_ACCEPTANCE = 0.8, 0.88
# The share of them that may end in a wall which was not declared.
_BLOCKED = 0.25
# Near a normal density any step is accepted, but a longer one flips too often.
_LARGEST_STEP = 0.8
_FIRST_STEP = 0.5
# How long a budget lasts, in process time. A short life evens out the variances of a
# normal density, and a long one lets a coordinate ride out noise in its gradient.
_SHORTEST_LIFE, _LONGEST_LIFE = 1.0, 4.0
# Between those, the time between two draws holds so many lives.
_LIVES_PER_DRAW = 6
# A rejection wastes a whole trajectory, so it outlasts its first leg by only so long.
_AFTER_FIRST_LEG, _MOST_STEPS = 3.0, 64
# A draw may cost this many steps, even if that leaves it correlated. Windows that
# still learn the coordinates get fewer, since better coordinates help more than steps.
# Early windows take 96 to 384 steps per draw, aiming at 8e6 operations.
_MOST_STEPS_PER_DRAW, _EARLY_STEPS, _EARLY_WORK = 1024, (96, 384), 8e6
# Those windows make do with this ESS per draw, as do draws of more steps than these.
_MODEST_AIM, _CHEAP_DRAW = 0.35, 32
# Draws this far apart let a well-fitted coordinate forget itself. They may end up
# closer only below this kurtosis, that of exponential tails, since a window seldom sees
# a longer tail's excursions.
_LEAST_SPACING, _LIGHT_TAILS = 5, 6
# A window that changes the step by less than this factor has settled it.
_STEADY_STEP = 1.6


@dataclass(frozen=True)
class AdjustedEngine:
    """Runs Zig-Zag in discrete steps, and corrects their error by the Metropolis rule.

    Attributes:
        platform: the kind of device that the loop is shaped for.
        block: the most legs whose random numbers are drawn together.
        steers_in_float32: whether a model of float64 has its gradient in float32.
    """

    model: Model
    platform: str
    block: int = 128
    steers_in_float32: bool = False

    name = "adjusted"
    sees_density = True

    @property
    def sampler(self) -> Sampler:
        return ZigZag()

    @property
    def settings(self) -> Any:
        return self.platform, self.block, self.steers_in_float32

    def with_model(self, model: Model) -> "AdjustedEngine":
        return replace(self, model=model)

    def initial_tuning(self, frame: Preconditioner) -> Tuning:
        return tuning_for(frame, _FIRST_STEP, 12 * _FIRST_STEP)

    def loop(self, tuning: Tuning, counts_events: bool = False) -> Loop:
        density = Density(
            self.model, tuning.frame, self.platform, self.steers_in_float32
        )
        loop = AdjustedLoop if self.platform == "cpu" else LockstepLoop
        return loop(self.model, density, tuning, self.block)

    def in_target(self, frame: Any, draws: np.ndarray) -> np.ndarray:
        return draws

    def tune(self, tuning: Tuning, window: Window) -> tuple[Tuning, Any]:
        xp, counts = namespace_of(tuning, window), window.counts
        used = timing_for(tuning.settings, tuning.spacing)
        # Smaller steps do not help a trajectory that runs into a wall. Fewer do.
        accepted, blocked = counts["first_tries_accepted"] + 1, counts["blocked"]
        odds = (counts["transitions"] - blocked + 2 - accepted) / accepted
        longest = used.duration * _BLOCKED * counts["transitions"] / (blocked + 1e-3)
        lives, aims = (
            (_SHORTEST_LIFE, _LONGEST_LIFE),
            (_ACCEPTANCE, _CAREFUL_ACCEPTANCE),
        )
        aim = xp.interp(_life(tuning.spacing), xp.asarray(lives), xp.asarray(aims))
        # The odds of a rejection grow with the step's square at first, and then faster.
        change = xp.clip(xp.cbrt((1 / aim - 1) / odds), 0.2, 2)
        step = xp.minimum(used.step_size * change, xp.minimum(_LARGEST_STEP, longest))

        factor = spacing_factor(window, 0.25, 8, _MODEST_AIM)
        cheap = xp.where(window.is_last, _CHEAP_DRAW * step / tuning.spacing, 0)
        factor = xp.maximum(factor, xp.minimum(spacing_factor(window, 0.25, 8), cheap))
        # A window that moved the preconditioner this far says little about the next.
        close = ~xp.asarray(window.moved > 1)
        spacing = tuning.spacing * xp.where(close, factor, xp.minimum(factor, 1))
        most = xp.where(window.is_last, _MOST_STEPS_PER_DRAW, self._most_early_steps)
        steady = xp.abs(xp.log(step / used.step_size)) < math.log(_STEADY_STEP)
        may_crowd = window.is_last & (window.kurtosis < _LIGHT_TAILS)
        least = xp.where(may_crowd, 2 * step, _LEAST_SPACING)
        spacing = xp.minimum(xp.maximum(spacing, least), most * step)
        return tuning_for(tuning.frame, step, spacing, longest), close & steady

    @cached_property
    def _most_early_steps(self) -> float:
        affordable = _EARLY_WORK / Costs.of(self.model, None).step
        return float(np.clip(affordable, *_EARLY_STEPS))


def _life(spacing: Any) -> Any:
    xp = namespace_of(spacing)
    return xp.clip(spacing / _LIVES_PER_DRAW, _SHORTEST_LIFE, _LONGEST_LIFE)


def tuning_for(
    frame: Any, step_size: Any, spacing: Any, longest: Any = math.inf
) -> Tuning:
    """A tuning whose spacing is a whole number of trajectories, none too long."""
    xp = namespace_of(step_size, spacing, longest)
    steps, life = xp.maximum(xp.round(spacing / step_size), 1), _life(spacing)
    longest = xp.minimum(longest, 1.25 * (life + _AFTER_FIRST_LEG))
    most = xp.clip(xp.minimum(xp.round(longest / step_size), steps), 1, _MOST_STEPS)
    per_leg = xp.clip(xp.round(life / step_size), 1, most)
    most_legs = xp.minimum(xp.floor(most / per_leg), MOST_LEGS)
    transitions = xp.ceil(steps / (per_leg * most_legs) - 0.25)
    legs = xp.clip(xp.round(steps / (transitions * per_leg)), 1, most_legs)
    settings = {
        "step_size": step_size,
        "num_steps": legs * per_leg,
        "steps_per_leg": per_leg,
    }
    return Tuning(frame, settings, transitions * legs * per_leg * step_size)
