"""Speed-Up Zig-Zag (Vasdekis and Roberts 2023), with the speed `√(1 + |x|²)`."""

from dataclasses import dataclass
from typing import ClassVar

import jax
import jax.numpy as jnp
from jax import Array

from pdmpjax.process import Clock, Flow
from pdmpjax.process.flows import Gaps, LinearFlow
from pdmpjax.samplers.zigzag import ZigZag, flip
from pdmpjax.targets import Potential


def _speed(x: Array) -> Array:
    return jnp.sqrt(1 + jnp.sum(x * x))


def _line(x: Array, v: Array) -> tuple[Array, Array, Array]:
    """`|v|`, the place on the line from its point nearest zero, and the speed there."""
    length = jnp.sqrt(jnp.sum(v * v))
    place = jnp.sum(x * v) / length
    return length, place, _speed(x - v * (place / length))


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class SpeedUpFlow(Flow):
    """`dx/dt = v √(1 + |x|²)`: straight lines, on which the place is a sinh of time."""

    # Enough for a segment that comes in from 10⁹ and goes out as far.
    exact_order: ClassVar[int] = 24

    def __call__(self, x: Array, v: Array, t: Array) -> tuple[Array, Array]:
        length, place, least = _line(x, v)
        # These are the speed plus and minus the place, in a form that does not cancel.
        large = _speed(x) + jnp.abs(place)
        small = least * (least / large)
        growing = jnp.where(place > 0, large, small) * jnp.expm1(length * t)
        fading = jnp.where(place > 0, small, large) * jnp.expm1(-length * t)
        return x + v * ((growing - fading) / (2 * length)), v

    def fastest(self, x: Array, v: Array) -> Array:
        return jnp.max(jnp.abs(v)) * _speed(x)

    def times_to_walls(self, gaps: Gaps, x: Array, v: Array) -> Array:
        length, place, least = _line(x, v)
        ends = place + length * LinearFlow().times_to_walls(gaps, x, v)
        angles = jnp.arcsinh(ends / least) - jnp.arcsinh(place / least)
        return jnp.maximum(angles, 0) / length


@dataclass(frozen=True)
class SpeedUpZigZag(ZigZag):
    """Zig-Zag that moves faster far from the centre, for heavy tails.

    An excursion to a distance r takes a time of log r, where Zig-Zag's takes r. Centre
    and unit are the preconditioner's. The options are those of `ZigZag`.
    """

    flow: ClassVar[Flow] = SpeedUpFlow()

    def time_scale(self, dimension: int) -> float:
        return 3 / (1 + dimension) ** 0.5

    def _clock(self, potential: Potential) -> Clock:
        def rates(x: Array, v: Array) -> Array:
            speed = _speed(x)
            return v * (speed * potential.gradient(x) - x / speed)

        return Clock(rates, flip)
