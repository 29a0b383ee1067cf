"""The potential and its gradient at many points, on the host or under a trace."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from pdmpjax.program.compiling.fusion import for_accelerator
from pdmpjax.targets import Model
from pdmpjax.targets.potential import differentiated, for_model

# From points on the rows of an array to the potential and its gradient at each.
Evaluate = Callable[[Any], tuple[Any, Any]]


class Evaluator:
    """One compilation serves any number of points."""

    def __init__(self, model: Model) -> None:
        size = model.layout.size
        is_batched = for_accelerator()
        most = 2**22 // model.cost if is_batched else 2**12 // size
        shape = max(1, min(256, most)), 1 + size
        self._shape, self._dtype, self.batch_size = shape, model.start.dtype, shape[0]

        # One array goes in and one comes out, since each costs more than a small model.
        def evaluate(model: Model, rows: Array) -> Array:
            folded = differentiated(model).folded()
            if is_batched:
                with jax.default_matmul_precision("highest"):
                    return jnp.column_stack(jax.vmap(folded)(rows[:, 1:]))

            def one(i: Array, rows: Array) -> Array:
                value, gradient = folded(rows[i, 1:])
                row = jnp.concatenate([value[None], gradient])
                return lax.dynamic_update_index_in_dim(rows, row, i, 0)

            return lax.fori_loop(jnp.int32(0), rows[0, 0].astype(np.int32), one, rows)

        example = np.zeros(shape, self._dtype)
        self._compiled = for_model(model, ("evaluate", is_batched), evaluate, example)

    @np.errstate(over="ignore")
    def __call__(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Values and gradients in float64, for points on the rows of an array."""
        values, gradients = np.empty(len(points)), np.empty(points.shape)
        for start in range(0, len(points), self.batch_size):
            rows = slice(start, start + self.batch_size)
            count = len(values[rows])
            padded = np.empty(self._shape, self._dtype)
            padded[0, 0], padded[:count, 1:] = count, points[rows]
            padded[count:, 1:] = points[start]  # A batch evaluates these too.
            found = np.asarray(self._compiled(padded))
            values[rows], gradients[rows] = found[:count, 0], found[:count, 1:]
        return values, gradients


def traced_evaluator(
    both: Callable[[Array], Any], dtype: Any, platform: str
) -> Evaluate:
    """The same inside a trace, given the value and gradient at one point."""
    one = jax.jit(lambda x: both(x))

    @jax.jit
    def evaluate(points: Array) -> tuple[Array, Array]:
        rows = points.astype(dtype)
        # On a CPU a batch is no faster, takes more memory, and can hang in LAPACK.
        found = lax.map(one, rows) if platform == "cpu" else jax.vmap(one)(rows)
        return jax.tree.map(lambda part: part.astype(float), found)

    return evaluate
