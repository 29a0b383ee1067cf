"""A sparse factor for a time series or a spatial field, at a cost linear in its size.

The field is built from coarse to fine, as a Brownian bridge is. Each value is a
weighted sum of a few that came before it, plus an innovation of its own. The
innovations are nearly uncorrelated. The fine ones follow the prior's scale, and the
coarse ones the data.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax

from pdmpjax.arrays import namespace_of
from pdmpjax.preconditioners.curvature import GradientAt, sparse_hessian

_MOST_LEVELS, _MOST_PARENTS, _EDGES_PER_COORDINATE = 24, 5, 4
# A coupling is left out if it is below this correlation, or this share of the largest.
_WEAK, _WEAK_SHARE = 0.04, 0.2


class SparseBasis(NamedTuple):
    """`x = origin + u`, where `u[child] = w[child] + Σ weight × u[parent]`.

    The edges lie in blocks, of which the first `count` are used. No block reads a
    coordinate that it or a later one writes. It is a `Basis`.
    """

    origin: Any
    children: Any
    parents: Any
    weights: Any
    count: Any

    @staticmethod
    def identity(size: int) -> SparseBasis:
        width = max(32, size // 64)
        shape = _EDGES_PER_COORDINATE * size // width + _MOST_LEVELS, width
        places = np.zeros(shape, np.int32)
        return SparseBasis(np.zeros(size), places, places, np.zeros(shape), np.int32(0))

    @property
    def is_used(self) -> bool:
        return bool(self.count)

    def unused(self) -> SparseBasis:
        return SparseBasis.identity(len(self.origin))

    def forward(self, w: Any) -> Any:
        if namespace_of(self, w) is np:
            return self.origin + self._solved(w, "N")
        return self.origin + self._swept(w, self.children, self.parents, False)

    def pull(self, gradient: Any) -> Any:
        if namespace_of(self, gradient) is np:
            return self._solved(gradient, "T")
        return self._swept(gradient, self.parents, self.children, True)

    def inverse(self, x: Any) -> Any:
        u = x - self.origin
        if namespace_of(self, x) is np:
            return (self._matrix() @ u.reshape(-1, u.shape[-1]).T).T.reshape(u.shape)
        return (
            jnp.asarray(u)
            .at[..., self.children]
            .add(-self.weights * u[..., self.parents])
        )

    def log_det(self) -> Any:
        return 0.0

    def describe(self) -> str:
        links = np.count_nonzero(self.weights)
        return f"A sparse factor with {links:,} links decorrelates neighbours"

    def _swept(self, u: Any, written: Any, read: Any, backwards: bool) -> Any:
        def block(i: Any, u: Any) -> Any:
            i = self.count - 1 - i if backwards else i
            to, source, weights = (
                lax.dynamic_index_in_dim(a, i, 0, False, allow_negative_indices=False)
                for a in (written, read, self.weights)
            )
            unchecked = {"mode": "promise_in_bounds", "wrap_negative_indices": False}
            terms = weights * u.at[..., source].get(**unchecked)
            return u.at[..., to].add(terms, **unchecked)

        return lax.fori_loop(jnp.int32(0), self.count, block, jnp.asarray(u))

    def _matrix(self) -> Any:
        from scipy import sparse

        size, edges = len(self.origin), (self.children.ravel(), self.parents.ravel())
        links = sparse.csc_array((self.weights.ravel(), edges), shape=(size, size))
        return sparse.eye_array(size, format="csc") - links

    def _solved(self, rows: Any, transposed: str) -> Any:
        from scipy.sparse.linalg import splu

        if not self.is_used:
            return rows
        factor = splu(self._matrix(), "MMD_AT_PLUS_A", diag_pivot_thresh=0)
        columns = np.asarray(rows, float).reshape(-1, rows.shape[-1]).T
        return factor.solve(columns, transposed).T.reshape(rows.shape)


def sparse_basis(gradient_at: GradientAt, x: Any, gradients: Any) -> SparseBasis | None:
    """The basis that suits the Hessian at the draws' mean, if that is a field's."""
    origin, scales = x.mean(axis=0), 1 / gradients.std(axis=0)
    if not np.isfinite(scales).all():
        return None
    hessian = sparse_hessian(gradient_at, origin, scales)
    if hessian is None:
        return None
    blank = SparseBasis.identity(len(origin))
    (room, width), blocks = (
        blank.weights.shape,
        np.zeros((3, 0, blank.weights.shape[1])),
    )
    for children, parents, weights in _levels(hessian):
        edges = children, parents, weights * scales[children] / scales[parents]
        level = np.pad(edges, ((0, 0), (0, -len(weights) % width))).reshape(
            3, -1, width
        )
        if blocks.shape[1] + level.shape[1] > room:
            break
        blocks = np.concatenate([level, blocks], axis=1)
    count = blocks.shape[1]
    *places, weights = np.pad(blocks, ((0, 0), (0, room - count), (0, 0)))
    children, parents = (a.astype(np.int32) for a in places)
    return SparseBasis(origin, children, parents, weights, np.int32(count))


def _levels(hessian: Any) -> Any:
    """Edges from fine to coarse, by incomplete elimination as in multigrid."""
    from scipy import sparse

    left, rng = np.arange(hessian.shape[0]), np.random.default_rng(0)
    for _ in range(_MOST_LEVELS):
        rows, columns, weights = _strong_couplings(hessian)
        if not len(rows):
            return
        chosen = _independent_set(rows, columns, len(left), rng)
        rows, columns, weights = (a[chosen[rows]] for a in (rows, columns, weights))
        yield left[rows], left[columns], weights
        links = sparse.csr_array((weights, (rows, columns)), shape=hessian.shape)
        interpolation = (links + sparse.eye_array(len(left)))[:, ~chosen]
        hessian, left = interpolation.T @ hessian @ interpolation, left[~chosen]


def _strong_couplings(hessian: Any) -> tuple[Any, Any, Any]:
    """Each row's few largest couplings, and their weights in its conditional mean."""
    entries, diagonal = hessian.tocoo(), hessian.diagonal()
    rows, columns, values = entries.row, entries.col, entries.data
    usable = (rows != columns) & (np.minimum(diagonal[rows], diagonal[columns]) > 0)
    rows, columns, values = rows[usable], columns[usable], values[usable]
    sizes = np.abs(values) / np.sqrt(diagonal[rows] * diagonal[columns])
    order = np.lexsort((-sizes, rows))
    rows, columns, values, sizes = (a[order] for a in (rows, columns, values, sizes))
    first = np.searchsorted(rows, rows)
    strong = (np.arange(len(rows)) - first < _MOST_PARENTS) & (sizes < 1)
    strong &= sizes > np.maximum(_WEAK, _WEAK_SHARE * sizes[first])
    # The neighbours that are kept stand in for the others, so a level field stays so.
    pulls = np.maximum(-values, 0)
    whole, kept = (np.bincount(rows, p, len(diagonal)) for p in (pulls, pulls * strong))
    share = np.where(values < 0, np.minimum(whole[rows] / (kept[rows] + 1e-300), 2), 1)
    return rows[strong], columns[strong], (-values * share / diagonal[rows])[strong]


def _independent_set(rows: Any, columns: Any, size: int, rng: Any) -> Any:
    """Coordinates of which no two are coupled, those with few couplings first."""
    degree = np.bincount(rows, minlength=size)
    rank = degree + np.bincount(columns, minlength=size) + rng.random(size)
    pairs = np.append(rows, columns), np.append(columns, rows)
    chosen, free = np.zeros(size, bool), degree > 0
    while free.any():
        beaten = free[pairs[1]] & (rank[pairs[1]] < rank[pairs[0]])
        chosen |= free & (np.bincount(pairs[0], beaten, size) == 0)
        free &= ~chosen & (np.bincount(pairs[0], chosen[pairs[1]], size) == 0)
    return chosen
