"""Fits a `HubLayer` for given hubs, one coordinate at a time, by Fisher divergence.

For `x = location + scale z` the loss is the mean of `(scale ∂U/∂x - z)²`. It is zero
where the coordinate is normal given the hubs, however few the draws. That makes it a
weighted regression of the gradient:

    ∂U/∂x ≈ (varying R² + fixed) x - tilt - R pull - R² level

Here `log R`, `tilt` and `level` are functions of the hubs, linear in their parameters.
"""

from itertools import accumulate, pairwise
from typing import Any, NamedTuple

import numpy as np

from pdmpjax.preconditioners.hub_layer import (
    CHUNK,
    LARGEST_LOG_ROOT,
    Coefficients,
    HubLayer,
    bent,
)
from pdmpjax.preconditioners.hub_slopes import Slopes
from pdmpjax.preconditioners.partners import NUM_FEATURES, Partners

_ITERATIONS = 25
# A step that changes a loss by less than this share of it is the last. Steps that are
# much damped get so many tries to change it by that share together.
_CONVERGED, _TRIES = 0.02, 6
# Among the draws a bend can pass for a fixed precision, but not down a neck. So bends
# move slowly until the other terms have explained what they can.
_BEND_DAMPING = 3
# The share of the draws that the fit does not see, and that may overrule it.
_HELD_OUT = 0.25
# Every parameter is expected to be about this large, in standard units.
_PRIOR_SD = 0.5
# A location is trusted down to a scale of this many standard errors.
_TRUSTED = 3
# A scale that changes by less than this over a hub's sd is log-linear in the hub.
_SLIGHT = 0.1
# To fit the probes too, a coordinate's loss on draws may grow by this factor and sum.
_LOSS_FOR_DEPTH, _NEGLIGIBLE_LOSS = 1.2, 0.02

# The first columns of a coordinate's parameters. The slopes on its `_Features` follow.
_VARYING, _FIXED, _TILT, _PULL, _LEVEL, _SLOPES = range(6)


class _Features(NamedTuple):
    """The functions of the hubs that each term follows, with a column for each draw.

    With partners they differ between coordinates, which are then a first axis.
    """

    level: Any
    tilt: Any
    root: Any
    bend: Any

    @staticmethod
    def of(u: Any, num_scales: int, flexible: bool) -> "_Features":
        scale_hubs = u[:num_scales]
        further = (u, bent(scale_hubs)[0]) if flexible else (u[:0], u[:0])
        return _Features(u, further[0], scale_hubs, further[1])

    def at(self, draws: slice) -> "_Features":
        return _Features(*(rows[..., draws] for rows in self))

    def among(self, chosen: Any) -> "_Features":
        return _Features(*(rows[chosen] if rows.ndim == 3 else rows for rows in self))

    def with_own(self, own: Any) -> "_Features":
        return self._replace(tilt=_joined(self.tilt, own), bend=_joined(self.bend, own))

    def columns(self) -> list[slice]:
        """Where the slopes on each of them are among the parameters."""
        ends = accumulate((rows.shape[-2] for rows in self), initial=_SLOPES)
        return [slice(*pair) for pair in pairwise(ends)]


def _joined(shared: Any, rows: Any) -> Any:
    if rows.ndim == 3:
        shared = np.broadcast_to(shared, (len(rows), *shared.shape))
    return np.concatenate([shared, rows], axis=-2)


def _combined(slopes: Any, rows: Any) -> Any:
    return slopes @ rows if rows.ndim == 2 else (slopes[:, None] @ rows)[:, 0]


def fitted_layer(
    blank: HubLayer,
    x: Any,
    gradients: Any,
    scales: list[int],
    locations: list[int],
    measured: dict[int, Slopes] | None = None,
    pairs: dict[int, int] | None = None,
    among: list[int] | None = None,
    probes: int = 0,
) -> HubLayer:
    """The layer for these hubs that best fits draws and their gradients.

    Slopes that were `measured` for the scale hubs are kept wherever they are slight.
    `pairs` gives the partner of each coordinate that has one. Only those `among` a list
    are fitted, if there is one. So many of the first rows are `probes`, and no draws.
    """
    hubs, partners = [*scales, *locations], blank.partners
    still = [*hubs, *(pairs or {}).values()]
    drawn = x[probes:], gradients[probes:]
    mean, sd = drawn[0].mean(axis=0), drawn[0].std(axis=0)
    # Absolute deviations, since a funnel's gradients have no variance to speak of.
    spread, steepness = (np.abs(a - a.mean(0)).mean(0) for a in drawn)
    unit, u = np.sqrt(spread / steepness), (x[:, hubs] - mean[hubs]) / sd[hubs]
    features = _Features.of(u.T, len(scales), blank.coefficients.root_bends is not None)
    if pairs:
        partners = Partners.of(pairs, drawn[0])
        features = features.with_own(np.transpose(partners.features(x)[0], (2, 0, 1)))
    levels, tilts, roots, bends = features.columns()
    found = np.tile(_constant(bends.stop), (x.shape[1], 1))
    largest, steep = np.full(x.shape[1], np.inf), np.ones(x.shape[1], bool)
    if measured:
        log_scales, shifts = np.transpose([measured[hub] for hub in scales], (1, 2, 0))
        steep = np.linalg.norm(log_scales, axis=1) > _SLIGHT
        found[:, _SLOPES : _SLOPES + len(scales)] = shifts / unit[:, None]
        found[:, roots] = -log_scales
    steep[still] = False
    if among:
        steep &= np.isin(np.arange(len(steep)), among)
    columns, width = np.flatnonzero(steep), max(1, CHUNK // max(len(x), bends.stop))
    for c in (columns[i : i + width] for i in range(0, len(columns), width)):
        draws, slopes = (x[:, c] - mean[c]) / unit[c], gradients[:, c] * unit[c]
        found[c], largest[c] = _fitted(draws.T, slopes.T, features.among(c), probes)
    found[still], largest[still] = _constant(bends.stop), np.inf
    offset = mean.copy()
    offset[still] = 0

    def padded(rows: Any, like: Any) -> Any:
        if like is None:
            return None
        return np.concatenate([rows, like[len(rows) :]]).astype(like.dtype)

    # z gets the units that x has where the hubs are at their means.
    varying, fixed, tilt, pull, level = found[:, :_SLOPES].T
    total = varying + fixed
    bending, tilting = found.T[bends], unit * found.T[tilts] / total
    if pairs and partners:
        bending, root_weights = np.split(bending, [-NUM_FEATURES])
        tilting, tilt_weights = np.split(tilting, [-NUM_FEATURES])
        partners = partners._replace(
            root_weights=root_weights, tilt_weights=tilt_weights
        )
    coefficients = Coefficients(
        np.log(varying / total) / 2,
        padded(found.T[roots], blank.coefficients.root_slopes),
        np.minimum(largest - np.log(total) / 2, LARGEST_LOG_ROOT),
        fixed / total,
        offset,
        unit * tilt / total,
        unit * pull / np.sqrt(varying * total),
        unit * level / varying,
        padded(unit * found.T[levels] / varying, blank.coefficients.level_slopes),
        padded(bending, blank.coefficients.root_bends),
        padded(tilting, blank.coefficients.tilt_slopes),
    )
    return HubLayer(
        padded(np.array(hubs), blank.indices),
        padded(mean[hubs], blank.mean),
        padded(1 / sd[hubs], blank.inverse_sd),
        coefficients,
        blank.umbrella,
        partners,
    )


def _constant(count: int) -> Any:
    """The parameters of a coordinate that does not follow the hubs."""
    return 1.0 * (np.arange(count) == _VARYING)


def _fitted(x: Any, g: Any, features: _Features, probes: int) -> tuple[Any, Any]:
    """Parameters for the coordinates on the rows, and the largest `log r` to trust."""
    seen = x.shape[1] - int(_HELD_OUT * (x.shape[1] - probes))

    def on(draws: slice) -> _Regression:
        return _Regression(x[:, draws], g[:, draws], features.at(draws))

    problem, unseen = on(slice(probes, seen)), on(slice(seen, None))
    best = problem.minimised(problem.first_guess())
    largest, loss = problem.largest_log_roots(best), unseen.loss(best)
    constant = np.tile(_constant(best.shape[1]), (len(x), 1))
    helps = (loss < (plain := unseen.loss(constant))) & ~np.isnan(largest)
    if probes:
        problem = on(slice(seen))
        deep = problem.minimised(best)
        limit = problem.largest_log_roots(deep)
        bearable = np.minimum(loss, plain) * _LOSS_FOR_DEPTH + _NEGLIGIBLE_LOSS
        deepens = (unseen.loss(deep) < bearable) & ~np.isnan(limit)
        best[deepens], largest[deepens] = deep[deepens], limit[deepens]
        helps |= deepens
    return np.where(helps[:, None], best, constant), np.where(helps, largest, np.inf)


class _Regression:
    """Least squares for several coordinates at once, by Levenberg and Marquardt."""

    def __init__(self, x: Any, g: Any, features: _Features) -> None:
        self._x, self._g = np.ascontiguousarray(x), np.ascontiguousarray(g)
        self._features, self._count = features, x.shape[1]
        self._columns = features.columns()
        self._levels, self._tilts, self._roots, self._bends = self._columns
        self._root_features = _joined(features.root, features.bend)
        # The slopes on a partner come after these.
        self._hub_bends = slice(first := self._bends.start, first + len(features.root))

    def _among(self, chosen: Any) -> "_Regression":
        rows = self._x[chosen], self._g[chosen]
        return _Regression(*rows, self._features.among(chosen))

    def first_guess(self) -> Any:
        """Slopes from a regression on the log scale, which wild draws cannot sway."""
        guess = np.tile(_constant(self._bends.stop), (len(self._x), 1))
        logs = np.log((self._g**2 + 1e-3) / (self._x**2 + 1e-3)) / 4
        u = self._features.root.T
        # With half of the precision fixed, the other half varies twice as fast.
        guess[:, self._roots] = 2 * np.linalg.lstsq(u - u.mean(axis=0), logs.T)[0].T
        guess[:, [_VARYING, _FIXED]] = 0.5
        return guess

    def _log_roots(self, p: Any) -> Any:
        return _combined(p[:, self._roots.start :], self._root_features)

    def _terms(self, p: Any) -> tuple[Any, ...]:
        """The residuals, and what their derivatives are made of."""
        column, root = p.T[:, :, None], np.exp(self._log_roots(p))
        square = root * root
        precision = column[_VARYING] * square + column[_FIXED]
        scale = 1 / np.sqrt(precision)
        level = square * (column[_LEVEL] + p[:, self._levels] @ self._features.level)
        tilt = column[_TILT] + _combined(p[:, self._tilts], self._features.tilt)
        pull = root * column[_PULL]
        residuals = scale * (self._g - precision * self._x + tilt + pull + level)
        return residuals, root, square, scale, 2 * level + pull

    def loss(self, p: Any) -> Any:
        return np.mean(self._terms(p)[0] ** 2, axis=1)

    def _normal_equations(self, p: Any) -> tuple[Any, Any, Any]:
        residuals, root, square, scale, moved = self._terms(p)
        count, features = self._count, self._features
        jacobian = np.empty((*p.shape, count))
        jacobian[:, _FIXED] = -scale * (self._x + residuals * scale / 2)
        jacobian[:, _VARYING] = square * jacobian[:, _FIXED]
        jacobian[:, _TILT], jacobian[:, _PULL] = scale, scale * root
        jacobian[:, _LEVEL] = scale * square
        by_root = 2 * p[:, _VARYING, None] * jacobian[:, _VARYING] + scale * moved
        terms = jacobian[:, _LEVEL], scale, by_root, by_root
        for term, rows, columns in zip(terms, features, self._columns, strict=True):
            np.multiply(term[:, None], rows, jacobian[:, columns])
        return (
            np.vecdot(residuals, residuals) / count,
            (jacobian @ residuals[..., None])[..., 0] / count,
            jacobian @ jacobian.mT / count,
        )

    def _ridge(self, loss: Any, count: int) -> Any:
        """The noisier a coordinate, the more its parameters are drawn towards zero."""
        strength = np.minimum(loss, 1) / self._count / _PRIOR_SD**2
        return strength[:, None] * (1 - _constant(count))

    def minimised(self, start: Any) -> Any:
        """The best parameters. Each coordinate goes on while its loss falls."""
        best, going, left = start.copy(), np.arange(len(start)), self
        loss, slope, curvature = self._normal_equations(best)
        damping, losses = np.full(len(best), 1e-3), np.full((_TRIES, len(best)), np.inf)
        for i in range(_ITERATIONS):
            losses[i % _TRIES, going] = loss
            p, ridge = best[going], self._ridge(loss, best.shape[1])
            slope_here = slope + ridge * p
            extra = ridge + damping[:, None] * np.einsum("nii->ni", curvature)
            extra[:, self._hub_bends] += _BEND_DAMPING * loss[:, None]
            # A precision of zero that would go negative is held where it is.
            extra[(p[:, _FIXED] == 0) & (slope_here[:, _FIXED] > 0), _FIXED] = 1e100
            trial = p - _solved(curvature, extra, slope_here[..., None])[..., 0]
            trial[:, _VARYING] = np.maximum(trial[:, _VARYING], p[:, _VARYING] / 4)
            trial[:, _FIXED] = np.maximum(trial[:, _FIXED], 0)

            new = left._normal_equations(trial)
            gain = loss - new[0] - (ridge * (trial**2 - p**2)).sum(axis=1)
            better = gain > 0
            best[going[better]] = trial[better]
            for old, fresh in zip((loss, slope, curvature), new, strict=True):
                old[better] = fresh[better]
            done = (np.abs(gain) < _CONVERGED * loss) & (damping < 1e-2)
            damping = np.where(better, damping / 10, np.maximum(damping * 10, 1e-4))
            gains = loss < (1 - _CONVERGED) * losses[(i + 1) % _TRIES, going]
            keep = ~done & gains & (loss > 1e-24)
            if not keep.any():
                break
            if not keep.all():
                going, damping, left = going[keep], damping[keep], left._among(keep)
                loss, slope, curvature = loss[keep], slope[keep], curvature[keep]
        return best

    def largest_log_roots(self, p: Any) -> Any:
        """Where the scale meets the error of the location, or the draws end."""
        loss, _, curvature = self._normal_equations(p)
        ridge = self._ridge(loss, p.shape[1])
        inverse = _solved(curvature, ridge, np.eye(p.shape[1]))
        levels = np.einsum("nii->ni", inverse)[:, _LEVEL : self._levels.stop].sum(
            axis=1
        )
        error = np.sqrt(np.abs(levels) * loss / self._count) / p[:, _VARYING]
        deepest = self._log_roots(p).max(axis=1) + np.log(p[:, _VARYING]) / 2
        return np.maximum(deepest, -np.log(_TRUSTED * error))


def _solved(matrices: Any, diagonals: Any, right: Any) -> Any:
    """Solutions for each matrix plus its diagonal. A broken matrix gives zero."""
    identity = np.eye(matrices.shape[-1])
    matrices = matrices + diagonals[..., None] * identity
    # With a diagonal of ones, no range of sizes can round a pivot to zero.
    units = (np.einsum("nii->ni", matrices)[..., None] + 1e-290) ** -0.5
    matrices = units * matrices * units.mT + 1e-13 * identity
    matrices[~np.isfinite(matrices).all(axis=(1, 2))] = 1e300 * identity
    solutions = units * np.linalg.solve(matrices, units * right)
    return np.where(np.isfinite(solutions), solutions, 0)
