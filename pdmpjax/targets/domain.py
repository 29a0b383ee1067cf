"""A convex support: limits on coordinates, and linear inequalities."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from pdmpjax.arrays import namespace_of


class Domain(NamedTuple):
    """`lower <= x <= upper` and `matrix @ x <= limits`. A part may be None."""

    lower: Array | None = None
    upper: Array | None = None
    matrix: Array | None = None
    limits: Array | None = None

    def gaps(self, x: Any) -> Any:
        """How far inside each wall flat `x` is. It may be NumPy, with leading axes."""
        xp = namespace_of(x)
        parts = []
        if self.lower is not None:
            parts.append(x - xp.asarray(self.lower))
        if self.upper is not None:
            parts.append(xp.asarray(self.upper) - x)
        if self.matrix is not None:
            parts.append(xp.asarray(self.limits) - x @ xp.asarray(self.matrix).T)
        return xp.concatenate(parts, axis=-1)

    def inward(self, weights: Any) -> Any:
        """The sum of the gaps' gradients, weighted along the last axis."""
        total: Any = 0.0
        for side, sign in ((self.lower, 1), (self.upper, -1)):
            if side is not None:
                total = total + sign * weights[..., : len(side)]
                weights = weights[..., len(side) :]
        if self.matrix is None:
            return total
        return total - weights @ namespace_of(weights).asarray(self.matrix)

    def margins(self, sizes: Array) -> Array:
        """By how much rounding can change each gap, at coordinates of these sizes."""
        parts = [sizes for side in (self.lower, self.upper) if side is not None]
        if self.matrix is not None:
            parts.append(jnp.abs(self.matrix) @ sizes)
        return 8 * jnp.finfo(sizes.dtype).eps * jnp.concatenate(parts)
