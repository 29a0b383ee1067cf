"""Solves, Cholesky factors, determinants and eigenvalues.

Substitution on enclosures would multiply radii row by row. So each rule divides out the
matrix at c0, leaving `I + E(t)` with E small, solves exactly for the terms up to t²,
and limits the rest by a series in a matrix that is at least |E| in every entry.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from pdmpjax.enclosure.arithmetic import bilinear, subtract
from pdmpjax.enclosure.registry import Context, rule
from pdmpjax.enclosure.values import (
    Taylor,
    Term,
    as_taylor,
    filled,
    magnitude,
    only_where,
    step_range,
    termwise,
    times,
    total,
    varies,
)
from pdmpjax.program.graphs.linalg import identity_like, matmul, solve_lower, symmetric


def _product(a: Any, b: Any, horizon: Array) -> Taylor:
    return as_taylor(bilinear(matmul, a, b, horizon), horizon)


def _less(term: Term, *pairs: tuple[Term, Term]) -> Term:
    """`term` less the products of `pairs`."""
    products = (matmul(a, b) for a, b in pairs if a is not None and b is not None)
    return total(term, times(total(*products), -1))


def _diagonal(a: Array) -> Array:
    return jnp.sum(a * identity_like(a), axis=-1)


def _change(u: Taylor) -> Taylor:
    return u._replace(c0=jnp.zeros_like(u.c0))


def _size(u: Taylor, horizon: Array) -> Array:
    """A limit on `|u(t) - c0|`."""
    down, up = step_range(u, horizon)
    return jnp.maximum(up, -down)


def _per_square(limit: Array, horizon: Array) -> Array:
    """The radius of an error that grows to `limit` no sooner than t² does."""
    return limit / jnp.maximum(horizon**2, jnp.finfo(limit.dtype).tiny)


def _neumann(size: Array) -> Array:
    """The sum of all powers of a nonnegative matrix, or NaN if it diverges."""
    inverse = jnp.linalg.inv(identity_like(size) - size)
    # It converges exactly if some positive vector w has (I - size) w > 0.
    converges = jnp.all(jnp.sum(inverse, axis=-1) > 0, axis=-1)
    return jnp.where(converges[..., None, None], jnp.abs(inverse), jnp.nan)


def _triangular_neumann(size: Array, lower: bool) -> Array:
    identity = identity_like(size)
    inverse = lax.linalg.triangular_solve(
        identity - size, identity, left_side=True, lower=lower
    )
    converges = jnp.all(_diagonal(size) < 1, axis=-1)
    return jnp.where(converges[..., None, None], inverse, jnp.nan)


def _solution(
    a: Any,
    b: Any,
    inverse: Array,
    neumann: Callable[[Array], Array],
    horizon: Array,
) -> Taylor:
    """Enclose the X of `A X = B`, given the inverse of A at c0."""
    f = _product(inverse, b, horizon)
    if not varies(a):
        return f
    e = _product(inverse, _change(a), horizon)
    c1 = _less(f.c1, (e.c1, f.c0))
    guess = Taylor(f.c0, c1, _less(f.mid, (e.c1, c1), (e.mid, f.c0)))
    # With R = F - (I + E) guess, of order t², the error Z is R - E Z.
    moved = _product(e, guess, horizon)
    mid = total(f.mid, times(total(guess.mid, moved.mid), -1))
    size = _size(e, horizon)
    feedback = matmul(size, neumann(size))

    def error(own: Term, also: Term = None) -> Term:
        whole = total(own, also)
        return None if whole is None else total(own, matmul(feedback, whole))

    return Taylor(
        f.c0,
        c1,
        total(guess.mid, mid),
        error(total(f.rad, moved.rad), magnitude(mid)),
        error(total(f.slack, moved.slack)),
    )


@rule("solve")
def _solve(context: Context, a: Any, b: Any) -> Taylor:
    u = as_taylor(a, context.horizon)
    inverse = jnp.linalg.inv(u.c0)
    return _solution(u if varies(a) else a, b, inverse, _neumann, context.horizon)


@rule("triangular_solve")
def _triangular_solve(context: Context, a: Any, b: Any) -> Taylor:
    params, horizon = context.node.params, context.horizon
    # As a solve from the left, with no transposition.
    flip = params["transpose_a"] == params["left_side"]
    lower, unit = params["lower"] != flip, params["unit_diagonal"]
    triangle = partial(jnp.tril, k=-unit) if lower else partial(jnp.triu, k=int(unit))
    u = termwise(lambda x: triangle(x.mT if flip else x), as_taylor(a, horizon))
    inverse = lax.linalg.triangular_solve(
        u.c0, identity_like(u.c0), left_side=True, lower=lower, unit_diagonal=unit
    )

    def oriented(x: Any) -> Taylor:
        x = as_taylor(x, horizon)
        return x if params["left_side"] else termwise(lambda z: z.mT, x)

    neumann = partial(_triangular_neumann, lower=lower)
    matrix = u if varies(a) else u.c0
    return oriented(_solution(matrix, oriented(b), inverse, neumann, horizon))


def _half(a: Array) -> Array:
    """The lower triangular G for which `G + Gᵀ` is the symmetric `a`."""
    size = a.shape[-1]
    return a * (jnp.tri(size, dtype=a.dtype) - jnp.eye(size, dtype=a.dtype) / 2)


@rule("cholesky")
def _cholesky(context: Context, a: Any) -> Taylor:
    horizon = context.horizon
    u = termwise(symmetric, as_taylor(a, horizon))
    factor, identity = jnp.tril(context.node.apply(u.c0)), identity_like(u.c0)
    inverse = solve_lower(factor, identity)
    e = _product(_product(inverse, _change(u), horizon), inverse.mT, horizon)
    # The factor is `factor (I + G)`, where G = half(E - G Gᵀ).
    c1 = _half(filled(e.c1, identity))
    c2 = _half(filled(e.mid, c1) - matmul(c1, c1.mT))
    guess = Taylor(e.c0, c1, c2)
    square = _product(guess, termwise(lambda x: x.mT, guess), horizon)
    again = termwise(_half, as_taylor(subtract(e, square, horizon), horizon))
    assert again.mid is not None
    miss = total(jnp.abs(again.mid - c2), again.rad)
    assert miss is not None
    base = identity - _size(guess, horizon)

    def knock_on(residual: Array) -> Array:
        # The error Z is R - half(Z Gᵀ + guess Zᵀ). With every sign at its worst, that
        # is again the equation of a Cholesky factor. Its root is convex in |R|.
        worst = matmul(base, base.mT) - residual - residual.mT
        error = base - lax.linalg.cholesky(worst, symmetrize_input=False)
        valid = jnp.all(_diagonal(base) > 0, axis=-1)[..., None, None]
        return jnp.where(valid, jnp.maximum(error - residual, 0), jnp.nan)

    at_end = knock_on(miss * horizon**2 + filled(again.slack, miss))
    rad = total(again.rad, _per_square(at_end, horizon))
    slack = None if again.slack is None else again.slack + knock_on(again.slack)
    out = _product(factor, Taylor(identity, c1, again.mid, rad, slack), horizon)
    # The upper triangle is zero, whatever is known of the lower.
    return termwise(jnp.tril, out._replace(c0=factor))


@rule("logabsdet", "det_sign", "pd_logdet")
def _determinant(context: Context, a: Any) -> Taylor:
    horizon = context.horizon
    u = as_taylor(a, horizon)
    e = _product(jnp.linalg.inv(u.c0), _change(u), horizon)
    size, value = _size(e, horizon), context.node.apply(u.c0)
    powers = _neumann(size)
    if context.node.op == "det_sign":
        return only_where(jnp.isfinite(powers).all((-2, -1)), Taylor(value))

    def trace_of_product(x: Array, y: Array) -> Array:
        return jnp.sum(x * y.mT, axis=(-2, -1))

    # log det(I + E) is tr E - tr E² / 2, and terms that are each below tr |E|ᵏ / 3.
    first = termwise(lambda x: jnp.sum(_diagonal(x), axis=-1), e)
    second = bilinear(lambda x, y: trace_of_product(x, y) / 2, e, e, horizon)
    out = as_taylor(subtract(first, second, horizon), horizon)._replace(c0=value)
    # |E(t)| is at most t times a fixed matrix, plus the slack.
    slope = total(magnitude(e.c1), times(total(magnitude(e.mid), e.rad), horizon))
    tail = matmul(size, powers) / 3

    def rest(x: Array) -> Array:
        return trace_of_product(matmul(x, x), tail)

    slope = filled(slope, size)
    slack = None
    if e.slack is not None:
        slack = jnp.maximum(rest(slope * horizon + e.slack) - rest(slope * horizon), 0)
    return out._replace(rad=total(out.rad, rest(slope)), slack=total(out.slack, slack))


@rule("eigh")
def _eigenvalues(context: Context, a: Any) -> list[Any]:
    if 0 in context.wanted or not context.node.params["sort_eigenvalues"]:
        context.refuse(
            "for eigenvectors, which the derivatives of eigenvalues need too"
        )
    u = as_taylor(a, context.horizon)
    size = symmetric(_size(u, context.horizon), context.node.params["lower"])
    values = context.node.apply(u.c0)[1]
    # Weyl's inequality.
    norm = jnp.sqrt(jnp.sum(size * size, axis=(-2, -1)))
    return [None, Taylor(values, slack=filled(norm[..., None], values))]
