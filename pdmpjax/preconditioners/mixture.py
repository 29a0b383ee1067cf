"""Coordinates of its own for each mode, and how far a point belongs to each."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from pdmpjax.arrays import namespace_of, stacked
from pdmpjax.preconditioners.frame import Frame, triangular

# Student's tails, so that a point far from every mode is not bound to the widest.
_DEGREES_OF_FREEDOM = 4
# A mode's old weight counts for so many draws, and none falls below the least.
_WEIGHT_MEMORY, _LEAST_WEIGHT = 10, 1e-4
# So many draws of a window tell about as much as one independent one.
_DRAWS_PER_ESS = 3


class Mixture(NamedTuple):
    """Frames along a first axis, of which `number` count. Arrays may be JAX's.

    Attributes:
        scales: diagonals or Cholesky factors, so that like modes are turned alike.
        weights: each mode's share of the mass, as far as it is known.
    """

    centres: Any
    scales: Any
    inverses: Any
    log_dets: Any
    weights: Any
    number: Any

    @staticmethod
    def of(
        frames: Frame, log_weights: Any, number: Any, may_grow: bool = True
    ) -> Mixture:
        """From Gaussians along a first axis."""
        xp, (given, size) = namespace_of(frames), frames.centre.shape
        room = max(int(np.clip(512 // size, 8, 32)) * may_grow, given)
        used = xp.arange(room) < number
        own = xp.where(used, xp.arange(room), 0)
        centres, scales, logs = frames.centre[own], frames.scale[own], log_weights[own]
        if scales.ndim == 3:
            scales = stacked(xp, room, lambda k: triangular(scales[k]))
        weights = xp.nan_to_num(xp.exp(logs - logs.max()), nan=1.0) * used
        return _completed(centres, scales, weights, xp.asarray(number, np.int32))

    @property
    def room(self) -> int:
        return len(self.weights)

    @property
    def used(self) -> Any:
        return namespace_of(self).arange(self.room) < self.number

    def frame(self, k: Any) -> Frame:
        return Frame(self.centres[k], self.scales[k])

    def whitened(self, x: Any) -> Any:
        """Points in each mode's coordinates, on a new axis before the last."""
        offsets = x[..., None, :] - self.centres
        if self.scales.ndim == 2:
            return offsets * self.inverses
        return namespace_of(self, x).einsum("kij,...kj->...ki", self.inverses, offsets)

    def log_shares(self, x: Any) -> Any:
        """How far each point belongs to each mode. The shares add up to one."""
        xp, size = namespace_of(self, x), x.shape[-1]
        squares = xp.sum(self.whitened(x) ** 2, axis=-1) / _DEGREES_OF_FREEDOM
        squares = xp.minimum(squares, xp.finfo(squares.dtype).max)
        logs = xp.log(self.weights) - self.log_dets
        logs = logs - (_DEGREES_OF_FREEDOM + size) / 2 * xp.log1p(squares)
        logs = xp.where(self.used, logs, -np.inf)
        logs = logs - logs.max(axis=-1, keepdims=True)
        return logs - xp.log(xp.sum(xp.exp(logs), axis=-1, keepdims=True))

    def assigned(self, x: Any) -> tuple[Any, Any]:
        """The mode to which each point most belongs, and the point as seen from it."""
        xp, modes = namespace_of(self, x), self.log_shares(x).argmax(axis=-1)
        own = xp.take_along_axis(self.whitened(x), modes[..., None, None], axis=-2)
        return modes, own[..., 0, :]

    def refitted(self, x: Any) -> Mixture:
        """The mixture for these rows of draws. What is within their noise stays."""
        xp, (modes, y), size = namespace_of(self, x), self.assigned(x), x.shape[1]
        # Draws this far out are of a mode that is not known yet.
        is_near = xp.linalg.norm(y, axis=1) < 1.5 * bulk_radius(size)
        y = xp.where(is_near[:, None], y, 0)

        def fitted(k: Any) -> Frame:
            return _shrunk_fit(self.frame(k), y, (modes == k) & is_near)

        counts = is_near @ (modes[:, None] == xp.arange(self.room)).astype(y.dtype)
        weights = (counts + _WEIGHT_MEMORY * self.weights) * self.used
        return _completed(*stacked(xp, self.room, fitted), weights, self.number)

    def describe(self) -> str:
        weights = np.sort(self.weights[: self.number])[::-1]
        listed = ", ".join(f"{weight:.2g}" for weight in weights[:8])
        more = ", ..." * (len(weights) > 8)
        return f"{len(weights)}, with weights of about {listed}{more}"


def bulk_radius(size: int) -> float:
    """Hardly any point of a standard normal lies further out."""
    return size**0.5 + 3


def _completed(centres: Any, scales: Any, weights: Any, number: Any) -> Mixture:
    xp = namespace_of(centres, scales, weights)
    if scales.ndim == 2:
        inverses, diagonals = 1 / scales, scales
    else:
        # Row by row, so that the coordinates' units cost no digits.
        diagonals = xp.diagonal(scales, axis1=1, axis2=2)
        units = scales / diagonals[:, :, None]
        inverses = stacked(xp, len(units), lambda k: xp.linalg.inv(units[k]))
        inverses = inverses / diagonals[:, None, :]
    weights = xp.maximum(weights / weights.sum(), _LEAST_WEIGHT)
    log_dets = xp.log(diagonals).sum(axis=1)
    return Mixture(centres, scales, inverses, log_dets, weights, number)


def _shrunk_fit(old: Frame, y: Any, belongs: Any) -> Frame:
    """James and Stein's estimate, from points in the old frame's own coordinates."""
    xp, size = namespace_of(old, y), y.shape[1]
    shares = belongs.astype(y.dtype) / xp.maximum(belongs.sum(), 1)
    mean, ess = shares @ y, belongs.sum() / _DRAWS_PER_ESS + 1e-9

    def trusted(change: Any, noise: int) -> Any:
        trust = 1 - noise / ess / (xp.sum(change**2) + 1e-9)
        return change * xp.clip(trust, 0, ess / (ess + 2)).astype(y.dtype)

    spread, centre = y - mean, old.forward(trusted(mean, size))
    variances = 1 + trusted(shares @ spread**2 - 1, 2 * size)
    if old.is_diagonal:
        return Frame(centre, old.scale * xp.sqrt(variances))
    unit = xp.eye(size, dtype=y.dtype)
    spread = spread / xp.sqrt(shares @ spread**2 + 1e-9)
    between = (shares[:, None] * spread).T @ spread * (1 - unit)
    factor = xp.linalg.cholesky(unit + trusted(between, size**2))
    return Frame(centre, old.scale @ (xp.sqrt(variances)[:, None] * factor))
