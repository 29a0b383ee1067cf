"""The Boomerang sampler (Bierkens, Grazzi, Kamatani and Roberts 2020)."""

from dataclasses import dataclass
from typing import Any

from jax import Array

from pdmpjax.arguments import require_positive
from pdmpjax.process import Clock, EllipticalFlow, Part, Process, Timer
from pdmpjax.samplers.base import Sampler, reflected, standard_normal, walls
from pdmpjax.targets import Potential, ResidualSlope


@dataclass(frozen=True)
class Boomerang(Sampler):
    """Ellipses around a Gaussian. Only the target's departure from it causes bounces.

    The Gaussian is that of the preconditioner: warm-up fits it, and in `simulate` it is
    the standard normal unless one is given.

    Args:
        refresh_rate: how often the velocity is drawn anew. The waits vary by half their
            mean at most, which mixes faster than exponential waits do. By default
            warm-up tunes it.
    """

    refresh_rate: Any = None

    def __post_init__(self) -> None:
        require_positive("refresh_rate", self.refresh_rate)

    def process(self, potential: Potential) -> Process:
        def bounce(key: Array, x: Array, v: Array) -> tuple[Array, Array]:
            return x, reflected(v, potential.gradient(x) - x)

        def refresh(key: Array, x: Array, v: Array) -> tuple[Array, Array]:
            return x, standard_normal(key, x)

        clocks: list[Part] = [
            Clock(ResidualSlope(potential), bounce, rare=True),
            Timer(lambda u: (0.5 + u) / self.refresh_rate, refresh),
            *walls(potential, EllipticalFlow(), reflected),
        ]
        return Process(clocks, standard_normal, EllipticalFlow())

    def time_scale(self, dimension: int) -> float:
        return 2.0

    def tunable_settings(self, dimension: int, restricted: bool) -> dict[str, float]:
        return {"refresh_rate": 0.55}
