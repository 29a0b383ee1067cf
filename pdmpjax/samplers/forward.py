"""The Forward Event-Chain sampler (Michel, Durmus and Sénécal 2020)."""

import math
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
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
class ForwardEventChain(Sampler):
    """At each event the particle chooses anew how steeply it goes downhill.

    It keeps most of its direction along the contour, so it is no random walk. Its speed
    is the square root of the dimension d.

    Args:
        orthogonal_refresh: each event keeps a correlation of about
            `exp(-orthogonal_refresh / √d)` in the direction along the contour. By
            default warm-up tunes it.
        refresh_rate: how often the whole velocity is drawn anew. By default never,
            except within limits, where a flat density needs it to mix.
        antithetic: a steep way in gives a shallow way out, and the other way round,
            which changes the potential faster. With False the two are independent, as
            in the paper.
    """

    orthogonal_refresh: Any = None
    refresh_rate: Any = None
    antithetic: bool = True

    def __post_init__(self) -> None:
        require_positive("orthogonal_refresh", self.orthogonal_refresh, or_zero=True)
        require_positive("refresh_rate", self.refresh_rate, or_zero=True)

    def process(self, potential: Potential) -> Process:
        d = potential.dimension
        speed = math.sqrt(d)
        kept = jnp.exp(-self.orthogonal_refresh / speed)
        mixed = jnp.sqrt((1 - kept**2) / max(d - 1, 1))

        def velocity(key: Array, x: Array) -> Array:
            return speed * unit(standard_normal(key, x))

        def noise(key: Array) -> Array:
            return jax.random.normal(key, (d + 2,), potential.dtype)

        def turn(normals: Array, x: Array, v: Array) -> tuple[Array, Array]:
            if d == 1:
                return x, -v
            uphill = unit(potential.gradient(x))
            rise = jnp.sum(v * uphill)
            steepness = jnp.minimum(rise**2 / d, 1 - jnp.finfo(x.dtype).eps)
            # Among events, the sine of the angle to the gradient is u^(1/(d-1)) for a
            # uniform u. The way out takes 1 - u, or a new u made from two normals.
            if self.antithetic:
                log_u = jnp.log(-jnp.expm1((d - 1) / 2 * jnp.log1p(-steepness)))
            else:
                log_u = -(normals[0] ** 2 + normals[1] ** 2) / 2
            drop = -jnp.expm1(2 * log_u / (d - 1))
            heading = kept * jax.lax.rsqrt(d - d * steepness) * v + mixed * normals[2:]
            heading = unit(heading - jnp.sum(heading * uphill) * uphill)
            return x, speed * (jnp.sqrt(1 - drop) * heading - jnp.sqrt(drop) * uphill)

        default_rate = 0.3 if potential.restricted else 0
        rate = default_rate if self.refresh_rate is None else self.refresh_rate
        clocks: list[Part] = [
            Clock(Slope(potential), turn, noise=noise),
            *refreshment(rate, velocity),
            *walls(potential, LinearFlow(), reflected),
        ]
        return Process(clocks, velocity)

    def tunable_settings(self, dimension: int, restricted: bool) -> dict[str, float]:
        return {"orthogonal_refresh": 1.0}
