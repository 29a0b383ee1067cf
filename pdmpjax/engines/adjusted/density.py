"""The potential in preconditioned coordinates, as the adjusted engine evaluates it."""

from typing import Any

import chex
from jax import Array

from pdmpjax.preconditioners import Preconditioner
from pdmpjax.program import trace
from pdmpjax.program.barrier import with_gathers_stored
from pdmpjax.program.cpu_matrices import CPU_MATRICES
from pdmpjax.program.fusion import on_cpu
from pdmpjax.targets import Model
from pdmpjax.targets.potential import differentiated


class Density:
    """The law of y, where `x = frame.forward(y)` has the model's law."""

    def __init__(self, model: Model, frame: Preconditioner) -> None:
        self._frame = frame
        self._value, self._gradient = (_part(model, index) for index in range(2))

    def at(self, y: Array) -> tuple[Array, Array]:
        """The point x, and the potential of y. The law of the draws rests on this."""
        x, log_det, _ = self._frame.linearize(y)
        chex.assert_trees_all_equal_shapes_and_dtypes(x, y)
        return x, self._value(x) - log_det

    def gradient(self, y: Array) -> Array:
        """The gradient of that potential, which only steers the proposals."""
        x, _, pull_back = self._frame.linearize(y)
        return pull_back(self._gradient(x))


def _part(model: Model, index: int) -> Any:
    """The value or the gradient. What depends on the data alone is computed now."""
    both = differentiated(model)
    rewrites = CPU_MATRICES if on_cpu() and model.rewrites else None
    program = trace(lambda x: both(x)[index], model.start, rewrites=rewrites)
    return with_gathers_stored(program.folded())
