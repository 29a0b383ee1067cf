"""A rising curve for each coordinate, which takes out its skew and its long tails.

The log of a scale has a long left tail and a wall on its right, so no one step size
suits both. Split y smoothly into a right part p and a left part m, with `y = p - m` and
`p m = 1`:

    warped = shift + right p - left m + right_tail p² - left_tail m²

Any weights that are not negative give a rising curve. A square turns a normal tail into
an exponential one.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from pdmpjax.arrays import cond, fori_loop, namespace_of

_NEWTON_STEPS = 5
# The weights of a straight line, and the least that a fit may give.
_STRAIGHT = np.array([0.0, 1, 1, 0, 0])
_LEAST = np.array([-np.inf, 0.1, 0.1, 0, 0])
_ITERATIONS, _CONVERGED = 8, 0.01
# A curve must lower its coordinate's divergence by this much, and by this share of it.
_LEAST_GAIN, _LEAST_SHARE_GAINED = 0.02, 0.15


class Warp(NamedTuple):
    """`weights` has the five of the formula on its rows, and a column per coordinate.

    `count` says how many coordinates it bends.
    """

    weights: Any
    count: Any

    @property
    def is_used(self) -> Any:
        return self.count > 0

    @staticmethod
    def identity(size: int) -> Warp:
        return Warp(np.tile(_STRAIGHT[:, None], size), np.int32(0))

    def places(self) -> list[int]:
        """The coordinates that it bends."""
        return np.flatnonzero((self.weights.T != _STRAIGHT).any(axis=1)).tolist()

    def _curve(self, y: Any) -> tuple[Any, Any, Any]:
        """The warped point, the curve's slope, and the slope of that slope's log."""
        xp = namespace_of(self, y)
        return cond(
            xp, self.is_used, lambda: _curve(self.weights, y), (y, 1 + 0 * y, 0 * y)
        )

    def inverse(self, warped: Any) -> Any:
        xp = namespace_of(self, warped)
        if xp is not np:
            return cond(
                xp, self.is_used, lambda: _inverse(self.weights, warped), warped
            )
        y, bent = warped.copy(), self.places()
        y[..., bent] = _inverse(self.weights[:, bent], warped[..., bent])
        return y

    def linearize(self, y: Any) -> tuple[Any, Any, Callable[[Any], Any]]:
        """As for a `Preconditioner`."""
        xp, (warped, slope, bend) = namespace_of(self, y), self._curve(y)
        log_det = xp.sum(xp.log(slope), axis=-1)
        return warped, log_det, lambda gradient: gradient * slope - bend

    def pulled_back(self, warped: Any, gradients: Any) -> tuple[Any, Any]:
        """Draws and their gradients on the host, in the coordinates y."""
        if not self.is_used:
            return warped, gradients
        y = self.inverse(warped)
        return y, self.linearize(y)[2](gradients)


def _sides(y: Any) -> tuple[Any, Any, Any]:
    """The right part, the left part, and their sum."""
    length = namespace_of(y).sqrt(y**2 + 4)
    return (length + y) / 2, (length - y) / 2, length


def _curve(weights: Any, y: Any) -> tuple[Any, Any, Any]:
    (shift, right, left, right_tail, left_tail), (p, m, length) = weights, _sides(y)
    rise, fall = right_tail * p * p, left_tail * m * m
    lean = right * p - left * m
    steep = right * p + left * m + 2 * (rise + fall)
    bend = ((lean + 4 * (rise - fall)) / steep - y / length) / length
    return shift + lean + rise - fall, steep / length, bend


def _inverse(weights: Any, warped: Any) -> Any:
    """Newton's method in `log p`, on the log of the rising terms over the falling.

    The slope of that lies between one and four, so a few steps serve from any start.
    """
    xp = namespace_of(weights, warped)
    shift, right, left, right_tail, left_tail = weights
    below, above = xp.maximum(shift - warped, 0), xp.maximum(warped - shift, 0)

    def closer(_: Any, p: Any) -> Any:
        rise, fall = right_tail * p * p, left_tail / p / p
        up, down = right * p + rise, left / p + fall
        slope = (up + rise) / (up + below) + (down + fall) / (down + above)
        return p * ((down + above) / (up + below)) ** (1 / slope)

    p = fori_loop(xp, _NEWTON_STEPS, closer, xp.ones_like(warped))
    return p - 1 / p


@np.errstate(all="ignore")
def fitted_warp(warped: Any, gradients: Any, seen: int) -> Warp:
    """The warp of least Fisher divergence on the first draws, where the rest agree.

    That divergence is a sum over coordinates, so each is fitted alone.
    """
    weights = Warp.identity(warped.shape[1]).weights
    if not len(among := _promising(warped[:seen], gradients[:seen])):
        return Warp(weights, np.int32(0))
    warped, gradients, straight = (
        warped[:, among],
        gradients[:, among],
        weights[:, among],
    )
    found = _minimised(straight, warped[:seen], gradients[:seen])
    before, after = (
        _gaps(w, _inverse(w, warped[seen:]), gradients[seen:]).var(axis=0)
        for w in (straight, found)
    )
    helps = _is_worth_it(before - after, before)
    weights[:, among[helps]] = found[:, helps]
    return Warp(weights, np.int32(helps.sum()))


def warp_through(y: Any, warped: Any) -> Warp:
    """The curves nearest to these points, a row for each. NaNs leave one straight."""
    from scipy.optimize import lsq_linear

    weights, (p, m, _) = Warp.identity(y.shape[1]).weights, _sides(y)
    terms = np.array([np.ones_like(y), p, -m, p * p, -m * m]).T
    among = np.flatnonzero(np.isfinite(y + warped).all(axis=0))
    for i in among:
        weights[:, i] = lsq_linear(terms[i], warped[:, i], (_LEAST, np.inf), "bvls").x
    return Warp(weights, np.int32(len(among)))


def _is_worth_it(gain: Any, loss: Any) -> Any:
    return gain > np.maximum(_LEAST_GAIN, _LEAST_SHARE_GAINED * loss)


def _promising(y: Any, gradients: Any) -> Any:
    """The coordinates whose gradient follows a square or a cube of their own value."""
    gaps, gain = gradients - y, 0
    gaps = gaps - gaps.mean(axis=0)
    for power in (y * y, y * (y * y - 3)):
        gain += np.mean(gaps * power, axis=0) ** 2 / power.var(axis=0)
    return np.flatnonzero(_is_worth_it(gain, gaps.var(axis=0)))


def _gaps(weights: Any, y: Any, gradients: Any) -> Any:
    """How far the gradients in y are from a standard normal's."""
    _, slope, bend = _curve(weights, y)
    return gradients * slope - bend - y


def _minimised(weights: Any, warped: Any, gradients: Any) -> Any:
    """Levenberg and Marquardt's method, for all coordinates at once."""
    y, damping = warped, np.full(warped.shape[1], 1e-2)
    gaps, nudges = _gaps(weights, y, gradients), 1e-6 * np.eye(5)[..., None]
    for _ in range(_ITERATIONS):
        # A nudge to a weight also moves the y that a draw comes from.
        value, slope, _ = _curve(weights, y)
        moved = ((w, y - (_curve(w, y)[0] - value) / slope) for w in weights + nudges)
        jacobian = np.array([_gaps(*at, gradients) - gaps for at in moved]).T / 1e-6
        curvature, downhill = jacobian.mT @ jacobian, -jacobian.mT @ gaps.T[..., None]
        is_held = (weights.T <= _LEAST) & (downhill[..., 0] < 0)
        extra = np.where(is_held, 1e100, damping[:, None] * len(y))
        step = np.linalg.solve(
            np.nan_to_num(curvature) + extra[..., None] * np.eye(5), downhill
        )
        trial = np.maximum(weights.T + step[..., 0], _LEAST).T
        new_y = _inverse(trial, warped)
        new = _gaps(trial, new_y, gradients)
        share = 1 - np.mean(new**2, axis=0) / np.mean(gaps**2, axis=0)
        better = share > 0
        weights, y, gaps = (
            np.where(better, *pair)
            for pair in ((trial, weights), (new_y, y), (new, gaps))
        )
        damping = np.where(better, damping / 4, damping * 10)
        if np.all(np.abs(share) < _CONVERGED):
            break
    return weights
