"""What a normal density needs of its covariance K, and the slopes of that.

Each slope is a primitive too. Its terms cancel, which an enclosure sees only if it is
given them together. K and its tangent D are symmetric, and r is a matrix of columns.
"""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.interpreters import ad

from pdmpjax.program.graphs.linalg import (
    cholesky,
    identity_like,
    matmul,
    solve_lower,
    whitener,
)
from pdmpjax.program.rewrites.composites.definition import composite


def _logdet(k: Array) -> Array:
    diagonal = jnp.sum(cholesky(k) * identity_like(k), axis=-1)
    return 2 * jnp.sum(jnp.log(diagonal), axis=-1)


def _form(k: Array, r: Array) -> Array:
    return jnp.sum(jnp.square(solve_lower(cholesky(k), r)), axis=-2)


def _inverse(k: Array) -> Array:
    w = whitener(k)
    return matmul(w.mT, w)


def _solved(k: Array, r: Array) -> Array:
    w = whitener(k)
    return matmul(w.mT, matmul(w, r))


def _logdet_slope(k: Array, d: Array) -> Array:
    return jnp.sum(_inverse(k) * d, axis=(-2, -1))


def _form_slope(k: Array, r: Array, d: Array, dr: Array) -> Array:
    a = _solved(k, r)
    return jnp.sum(a * (2 * dr - matmul(d, a)), axis=-2)


def _logdet_transpose(cotangent: Any, k: Array, d: Any) -> tuple[None, Array | None]:
    if isinstance(cotangent, ad.Zero):
        return None, None
    return None, cotangent[..., None, None] * _inverse(k)


def _form_transpose(cotangent: Any, k: Array, r: Array, d: Any, dr: Any) -> tuple:
    if isinstance(cotangent, ad.Zero):
        return (None,) * 4
    a = _solved(k, r)
    weighted = a * cotangent[..., None, :]
    return (
        None,
        None,
        -matmul(weighted, a.mT) if ad.is_undefined_primal(d) else None,
        2 * weighted if ad.is_undefined_primal(dr) else None,
    )


def _by_autodiff(function: Callable[..., Array]) -> Callable[..., Array]:
    def tangent(given: Sequence[Any], out: Array, *operands: Array) -> Array:
        def of_moving(moving: dict[int, Array]) -> Array:
            return function(*(moving.get(i, x) for i, x in enumerate(operands)))

        tangents = {i: t for i, t in enumerate(given) if t is not None}
        moving = {i: operands[i] for i in tangents}
        return jax.jvp(of_moving, (moving,), (tangents,))[1]

    return tangent


_pd_logdet_slope = composite(
    "pd_logdet_slope", _logdet_slope, _by_autodiff(_logdet_slope), _logdet_transpose
)
_pd_form_slope = composite(
    "pd_form_slope", _form_slope, _by_autodiff(_form_slope), _form_transpose
)


def _form_tangent(given: Sequence[Any], out: Array, k: Array, r: Array) -> Array:
    d, dr = given
    if d is None:
        return 2 * jnp.sum(_solved(k, r) * dr, axis=-2)
    return _pd_form_slope(k, r, d, jnp.zeros_like(r) if dr is None else dr)


# log det K, and rᵀ K⁻¹ r for each column.
pd_logdet = composite("pd_logdet", _logdet, [lambda d, _, k: _pd_logdet_slope(k, d)])
pd_form = composite("pd_form", _form, _form_tangent)

# Each of them in plain operations.
SPELLED_OUT: dict[str, Callable[..., Array]] = {
    "pd_logdet": _logdet,
    "pd_form": _form,
    "pd_logdet_slope": _logdet_slope,
    "pd_form_slope": _form_slope,
}
