"""The Coordinate Sampler (Wu and Robert 2020)."""

from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from pdmpjax.arguments import require_positive
from pdmpjax.process import Clock, LinearFlow, Part, Process
from pdmpjax.samplers.base import Sampler, refreshment, walls
from pdmpjax.targets import Potential, Slope


@dataclass(frozen=True)
class CoordinateSampler(Sampler):
    """One coordinate moves at a time. An event picks the next by its steepness.

    Args:
        refresh_rate: how often the coordinate and its direction are drawn uniformly.
    """

    refresh_rate: Any = None

    def __post_init__(self) -> None:
        require_positive("refresh_rate", self.refresh_rate, or_zero=True)

    def process(self, potential: Potential) -> Process:
        d = potential.dimension

        def velocity(key: Array, x: Array) -> Array:
            choice = jax.random.randint(key, (), 0, 2 * d)
            sign = jnp.where(choice < d, 1, -1)
            return jnp.where(jnp.arange(d) == choice % d, sign, 0).astype(x.dtype)

        def noise(key: Array) -> Array:
            return jax.random.exponential(key, (d,), potential.dtype)

        def turn(waits: Array, x: Array, v: Array) -> tuple[Array, Array]:
            gradient = potential.gradient(x)
            chosen = jnp.arange(d) == jnp.argmax(jnp.abs(gradient) / waits)
            return x, jnp.where(chosen, -jnp.sign(gradient), 0)

        clocks: list[Part] = [
            Clock(Slope(potential), turn, noise=noise),
            *refreshment(self.refresh_rate, velocity),
            *walls(potential, LinearFlow(), lambda v, normal: -v),
        ]
        return Process(clocks, velocity)

    def time_scale(self, dimension: int) -> float:
        return 3.0 * dimension

    def tunable_settings(self, dimension: int, restricted: bool) -> dict[str, float]:
        return {"refresh_rate": 0.3 if restricted else 0.05}
