"""How a particle moves between events."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from pdmpjax.enclosure import Harmonic, Taylor

# An affine function of the position, one entry a wall, that is positive inside.
Gaps = Callable[[Array], Array]


def _gauss_legendre(start: Any, end: Any, order: int) -> tuple[Array, Array]:
    nodes, weights = np.polynomial.legendre.leggauss(order)
    half, dtype = (end - start) / 2, jnp.result_type(end - start)
    return start + half * (1 + nodes).astype(dtype), half * weights.astype(dtype)


class Flow:
    """A deterministic motion. `Flow.of(function)` makes one from a function."""

    # Quadrature of this order integrates a quadratic in the position to rounding.
    exact_order: ClassVar[int] = 16

    @staticmethod
    def of(function: Callable[[Array, Array, Array], tuple[Array, Array]]) -> Flow:
        """The flow `function(x, v, t) -> (x, v)`."""
        return _FunctionFlow(function)

    def __call__(self, x: Array, v: Array, t: Array) -> tuple[Array, Array]:
        """The position and velocity after time `t`."""
        raise NotImplementedError

    def enclosed(self, x: Array, v: Array) -> tuple[Any, Any] | None:
        """Both as enclosures in time, or None to have those derived from the code."""
        return None

    def fastest(self, x: Array, v: Array) -> Array:
        """About how fast the fastest coordinate moves."""
        return jnp.max(jnp.abs(v))

    def quadrature(self, duration: Array, order: int) -> tuple[Array, Array]:
        """Times and weights for an integral over `[0, duration]`."""
        return _gauss_legendre(0, duration, order)

    def times_to_walls(self, gaps: Gaps, x: Array, v: Array) -> Array:
        """When each gap next closes."""
        raise TypeError(
            "Walls need a linear or an elliptical flow. Give this flow a "
            "pdmp.Boundary with a `time` function of your own."
        )


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class _FunctionFlow(Flow):
    function: Callable[..., Any] = field(metadata={"static": True})

    def __call__(self, x: Array, v: Array, t: Array) -> tuple[Array, Array]:
        return self.function(x, v, t)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class LinearFlow(Flow):
    """Straight lines: `x + t v`."""

    exact_order: ClassVar[int] = 2

    def __call__(self, x: Array, v: Array, t: Array) -> tuple[Array, Array]:
        return x + t * v, v

    def enclosed(self, x: Array, v: Array) -> tuple[Any, Any]:
        return Taylor(x, v), v

    def times_to_walls(self, gaps: Gaps, x: Array, v: Array) -> Array:
        gap, speed = jax.jvp(gaps, (x,), (v,))
        return jnp.where(speed < 0, jnp.maximum(gap, 0) / -speed, jnp.inf)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class EllipticalFlow(Flow):
    """Ellipses of period 2π around `centre`, which is the origin if left out."""

    centre: Array | None = None

    def _offset(self, x: Array) -> Array:
        return x if self.centre is None else x - self.centre

    def __call__(self, x: Array, v: Array, t: Array) -> tuple[Array, Array]:
        offset, cos, sin = self._offset(x), jnp.cos(t), jnp.sin(t)
        moved = offset * cos + v * sin
        position = moved if self.centre is None else moved + self.centre
        return position, v * cos - offset * sin

    def enclosed(self, x: Array, v: Array) -> tuple[Any, Any]:
        offset, zero = self._offset(x), jnp.zeros_like(x)
        centre = zero if self.centre is None else zero + self.centre
        return Harmonic(centre, offset, v), Harmonic(zero, v, -offset)

    def quadrature(self, duration: Array, order: int) -> tuple[Array, Array]:
        turns, rest = jnp.divmod(duration, 2 * math.pi)
        early, early_weights = _gauss_legendre(0, rest, order)
        late, late_weights = _gauss_legendre(rest, 2 * math.pi, order)
        # An arc that was never travelled may lie outside the support.
        late = jnp.where(turns > 0, late, early)
        weights = (turns + 1) * early_weights, turns * late_weights
        return jnp.concatenate([early, late]), jnp.concatenate(weights)

    def times_to_walls(self, gaps: Gaps, x: Array, v: Array) -> Array:
        gap, speed = jax.jvp(gaps, (x,), (v,))
        gap, pull = jnp.maximum(gap, 0), jax.jvp(gaps, (x,), (self._offset(x),))[1]
        # With s = tan(t / 2) the gap closes where (gap - 2 pull) s² + 2 speed s + gap
        # is zero. Each branch is the form of its first root that does not cancel.
        discriminant = speed**2 - gap * (gap - 2 * pull)
        root = jnp.sqrt(jnp.maximum(discriminant, 0))
        closing = jnp.arctan2(gap, root - speed)
        opening = jnp.arctan2(speed + root, 2 * pull - gap)
        angle = 2 * jnp.where(speed < 0, closing, opening)
        return jnp.where(discriminant > 0, angle, jnp.inf)
