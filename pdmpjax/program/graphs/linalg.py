"""Matrix helpers, for stacks of matrices in the last two axes."""

import jax.numpy as jnp
from jax import Array, lax

from pdmpjax.program.graphs.program import Program

# The operations with one result that call LAPACK.
FACTORISATIONS = frozenset(
    {"cholesky", "triangular_solve", "solve", "logabsdet", "det_sign"}
    | {"pd_logdet", "pd_form"}
)
# Every operation that does, on the CPU.
_LAPACK = FACTORISATIONS | frozenset(
    {"pd_logdet_slope", "pd_form_slope", "lu", "qr", "geqrf", "geqp3", "ormqr", "svd"}
    | {"eig", "eigh", "householder_product", "schur", "hessenberg", "tridiagonal"}
    | {"tridiagonal_solve"}
)


def calls_lapack(program: Program) -> bool:
    """Whether the program has a factorisation or a solve, however deeply nested.

    Under a large `vmap` these can hang on the CPU. Small ones that `CPU_MATRICES` has
    written out as loops do not count, so ask about the program that is to be run.
    """
    return not _LAPACK.isdisjoint(program.graph.operations)


def matmul(a: Array, b: Array) -> Array:
    """The product at full precision, which is not a GPU's default."""
    return jnp.matmul(a, b, precision=lax.Precision.HIGHEST)


def identity_like(a: Array) -> Array:
    """Identity matrices in the shape of `a`."""
    return jnp.broadcast_to(jnp.eye(a.shape[-1], dtype=a.dtype), a.shape)


def symmetric(a: Array, lower: bool = True) -> Array:
    """The symmetric matrix that one triangle of `a` stands for."""
    in_lower = jnp.tri(a.shape[-1], dtype=bool)
    return jnp.where(in_lower == lower, a, a.mT)


def cholesky(a: Array) -> Array:
    """The lower factor of a symmetric matrix, or NaN if it is not positive definite."""
    return lax.linalg.cholesky(a, symmetrize_input=False)


def solve_lower(a: Array, b: Array) -> Array:
    """The x of `a x = b`, for a lower triangular `a`."""
    return lax.linalg.triangular_solve(a, b, left_side=True, lower=True)


def whitener(a: Array) -> Array:
    """The inverse W of the Cholesky factor, for which `W a Wᵀ` is the identity."""
    return solve_lower(cholesky(a), identity_like(a))
