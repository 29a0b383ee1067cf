"""The potential and its gradient from blocks of rows, for code on the host."""

from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from pdmpjax.program.compiling.compiled import Compiled
from pdmpjax.targets.evaluator import Evaluate
from pdmpjax.targets.model import Model
from pdmpjax.targets.potential import value_and_gradient

_MOST_BLOCKS, _SHORTEST_BLOCK = 2048, 256


class RowEvaluator:
    """Like `Evaluator`, but it can read a subset, and its memory does not grow.

    The blocks' sums are added in float64, so float32 loses few digits to a long sum.
    """

    def __init__(self, model: Model) -> None:
        rows, x = model.rows, model.start
        self._count, self._dtype = rows.num_rows, x.dtype
        size = min(self._count, max(_SHORTEST_BLOCK, -(-self._count // _MOST_BLOCKS)))
        self.block_size, self.num_blocks = size, -(-self._count // size)

        def block_sum(start: Array, x: Array) -> Array:
            # The last block is moved back to fit, and skips the rows that it repeats.
            begin = jnp.minimum(start, self._count - size)
            block = jax.tree.map(
                lambda column: lax.dynamic_slice_in_dim(column, begin, size), rows.data
            )
            terms = jax.vmap(rows.term, (None, 0))(x, block)
            return jnp.sum(jnp.where(begin + jnp.arange(size) >= start, terms, 0))

        def joined(function: Callable[[Array], Array], x: Array) -> Array:
            value, gradient = value_and_gradient(function, x)(x)
            return jnp.append(value, gradient).astype(x.dtype)

        def evaluate(x: Array, starts: Array, count: Array) -> tuple[Array, Array]:
            def one(i: Array, sums: Array) -> Array:
                return sums.at[i].set(joined(partial(block_sum, starts[i]), x))

            empty = jnp.zeros((len(starts), 1 + len(x)), x.dtype)
            return joined(rows.rest, x), lax.fori_loop(0, count, one, empty)

        starts = np.zeros(self.num_blocks, np.int32)
        self._compiled = Compiled(evaluate, x, starts, np.int32(0))

    def __call__(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Values and gradients in float64, for points on the rows of an array."""
        return self.subset(self.num_blocks)(points)

    def subset(self, blocks: int) -> Evaluate:
        """An estimate from so many blocks, spread evenly over the data."""
        starts = np.zeros(self.num_blocks, np.int32)
        places = np.arange(blocks) * self.num_blocks // blocks
        starts[:blocks] = places * self.block_size
        read = np.minimum(self._count - starts[:blocks], self.block_size).sum()

        @np.errstate(all="ignore")
        def evaluate(points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            found = np.empty((len(points), 1 + points.shape[1]))
            for i, x in enumerate(points.astype(self._dtype)):
                rest, sums = map(
                    np.asarray, self._compiled(x, starts, np.int32(blocks))
                )
                found[i] = rest + sums[:blocks].sum(0, float) * (self._count / read)
            return found[:, 0], found[:, 1:]

        return evaluate
