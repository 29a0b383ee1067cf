"""The Zig-Zag sampler (Bierkens, Fearnhead and Roberts 2019)."""

from dataclasses import dataclass
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
from jax import Array

from pdmpjax.arguments import require_positive
from pdmpjax.process import Bound, Clock, Flow, LinearFlow, Part, Process, Timer
from pdmpjax.samplers.base import Sampler, walls
from pdmpjax.targets import Partials, Potential


def flip(key: Array, x: Array, v: Array, index: Array) -> tuple[Array, Array]:
    """Reverse one coordinate."""
    return x, jnp.where(jnp.arange(len(v)) == index, -v, v)


def flip_against(v: Array, normal: Array) -> Array:
    """Reverse every coordinate that a wall with this normal depends on."""
    return jnp.where(normal != 0, -v, v)


@dataclass(frozen=True)
class ZigZag(Sampler):
    """Each coordinate moves at a fixed speed, and turns when the potential rises.

    Args:
        speeds: a number, or a pytree like the position. Under a preconditioner they
            apply to the preconditioned coordinates.
        excess_rate: each coordinate also turns at this constant rate. By default that
            is zero, except within limits, where a flat density needs it to mix.
    """

    speeds: Any = 1.0
    excess_rate: Any = None

    flow: ClassVar[Flow] = LinearFlow()

    def __post_init__(self) -> None:
        require_positive("speeds", self.speeds)
        require_positive("excess_rate", self.excess_rate, or_zero=True)

    @property
    def has_adjusted_form(self) -> bool:
        unit_speed = isinstance(self.speeds, int | float) and self.speeds == 1
        return type(self) is ZigZag and unit_speed and self.excess_rate is None

    def process(self, potential: Potential) -> Process:
        speeds = potential.per_coordinate(self.speeds, "speeds")

        def velocity(key: Array, x: Array) -> Array:
            return speeds * jax.random.rademacher(key, x.shape, x.dtype)

        clocks: list[Part] = [
            self._clock(potential),
            *self._excess(potential),
            *walls(potential, self.flow, flip_against),
        ]
        return Process(clocks, velocity, self.flow)

    def keeps_axes(self, bound: Bound) -> bool:
        return bound.needs_axes

    def _clock(self, potential: Potential) -> Clock:
        return Clock(Partials(potential), flip)

    def _excess(self, potential: Potential) -> list[Timer]:
        if self.excess_rate is None and not potential.restricted:
            return []
        given = 0.1 if self.excess_rate is None else self.excess_rate
        rates = potential.per_coordinate(given, "excess_rate")

        def flip_any(key: Array, x: Array, v: Array) -> tuple[Array, Array]:
            return flip(key, x, v, jax.random.categorical(key, jnp.log(rates)))

        return [Timer.poisson(jnp.sum(rates), flip_any)]
