"""Zig-Zag for variable selection: coordinates stop at zero for a while.

The sticky form is that of Bierkens, Grazzi, van der Meulen and Schauer (2023), and the
reversible-jump form that of Chevallier, Fearnhead and Sutton (2023).

A coordinate at rest leaves at the rate `p speed w / ((1 - w) √(2π) s)`, for the jump
probability p, the inclusion w and the slab scale s. The preconditioner is diagonal and
has no centre, so that zero stays zero.
"""

from dataclasses import dataclass
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
from jax import Array

from pdmpjax.arguments import is_traced, require_positive
from pdmpjax.bounds import Certified
from pdmpjax.process import Bound, Boundary, Clock, Process
from pdmpjax.samplers.base import Sampler
from pdmpjax.samplers.zigzag import flip
from pdmpjax.targets import BaseTarget, Partials, Potential, SpikeAndSlab


@dataclass(frozen=True)
class StickyZigZag(Sampler):
    """A coordinate that reaches zero rests there, then goes on the way it was going.

    Args:
        jump_probability: use the reversible-jump form. A coordinate then stops at zero
            only with this probability, and leaves in a random direction.
        speeds: as for `ZigZag`.
    """

    jump_probability: Any = None
    speeds: Any = 1.0

    allows_refit: ClassVar[bool] = False

    def __post_init__(self) -> None:
        require_positive("speeds", self.speeds)
        p = self.jump_probability
        if p is not None and not is_traced(p) and not 0 < p <= 1:
            raise ValueError(f"jump_probability must be in (0, 1], not {p}.")

    def process(self, potential: Potential) -> Process:
        target, frame = potential.model.target, potential.frame
        assert isinstance(target, SpikeAndSlab)
        if not frame.is_diagonal or frame.centre is not None:
            raise ValueError(
                "StickyZigZag needs zero and the axes to stay where they are: give no "
                "centre, and only a diagonal preconditioner."
            )
        speeds = potential.per_coordinate(self.speeds, "speeds")
        odds = target.slab_over_spike(potential.model.layout, potential.dtype)
        sticks = jnp.isfinite(odds)
        chance = 1.0 if self.jump_probability is None else self.jump_probability
        # What flows out of zero has to match what the slab sends in.
        release = jnp.where(sticks, chance * odds * jnp.abs(frame.stretch(speeds)), 0)
        each = jnp.arange(potential.dimension)

        def velocity(key: Array, x: Array) -> Array:
            v = speeds * jax.random.rademacher(key, x.shape, x.dtype)
            return jnp.where(sticks & (x == 0), jnp.copysign(0, v), v)

        def times_to_zero(x: Array, v: Array) -> Array:
            return jnp.where(sticks & (x * v < 0), -x / v, jnp.inf)

        # A coordinate at rest keeps its direction as the sign of its zero velocity.
        def stop(key: Array, x: Array, v: Array, index: Array) -> tuple[Array, Array]:
            stops = (each == index) & (jax.random.uniform(key, (), x.dtype) < chance)
            return jnp.where(each == index, 0, x), jnp.where(
                stops, jnp.copysign(0, v), v
            )

        def leave(coin: Array, x: Array, v: Array, index: Array) -> tuple[Array, Array]:
            side = v if self.jump_probability is None else coin
            return x, jnp.where(each == index, jnp.copysign(speeds, side), v)

        resting = Clock(
            lambda x, v: jnp.where(v == 0, release, 0),
            leave,
            Certified(),
            noise=lambda key: jax.random.rademacher(key, (), potential.dtype),
        )
        clocks = (
            Clock(Partials(potential), flip),
            resting,
            Boundary(times_to_zero, stop),
        )
        return Process(clocks, velocity)

    def supports_target(self, target: BaseTarget) -> bool:
        return isinstance(target, SpikeAndSlab)

    def keeps_axes(self, bound: Bound) -> bool:
        return True
