"""Fits a `HubLayer` for given hubs, one coordinate at a time, by Fisher divergence.

For `x = location + scale z` the loss is the mean of `(scale ∂U/∂x - z)²`. It is zero
where the coordinate is normal given the hubs, however few the draws.
"""

from typing import Any

import numpy as np

from pdmpjax.preconditioners.hub_layer import Coefficients, HubLayer

_ITERATIONS = 8
# The share of the draws that the fits do not see, and that chooses among their forms.
_HELD_OUT = 0.25
# A slope per standard deviation of a hub is expected to be about this large.
_PRIOR_SD = 0.5
# How many numbers are worked on together, so that they stay in the cache.
_CHUNK = 2**15

# The first columns of a coordinate's parameters. The slopes follow.
_LOG_ROOT, _LOG_FIXED, _OFFSET, _LEVEL, _PULL, _SLOPES = range(6)


def fitted_layer(
    x: Any, gradients: Any, scales: list[int], locations: list[int]
) -> HubLayer:
    """The layer for these hubs that best fits draws and their gradients."""
    hubs, blank = [*scales, *locations], HubLayer.identity(x.shape[1])
    mean, sd = x.mean(axis=0), x.std(axis=0)
    unit = np.sqrt(sd / gradients.std(axis=0))
    u = (x[:, hubs] - mean[hubs]) / sd[hubs]
    draws, slopes = ((x - mean) / unit).T, (gradients * unit).T
    width = max(1, _CHUNK // len(x))
    chunks = (slice(i, i + width) for i in range(0, x.shape[1], width))
    found = np.concatenate(
        [_best_forms(draws[c], slopes[c], u, len(scales)) for c in chunks]
    )
    found[hubs] = _constant(found.shape[1])

    def padded(rows: Any, like: Any) -> Any:
        return np.concatenate([rows, like[len(rows) :]]).astype(like.dtype)

    # Rescale z to the units of x, where the hubs are at their means.
    fixed = np.exp(found[:, _LOG_FIXED])
    total = np.exp(2 * found[:, _LOG_ROOT]) + fixed
    root_slopes, level_slopes = np.split(found[:, _SLOPES:].T, [len(scales)])
    offset = mean + unit * found[:, _OFFSET]
    offset[hubs] = 0
    coefficients = Coefficients(
        found[:, _LOG_ROOT] - np.log(total) / 2,
        padded(root_slopes, blank.coefficients.root_slopes),
        fixed / total,
        offset,
        unit * found[:, _LEVEL],
        padded(unit * level_slopes, blank.coefficients.level_slopes),
        unit * found[:, _PULL] / np.sqrt(total),
    )
    return HubLayer(
        padded(np.array(hubs), blank.indices),
        padded(mean[hubs], blank.mean),
        padded(1 / sd[hubs], blank.inverse_sd),
        coefficients,
    )


def _constant(count: int) -> Any:
    """The parameters of a coordinate that does not follow the hubs."""
    return np.where(np.arange(count) == _LOG_FIXED, -np.inf, 0)


def _best_forms(x: Any, g: Any, u: Any, num_scales: int) -> Any:
    """For each coordinate, on the rows: constant, log-linear or pooled parameters."""
    seen = len(u) - int(_HELD_OUT * len(u))
    problem = _Problem(x[:, :seen], g[:, :seen], u[:seen], num_scales)
    constant = np.tile(_constant(_SLOPES + num_scales + u.shape[1]), (len(x), 1))
    log_linear = problem.minimised(problem.first_guess(constant))
    # Half of the precision is fixed at first, and the other half varies twice as much.
    pooled = log_linear.copy()
    pooled[:, _LOG_ROOT] -= np.log(2) / 2
    pooled[:, _LOG_FIXED] = 2 * pooled[:, _LOG_ROOT]
    pooled[:, _OFFSET] += pooled[:, _LEVEL]
    pooled[:, _OFFSET] += pooled[:, _PULL] * np.exp(-log_linear[:, _LOG_ROOT])
    pooled[:, [_LEVEL, _PULL]] = 0
    pooled[:, _SLOPES:] *= 2
    forms = np.stack([constant, log_linear, problem.minimised(pooled)])
    unseen = _Problem(x[:, seen:], g[:, seen:], u[seen:], num_scales)
    losses = np.nan_to_num([unseen.loss(form) for form in forms], nan=np.inf)
    return forms[losses.argmin(axis=0), np.arange(len(x))]


class _Problem:
    """Least squares for several coordinates at once, by Levenberg and Marquardt."""

    def __init__(self, x: Any, g: Any, u: Any, num_scales: int) -> None:
        self._x, self._g = np.ascontiguousarray(x), np.ascontiguousarray(g)
        self._u, self._scale_hubs = u.T, u.T[:num_scales]
        self._level_slopes = _SLOPES + num_scales

    def first_guess(self, constant: Any) -> Any:
        """Slopes from a regression on the log scale, which wild draws cannot sway."""
        logs = np.log((self._g**2 + 1e-2) / (self._x**2 + 1e-2)) / 4
        slopes = np.linalg.lstsq(self._scale_hubs.T, logs.T)[0].T
        guess = constant.copy()
        guess[:, _SLOPES : self._level_slopes] = slopes
        return guess

    def _terms(self, p: Any) -> tuple[Any, ...]:
        """The residuals, and what their derivatives are made of."""
        column = p.T[:, :, None]
        varying = p[:, _SLOPES : self._level_slopes] @ self._scale_hubs
        root, fixed = np.exp(column[_LOG_ROOT] + varying), np.exp(column[_LOG_FIXED])
        precision = root * root
        scale = 1 / np.sqrt(precision + fixed)
        shifted = self._x - column[_OFFSET]
        level = column[_LEVEL] + p[:, self._level_slopes :] @ self._u
        prior, pull = precision * (shifted - level), root * column[_PULL]
        residuals = scale * (self._g - prior - fixed * shifted + pull)
        return residuals, root, fixed, precision, scale, shifted, prior, pull

    def loss(self, p: Any) -> Any:
        return np.mean(self._terms(p)[0] ** 2, axis=1)

    def _normal_equations(self, p: Any) -> tuple[Any, Any, Any]:
        residuals, root, fixed, precision, scale, shifted, prior, pull = self._terms(p)
        by_level, damped = scale * precision, residuals * scale
        by_root = scale * (pull - 2 * prior) - damped * by_level
        jacobian = np.empty((*p.shape, residuals.shape[1]))
        jacobian[:, _LOG_ROOT], jacobian[:, _LEVEL] = by_root, by_level
        jacobian[:, _LOG_FIXED] = -fixed * scale * (shifted + damped / 2)
        jacobian[:, _OFFSET], jacobian[:, _PULL] = 1 / scale, scale * root
        middle = self._level_slopes
        np.multiply(by_root[:, None], self._scale_hubs, jacobian[:, _SLOPES:middle])
        np.multiply(by_level[:, None], self._u, jacobian[:, middle:])
        count = residuals.shape[1]
        return (
            np.mean(residuals**2, axis=1),
            (jacobian @ residuals[..., None])[..., 0] / count,
            jacobian @ jacobian.mT / count,
        )

    def minimised(self, p: Any) -> Any:
        identity = np.eye(p.shape[1])
        shrunk = np.arange(p.shape[1]) >= _OFFSET
        loss, slope, curvature = self._normal_equations(p)
        damping = np.full(len(p), 1e-2)
        for _ in range(_ITERATIONS):
            # The noisier a coordinate, the more its parameters are drawn towards zero.
            ridge = (loss / self._u.shape[1] / _PRIOR_SD**2)[:, None] * shrunk
            free = np.where(shrunk, p, 0)
            matrix = curvature + (ridge + damping[:, None])[..., None] * identity
            usable = np.isfinite(matrix).all(axis=(1, 2))
            matrix[~usable] = identity
            step = np.linalg.solve(matrix, -(slope + ridge * free)[..., None])[..., 0]
            new = self._normal_equations(p + step)
            penalty = np.sum(ridge * ((free + step) ** 2 - free**2), axis=1)
            better = usable & (new[0] + penalty < loss)
            if np.all(np.abs(loss - new[0]) < 1e-2 * loss + 1e-5):
                return np.where(better[:, None], p + step, p)
            p = np.where(better[:, None], p + step, p)
            for old, fresh in zip((loss, slope, curvature), new, strict=True):
                old[better] = fresh[better]
            damping = np.where(better, np.maximum(damping / 10, 1e-6), damping * 30)
        return p
