"""The preconditioner: samplers move y, and the target sees `x = centre + scale y`."""

from typing import Any, NamedTuple

import jax.numpy as jnp


class Frame(NamedTuple):
    """`scale` is a vector (a diagonal) or a matrix. A part that is None is left out.

    The methods take NumPy or JAX arrays, with any leading axes.
    """

    centre: Any = None
    scale: Any = None

    @property
    def is_dense(self) -> bool:
        return self.scale is not None and self.scale.ndim == 2

    def stretch(self, y: Any) -> Any:
        """A direction, in the target's coordinates."""
        if self.scale is None:
            return y
        return y @ self.scale.T if self.is_dense else y * self.scale

    def forward(self, y: Any) -> Any:
        """A point, in the target's coordinates."""
        x = self.stretch(y)
        return x if self.centre is None else self.centre + x

    def pull(self, gradient: Any) -> Any:
        """A gradient with respect to x, as one with respect to y."""
        if self.scale is None:
            return gradient
        return gradient @ self.scale if self.is_dense else gradient * self.scale

    def shrink(self, direction: Any) -> Any:
        """The inverse of `stretch`."""
        if not self.is_dense:
            return direction if self.scale is None else direction / self.scale
        solve = direction.__array_namespace__().linalg.solve
        return solve(self.scale, direction[..., None])[..., 0]

    def inverse(self, x: Any) -> Any:
        """The inverse of `forward`."""
        return self.shrink(x if self.centre is None else x - self.centre)

    def grain(self) -> Any:
        """How large y would have to be to round as coarsely as x does."""
        if self.centre is None:
            return 0.0
        scale = 1.0 if self.scale is None else jnp.abs(self.scale)
        widths = jnp.max(scale, axis=1) if self.is_dense else scale
        return jnp.max(jnp.abs(self.centre) / widths)
