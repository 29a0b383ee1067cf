"""The quadratic form of a normal density, and the slopes of it and of log det K.

With W the inverse Cholesky factor at c0, `W K Wᵀ` is `I + E(t)`. The terms up to t² are
solved for exactly. The rest is limited by norms of whitened matrices, which do not grow
with the condition number of K as limits on single entries do.
"""

from typing import Any

import jax.numpy as jnp
from jax import Array

from pdmpjax.enclosure.arithmetic import add, bilinear, subtract
from pdmpjax.enclosure.registry import Context, rule
from pdmpjax.enclosure.values import (
    Taylor,
    Term,
    as_taylor,
    filled,
    magnitude,
    times,
    total,
    value_range,
)
from pdmpjax.program.compiling.barrier import computed_once
from pdmpjax.program.graphs.linalg import matmul, whitener


def _inner(a: Array, b: Array) -> Array:
    return jnp.sum(a * b, axis=(-2, -1))


def _by_column(a: Array, b: Array) -> Array:
    return jnp.sum(a * b, axis=-2)


def _frobenius(a: Array) -> Array:
    return jnp.sqrt(_inner(a, a))


def _spectral(a: Array) -> Array:
    """A limit on a symmetric matrix's eigenvalues, from their fourth powers."""
    return jnp.sqrt(_frobenius(matmul(a, a)))


def _largest(u: Taylor, horizon: Array) -> Array:
    low, high = value_range(u, horizon)
    return jnp.maximum(high, -low)


class _Whitened:
    """A symmetric matrix along the path, as `W A Wᵀ`.

    That is a polynomial with the coefficients `terms`, and an error whose Frobenius
    norm is at most `rad t² + slack`, and so at most `error`.
    """

    def __init__(self, a: Taylor, w: Array, horizon: Array) -> None:
        self.terms = [matmul(matmul(w, filled(t, a.c0)), w.mT) for t in a[:3]]
        weights = jnp.abs(matmul(w.mT, w))

        def norm(radii: Term) -> Term:
            if radii is None:
                return None
            product = matmul(weights, radii)
            return jnp.sqrt(_inner(product, product.mT))

        self.rad, self.slack = norm(a.rad), norm(a.slack)
        zero = jnp.zeros(a.c0.shape[:-2], a.c0.dtype)
        self.error = filled(total(times(self.rad, horizon**2), self.slack), zero)
        # With zero, these are the Bernstein coefficients of the change.
        _, slope, bend = self.terms
        self.changes = slope * (horizon / 2), (slope + bend * horizon) * horizon

    def change(self, norm: Any) -> Array:
        """A limit on this norm of `A(t) - A(0)`."""
        return jnp.maximum(*map(norm, self.changes)) + self.error


class _Covariance(_Whitened):
    """K, whose E has eigenvalues below `reach` and `(I + E)⁻¹` below `gain` in size."""

    def __init__(self, k: Any, horizon: Array) -> None:
        self.k, self.horizon = as_taylor(k, horizon), horizon
        self.w = whitener(self.k.c0)
        super().__init__(self.k, self.w, horizon)
        self.inverse = matmul(self.w.mT, self.w)
        self.reach = computed_once(self.change(_spectral))
        self.gain = jnp.where(self.reach < 1, 1 / (1 - self.reach), jnp.nan)

    def times(self, a: Any, b: Any) -> Taylor:
        return as_taylor(bilinear(matmul, a, b, self.horizon), self.horizon)

    def solved(self, r: Taylor) -> tuple[Taylor, Taylor]:
        """A polynomial a near `K⁻¹ r`, and the residual `r - K a`, of order t²."""
        k, w = self.k, self.w
        k1, k2, r1, r2 = (filled(t, u.c0) for u in (k, r) for t in u[1:3])

        def solve(b: Array) -> Array:
            return matmul(w.mT, matmul(w, b))

        a0 = solve(r.c0)
        a1 = solve(r1 - matmul(k1, a0))
        a2 = solve(r2 - matmul(k1, a1) - matmul(k2, a0))
        a = Taylor(*computed_once((a0, a1, a2)))
        residual = subtract(r, self.times(k, a), self.horizon)
        rad = total(magnitude(residual.mid), residual.rad)
        return a, Taylor(
            jnp.zeros_like(r.c0), None, None, *computed_once((rad, residual.slack))
        )

    def length(self, sizes: Array) -> Array:
        """A limit on `|W x|` for each column, if the entries of x are below `sizes`."""
        return jnp.sqrt(_by_column(sizes, matmul(jnp.abs(self.inverse), sizes)))


def _widened(u: Taylor, known: Array, rad: Term, slack: Term) -> Taylor:
    c0 = jnp.where(jnp.isfinite(known), u.c0, jnp.nan)
    return u._replace(c0=c0, rad=total(u.rad, rad), slack=total(u.slack, slack))


@rule("pd_form")
def _form(context: Context, k: Any, r: Any) -> Taylor:
    horizon = context.horizon
    covariance, r = _Covariance(k, horizon), as_taylor(r, horizon)
    a, residual = covariance.solved(r)
    # With the residual e, the form is aᵀ(r + e) + eᵀ K⁻¹ e.
    out = bilinear(_by_column, a, add(r, residual, horizon), horizon)
    gain = covariance.gain[..., None]
    factor = gain * covariance.length(_largest(residual, horizon))
    errors = (t if t is None else factor * covariance.length(t) for t in residual[3:])
    return _widened(out, gain, *errors)


@rule("pd_form_slope")
def _form_slope(context: Context, k: Any, r: Any, d: Any, dr: Any) -> Taylor:
    horizon = context.horizon
    covariance, d = _Covariance(k, horizon), as_taylor(d, horizon)
    a, residual = covariance.solved(as_taylor(r, horizon))
    # With z = K⁻¹ e and u = dr - D a, the slope is aᵀ(dr + u) + 2 zᵀu - zᵀ D z.
    u = as_taylor(subtract(dr, covariance.times(d, a), horizon), horizon)
    u = Taylor(*computed_once(tuple(u)))
    out = bilinear(_by_column, a, add(dr, u, horizon), horizon)

    # In zᵀu, K⁻¹ is its value at c0 less Wᵀ E (I + E)⁻¹ W.
    direct = _largest(covariance.times(covariance.inverse, u), horizon)
    white = _largest(covariance.times(covariance.w, u), horizon)
    gain, reach = covariance.gain[..., None], covariance.reach[..., None]
    b = _Whitened(d, covariance.w, horizon)
    size = (_frobenius(b.terms[0]) + b.change(_frobenius))[..., None]
    factor = 2 * reach * gain * jnp.sqrt(_by_column(white, white))
    factor += size * gain**2 * covariance.length(_largest(residual, horizon))

    def error(sizes: Term) -> Term:
        if sizes is None:
            return None
        return 2 * _by_column(sizes, direct) + factor * covariance.length(sizes)

    return _widened(out, gain, *map(error, residual[3:]))


@rule("pd_logdet_slope")
def _logdet_slope(context: Context, k: Any, d: Any) -> Taylor:
    horizon = context.horizon
    e, d = _Covariance(k, horizon), as_taylor(d, horizon)
    b = _Whitened(d, e.w, horizon)
    (_, e1, e2), (g0, b1, b2) = e.terms, b.terms
    g1 = b1 - matmul(e1, g0)
    g2 = b2 - matmul(e1, g1) - matmul(e2, g0)
    # For G = g0 + g1 t + g2 t² and R = B - (I + E) G, the slope tr (I + E)⁻¹ B is
    # tr G + tr R - tr E (I + E)⁻¹ R. The first two make tr B - tr E G.
    change = Taylor(jnp.zeros_like(e1), e1, e2)
    product = bilinear(_inner, change, Taylor(g0, g1, g2), horizon)
    out = subtract(bilinear(_inner, e.inverse, d, horizon), product, horizon)

    end = g0 + (g1 + g2 * horizon) * horizon
    sizes = jnp.stack(list(map(_frobenius, (g0, g0 + g1 * (horizon / 2), end))))
    size = jnp.max(sizes, axis=0)
    spread = e.change(_frobenius) * e.gain
    beyond = e.reach * _frobenius(g2) + horizon * _frobenius(e2) * _frobenius(g1)
    rad = total(times(size * (1 + spread), e.rad), times(spread, total(b.rad, beyond)))
    slack = total(times(size * (1 + spread), e.slack), times(spread, b.slack))
    return _widened(out, e.gain, rad, slack)
