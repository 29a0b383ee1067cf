"""The potential and its gradient at many points, on the host or under a trace."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from pdmpjax.targets import Model
from pdmpjax.targets.potential import differentiated, for_model

# From points on the rows of an array to the potential and its gradient at each.
Evaluate = Callable[[Any], tuple[Any, Any]]


class Evaluator:
    """One compilation serves any number of points."""

    def __init__(self, model: Model) -> None:
        shape = (max(1, min(256, 2**15 // model.start.size)), model.start.size)
        self._shape, self._dtype = shape, model.start.dtype

        def evaluate(model: Model, points: Array, count: Array) -> tuple[Array, Array]:
            folded = differentiated(model).folded()

            def one(i: Array, found: tuple[Array, ...]) -> tuple[Array, ...]:
                pairs = zip(found, folded(points[i]), strict=True)
                return tuple(lax.dynamic_update_index_in_dim(*p, i, 0) for p in pairs)

            empty = jnp.zeros_like(points[:, 0]), jnp.zeros_like(points)
            return lax.fori_loop(0, count, one, empty)

        example = np.zeros(shape, self._dtype), np.int32(0)
        self._compiled = for_model(model, "evaluate", evaluate, *example)

    def __call__(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Values and gradients in float64, for points on the rows of an array."""
        values, gradients = np.empty(len(points)), np.empty(points.shape)
        for start in range(0, len(points), self._shape[0]):
            rows = slice(start, start + self._shape[0])
            count = len(values[rows])
            padded = np.zeros(self._shape, self._dtype)
            with np.errstate(over="ignore"):
                padded[:count] = points[rows]
            found = self._compiled(padded, np.int32(count))
            values[rows], gradients[rows] = (np.asarray(a)[:count] for a in found)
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
