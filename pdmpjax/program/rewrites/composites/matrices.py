"""Solves and determinants, apart from the pivoted factorisations that compute them."""

from collections.abc import Callable, Sequence
from typing import Any

import jax.numpy as jnp
from jax import Array
from jax.interpreters import ad

from pdmpjax.program.graphs.linalg import identity_like, matmul
from pdmpjax.program.rewrites.composites.definition import composite


def _solve_tangent(given: Sequence[Any], out: Array, a: Array, b: Array) -> Array:
    da, db = given
    if da is None:
        return solve(a, db)
    shift = matmul(da, out)
    return solve(a, -shift if db is None else db - shift)


def _solve_transpose(cotangent: Any, a: Array, b: Any) -> tuple[None, Array | None]:
    return None, None if isinstance(cotangent, ad.Zero) else solve(a.mT, cotangent)


# Both operands are stacks of matrices, of the same depth.
solve: Callable[..., Array] = composite(
    "solve", jnp.linalg.solve, _solve_tangent, _solve_transpose
)


def _logabsdet_tangent(da: Array, out: Array, a: Array) -> Array:
    return jnp.sum(solve(a, identity_like(a)).mT * da, axis=(-2, -1))


logabsdet = composite(
    "logabsdet", lambda a: jnp.linalg.slogdet(a)[1], [_logabsdet_tangent]
)
det_sign = composite("det_sign", lambda a: jnp.linalg.slogdet(a)[0], None)

# The first operand, with the derivative of the second.
surrogate = composite("surrogate", lambda x, _: x, [None, lambda dx, *_: dx])
