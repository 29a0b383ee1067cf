"""The adjusted engine with discrete unknowns as an `Engine`, and how it is tuned."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from pdmpjax.engines.adjusted.engine import AdjustedEngine, tuning_for
from pdmpjax.engines.base import Loop, Tuning, Window
from pdmpjax.engines.discrete.loop import GibbsLoop
from pdmpjax.samplers import Sampler
from pdmpjax.targets import Model
from pdmpjax.targets.integers import Support

# The share of an integer's Metropolis steps that should be accepted.
_ACCEPTANCE = 0.35
# Smaller steps are all rounded up to one.
_LEAST_STEP = 0.5
# A trajectory takes so many steps, or about as long as a sweep if that is longer.
_FEWEST_STEPS, _EVALUATIONS_PER_STEP = 4, 4
# A draw may cost so many steps, sweeps included, even if that leaves it correlated.
_MOST_STEPS_PER_DRAW = 256


@dataclass(frozen=True)
class GibbsEngine:
    """Its model is the joint one, and its frame is a `BesideIntegers`."""

    plain: AdjustedEngine
    integers: tuple[tuple[str, Support], ...]

    name = "adjusted"
    sees_density = True

    @property
    def model(self) -> Model:
        return self.plain.model

    @property
    def sampler(self) -> Sampler:
        return self.plain.sampler

    @property
    def settings(self) -> Any:
        supports = tuple((name, *support) for name, support in self.integers)
        return "integers", self.plain.platform, supports

    def with_model(self, model: Model) -> "GibbsEngine":
        return replace(self, plain=self.plain.with_model(model))

    def initial_tuning(self, frame: Any) -> Tuning:
        tuning = self.plain.initial_tuning(frame)
        steps = np.delete(frame.spreads, frame.reals)
        return tuning._replace(settings=tuning.settings | {"integer_steps": steps})

    def loop(self, tuning: Tuning, counts_events: bool = False) -> Loop:
        return GibbsLoop(self.model, dict(self.integers), tuning, self.plain.platform)

    def in_target(self, frame: Any, draws: np.ndarray) -> np.ndarray:
        return draws

    def tune(self, tuning: Tuning, window: Window) -> tuple[Tuning, Any]:
        counts, rounds = window.counts, window.counts["transitions"]
        if not len(tuning.frame.reals):
            counts = counts | {"first_tries_accepted": rounds}  # type: ignore[operator]
        new, settled = self.plain.tune(tuning, window._replace(counts=counts))
        new = _in_rounds(new, counts["evaluations"] / rounds)
        # Steps that are far too long are accepted in proportion to one over the length.
        accepted = (counts["integer_moves"] + 1) / (rounds + 2)
        change = np.tan(np.pi / 2 * accepted) / np.tan(np.pi / 2 * _ACCEPTANCE)
        steps = tuning.settings["integer_steps"] * np.clip(change, 0.01, 10)
        # An enumerated integer has no use for its step, which then must not run off.
        widest = 10 * np.delete(tuning.frame.spreads, tuning.frame.reals)
        steps = np.clip(steps, _LEAST_STEP, widest)
        return new._replace(settings=new.settings | {"integer_steps": steps}), settled


def _in_rounds(tuning: Tuning, evaluations: float) -> Tuning:
    """The spacing cut into short trajectories, given the evaluations of a sweep.

    The reals soon forget themselves given the integers, and then gain only by a sweep.
    """
    step, sweep = tuning.settings["step_size"], evaluations / _EVALUATIONS_PER_STEP
    steps = min(max(_FEWEST_STEPS, round(sweep)), tuning.settings["num_steps"])
    rounds = max(1, _MOST_STEPS_PER_DRAW // (steps + sweep))
    return tuning_for(
        tuning.frame, step, min(tuning.spacing, rounds * steps * step), steps * step
    )
