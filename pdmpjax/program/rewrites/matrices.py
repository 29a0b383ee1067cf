"""Solves and determinants as single operations."""

from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
from jax import Array
from jax.extend import core

from pdmpjax.program.graphs import compat
from pdmpjax.program.graphs.builder import Replacement
from pdmpjax.program.graphs.graph import Node
from pdmpjax.program.graphs.linalg import identity_like, matmul
from pdmpjax.program.rewrites import composites
from pdmpjax.program.rewrites.calls import operations
from pdmpjax.program.rewrites.composites.kinks import first_largest
from pdmpjax.program.rewrites.registry import EXPANDED, REWRITES, is_real, rewrite

# Their own derivatives take an LU factorisation apart.
REWRITES.inlined.update({"_det", "_det_2x2", "_det_3x3"})
EXPANDED.add("custom_linear_solve")


def _sign_and_logarithm(a: Array) -> tuple[Array, Array]:
    return composites.det_sign(a), composites.logabsdet(a)


def _slogdet(operands: Sequence[Node], closed: Any) -> Replacement | None:
    jaxpr, (a,) = compat.opened(closed)[0], operands
    # A transposed operand is the mark of `vmap` over one of the last two axes.
    moved = any(
        eqn.primitive.name == "transpose" and eqn.invars[0] is jaxpr.invars[0]
        for eqn in jaxpr.eqns
    )
    square = a.shape[-1] == a.shape[-2] and jaxpr.outvars[0].aval.shape == a.shape[:-2]
    if moved or not square or not is_real(a) or "lu" not in operations(jaxpr):
        return None
    return Replacement(_sign_and_logarithm, a)


def _surely_last_two(a: Node, closed: Any) -> bool:
    """Whether the matrices are in the last two axes, wherever `vmap` put its own."""
    *batch, rows, columns = a.shape
    out = compat.opened(closed)[0].outvars[0].aval
    # Only if their sizes differ do the shapes show that no two axes changed places.
    distinct = len({*batch, rows}) == len(batch) + 1
    return is_real(a) and rows == columns and distinct and out.shape == (*batch,)


def _eliminated(a: Array) -> Array:
    """The same determinant, by a pivoted step that keeps cofactors from cancelling."""
    column = composites.anchor(a)[..., :1]
    is_pivot = first_largest(jnp.abs(column[..., 0]))[..., None]
    pivot = jnp.sum(jnp.where(is_pivot, column, 0), axis=-2, keepdims=True)
    factors = jnp.where(is_pivot | (pivot == 0), 0, column / pivot)
    return a - factors * jnp.sum(jnp.where(is_pivot, a, 0), axis=-2, keepdims=True)


def _by_cofactors(a: Array) -> Array:
    if a.shape[-1] == 2:
        return a[..., 0, 0] * a[..., 1, 1] - a[..., 0, 1] * a[..., 1, 0]
    a = _eliminated(a)
    return jnp.sum(a[..., 0, :] * jnp.cross(a[..., 1, :], a[..., 2, :]), axis=-1)


def _small_det(operands: Sequence[Node], closed: Any) -> Replacement | None:
    (a,) = operands
    return Replacement(_by_cofactors, a) if _surely_last_two(a, closed) else None


def _small_slogdet(operands: Sequence[Node], closed: Any) -> Replacement | None:
    (a,) = operands
    return Replacement(_sign_and_logarithm, a) if _surely_last_two(a, closed) else None


REWRITES.by_call.update(
    _slogdet_lu=_slogdet,
    _slogdet_small=_small_slogdet,
    _det_2x2=_small_det,
    _det_3x3=_small_det,
)


@rewrite("triangular_solve")
def _fixed_triangle(node: Node) -> Replacement | None:
    """A product with the inverse, which is data and so is computed only once."""
    a, b = node.inputs
    if a.uses_input or not b.uses_input or not is_real(node):
        return None

    def product(a: Array, b: Array) -> Array:
        inverse = node.apply(a, identity_like(a))
        return matmul(inverse, b) if node.params["left_side"] else matmul(b, inverse)

    return Replacement(product, a, b)


@rewrite("custom_linear_solve")
def _direct_solve(node: Node) -> Replacement | None:
    """`jnp.linalg.solve` and its kin: a product to invert by a direct method."""
    lengths, jaxprs = node.params["const_lengths"], node.params["jaxprs"]
    a, b = node.inputs[0], node.inputs[-1]
    if lengths.matvec != 1 or len(node.inputs) != sum(lengths) + 1:
        return None
    layout, method = _product_layout(jaxprs.matvec), operations(jaxprs.solve)
    if layout is None or method["triangular_solve"] != 2 or method["while"]:
        return None
    if not is_real(b) or not (a.uses_input or b.uses_input):
        return None
    of_matrix, of_vectors = layout

    def solved(matrix: Array, vectors: Array) -> Array:
        matrix, vectors = matrix.transpose(of_matrix), vectors.transpose(of_vectors)
        columns = vectors.reshape(*matrix.shape[:-1], -1)
        if a.uses_input:
            x = composites.solve(matrix, columns)
        else:
            x = matmul(composites.solve(matrix, identity_like(matrix)), columns)
        back = [of_vectors.index(axis) for axis in range(vectors.ndim)]
        return x.reshape(vectors.shape).transpose(back)

    start = lengths.matvec + lengths.vecmat
    factors = node.inputs[start : start + lengths.solve]
    if any(not is_real(factor) for factor in factors):
        return Replacement(solved, a, b)

    # Without pivots it is by Cholesky, which reads one triangle and may give NaN.
    def by_cholesky(matrix: Array, vectors: Array, *factors: Array) -> Array:
        (x,) = core.jaxpr_as_fun(jaxprs.solve)(*factors, vectors)
        return composites.surrogate(x, solved(matrix, vectors))

    return Replacement(by_cholesky, a, b, *factors)


def _product_layout(closed: Any) -> tuple[list[int], list[int]] | None:
    """The orders of axes that make a jaxpr into `matrix @ columns`, if it is that."""
    jaxpr = compat.opened(closed)[0]
    if not jaxpr.eqns or jaxpr.eqns[0].primitive.name != "dot_general":
        return None
    product, *moves = jaxpr.eqns
    if list(map(id, product.invars)) != list(map(id, jaxpr.invars)):
        return None
    (summed_a, summed_x), (batch_a, batch_x) = product.params["dimension_numbers"]
    rank_a, rank_x = (var.aval.ndim for var in jaxpr.invars)
    rows = [i for i in range(rank_a) if i not in (*summed_a, *batch_a)]
    columns = [i for i in range(rank_x) if i not in (*summed_x, *batch_x)]
    if len(rows) != 1 or len(summed_a) != 1:
        return None
    axes = of_vectors = [*batch_x, *summed_x, *columns]
    last = product.outvars[0]
    for move in moves:
        if move.primitive.name != "transpose" or move.invars[0] is not last:
            return None
        axes, last = [axes[i] for i in move.params["permutation"]], move.outvars[0]
    if axes != list(range(rank_x)) or jaxpr.outvars[0] is not last:
        return None
    return [*batch_a, *rows, *summed_a], of_vectors
