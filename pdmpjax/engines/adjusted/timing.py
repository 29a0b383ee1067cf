"""How the time between two draws is cut into trajectories, legs and steps."""

from typing import Any, NamedTuple

from pdmpjax.arrays import namespace_of

# The most legs in a segment. Each takes a row of random numbers.
MOST_LEGS = 4


class Timing(NamedTuple):
    """A first try is one segment: so many `legs`, each with budgets of its own."""

    transitions_per_draw: Any
    legs: Any
    steps_per_leg: Any
    step_size: Any

    @property
    def steps(self) -> Any:
        """The steps in a segment."""
        return self.legs * self.steps_per_leg

    @property
    def duration(self) -> Any:
        """The process time that one transition stands for."""
        return self.steps * self.step_size


def timing_for(settings: dict[str, Any], spacing: Any) -> Timing:
    """The timing nearest to the settings that fills `spacing` exactly."""
    xp = namespace_of(settings, spacing)

    def count(ratio: Any, most: int = 2**30) -> Any:
        return xp.clip(xp.round(ratio), 1, most).astype("int32")

    step_size = settings["step_size"]
    transitions = count(spacing / (step_size * settings["num_steps"]))
    duration = spacing / transitions
    legs = count(duration / (step_size * settings["steps_per_leg"]), MOST_LEGS)
    steps_per_leg = count(duration / (step_size * legs))
    return Timing(transitions, legs, steps_per_leg, duration / (legs * steps_per_leg))
