"""Points at the edge of some draws, and just beyond it.

A wall that should not be there keeps the draws on its near side, so it cannot show at
any draw.
"""

from typing import NamedTuple

import numpy as np

# So many sides of coordinates are looked at, in about so many of the draws' numbers.
_SIDES, _MOST_NUMBERS = 12, 2**20
# The steps beyond: in standard deviations, and as a share of the way from the centre.
_ALONG_AXIS, _OUTWARDS = 0.25, 0.1
_IN_BULK = 16


class Edges(NamedTuple):
    """Rows of points. Those where the draws end most abruptly come first."""

    extremes: np.ndarray
    beyond: np.ndarray


@np.errstate(all="ignore")
def edges_of(draws: np.ndarray) -> Edges:
    """For flat draws, with any leading axes."""
    points = draws.reshape(-1, draws.shape[-1])
    points = points[:: 1 + min(points.size // _MOST_NUMBERS, len(points) // 200)]
    points = points.astype(float)
    if len(points) < 2:
        return Edges(points, points)
    centre, spread = points.mean(axis=0), points.std(axis=0)
    tail = max(1, len(points) // 100)
    ordered = np.sort(points, axis=0)
    gaps = np.stack([ordered[tail] - ordered[0], ordered[-1] - ordered[-1 - tail]])
    first = np.argsort(gaps / spread, axis=None)[:_SIDES]
    is_upper, axes = np.unravel_index(first, gaps.shape)
    signs = 2 * is_upper - 1
    extremes = points[np.argmax(signs * points[:, axes], axis=0)]
    along = extremes.copy()
    along[np.arange(len(axes)), axes] += _ALONG_AXIS * signs * spread[axes]
    # On a narrow ridge, only a step that keeps to it finds any density.
    outwards = extremes + _OUTWARDS * (extremes - centre)
    return Edges(extremes, np.stack([along, outwards], 1).reshape(-1, len(centre)))


def some_of(draws: np.ndarray) -> np.ndarray:
    """A few rows, from all over the draws."""
    points = draws.reshape(-1, draws.shape[-1])
    return points[:: -(-len(points) // _IN_BULK) or 1]
