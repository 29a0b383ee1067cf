"""Matrix operations in the forms that suit a CPU's event loop.

Small Cholesky factors and triangular solves become plain loops, since one call to
LAPACK would keep the event loop from being one function.
"""

import jax.numpy as jnp
from jax import Array, lax

from pdmpjax.program.compiling.barrier import computed_once
from pdmpjax.program.graphs.builder import Replacement
from pdmpjax.program.graphs.graph import Node
from pdmpjax.program.rewrites.composites.covariances import SPELLED_OUT

_LARGEST = 32


def _entry(a: Array, k: Array, axis: int) -> Array:
    return lax.dynamic_index_in_dim(a, k, a.ndim + axis, allow_negative_indices=False)


def _cholesky(a: Array) -> Array:
    rows = jnp.arange(a.shape[-1], dtype=jnp.int32)

    def eliminate(k: Array, a: Array) -> Array:
        column = _entry(a, k, -1)
        column = column / jnp.sqrt(_entry(column, k, -2))
        return jnp.where(
            rows == k, column, jnp.where(rows > k, a - column * column.mT, a)
        )

    factor = jnp.tril(lax.fori_loop(jnp.int32(0), jnp.int32(len(rows)), eliminate, a))
    return jnp.where(jnp.isfinite(factor).all((-2, -1), keepdims=True), factor, jnp.nan)


def _substitution(a: Array, b: Array, lower: bool, unit_diagonal: bool) -> Array:
    size = a.shape[-1]
    rows = jnp.arange(size, dtype=jnp.int32)[:, None]

    def eliminate(step: Array, b: Array) -> Array:
        k = step if lower else size - 1 - step
        column, solved = _entry(a, k, -1), _entry(b, k, -2)
        if not unit_diagonal:
            solved = solved / _entry(column, k, -2)
        later = rows > k if lower else rows < k
        return jnp.where(rows == k, solved, jnp.where(later, b - column * solved, b))

    return lax.fori_loop(jnp.int32(0), jnp.int32(size), eliminate, b)


def _is_small(node: Node) -> bool:
    return 0 < node.inputs[0].shape[-1] <= _LARGEST and node.dtype.kind == "f"


def _inline_cholesky(node: Node) -> Replacement | None:
    return Replacement(_cholesky, *node.inputs) if _is_small(node) else None


def _inline_solve(node: Node) -> Replacement | None:
    params = node.params
    left, flip = params["left_side"], params["transpose_a"] == params["left_side"]

    def solve(a: Array, b: Array) -> Array:
        a, b = a.mT if flip else a, b if left else b.mT
        x = _substitution(a, b, params["lower"] != flip, params["unit_diagonal"])
        return x if left else x.mT

    return Replacement(solve, *node.inputs) if _is_small(node) else None


def _spelled_out(node: Node) -> Replacement | None:
    return Replacement(SPELLED_OUT[node.op], *node.inputs) if _is_small(node) else None


def _along_the_rows(node: Node) -> Replacement | None:
    """A tall data matrix times a vector, from a copy whose long axis is contiguous."""
    contracted, (batch, _) = node.params["dimension_numbers"]
    for side, (matrix, vector) in enumerate((node.inputs, node.inputs[::-1])):
        ranks = len(matrix.shape), len(vector.shape), len(contracted[side]), len(batch)
        if ranks != (2, 1, 1, 0) or matrix.uses_input or matrix.dtype != vector.dtype:
            continue
        if matrix.shape[0] >= 4 * max(16, matrix.shape[1]):
            axes = ((1 - contracted[side][0],), (0,)), ((), ())
            return Replacement(
                lambda a, b, axes=axes: lax.dot_general(computed_once(a.T), b, axes),
                matrix,
                vector,
            )
    return None


CPU_MATRICES = {
    "cholesky": [_inline_cholesky],
    "triangular_solve": [_inline_solve],
    "dot_general": [_along_the_rows],
    **{op: [_spelled_out] for op in SPELLED_OUT},
}
