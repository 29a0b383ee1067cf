"""The Bouncy Particle Sampler (Bouchard-Côté, Vollmer and Doucet 2018)."""

import math
from dataclasses import dataclass
from typing import Any, Literal

from jax import Array

from pdmpjax.arguments import require_positive
from pdmpjax.process import Clock, LinearFlow, Part, Process
from pdmpjax.samplers.base import (
    Sampler,
    reflected,
    refreshment,
    standard_normal,
    unit,
    walls,
)
from pdmpjax.targets import Potential, Slope


@dataclass(frozen=True)
class BouncyParticle(Sampler):
    """Straight lines that reflect off the potential's contours.

    Args:
        refresh_rate: how often the velocity is drawn anew. Without refreshment the
            process may miss part of the space. By default warm-up tunes it.
        velocity: "gaussian" for standard normal velocities, "sphere" for unit speed.
    """

    refresh_rate: Any = None
    velocity: Literal["gaussian", "sphere"] = "gaussian"

    def __post_init__(self) -> None:
        require_positive("refresh_rate", self.refresh_rate, or_zero=True)
        if self.velocity not in ("gaussian", "sphere"):
            raise ValueError(
                f'velocity must be "gaussian" or "sphere", not {self.velocity!r}.'
            )

    def process(self, potential: Potential) -> Process:
        def velocity(key: Array, x: Array) -> Array:
            v = standard_normal(key, x)
            return unit(v) if self.velocity == "sphere" else v

        def bounce(key: Array, x: Array, v: Array) -> tuple[Array, Array]:
            return x, reflected(v, potential.gradient(x))

        clocks: list[Part] = [
            Clock(Slope(potential), bounce),
            *refreshment(self.refresh_rate, velocity),
            *walls(potential, LinearFlow(), reflected),
        ]
        return Process(clocks, velocity)

    def time_scale(self, dimension: int) -> float:
        return 4.0 * (math.sqrt(dimension) if self.velocity == "sphere" else 1)

    def tunable_settings(self, dimension: int, restricted: bool) -> dict[str, float]:
        return {"refresh_rate": 4 / self.time_scale(dimension)}
