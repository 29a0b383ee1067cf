"""Regions of zero density between two points, which no search may leap.

Beyond one the formula of a density often has values again, as for a negative scale.
They are not what the user meant, and no continuous path could reach them.
"""

import numpy as np

from pdmpjax.targets.evaluator import Evaluate

_POINTS, _NARROWINGS, _MOST_PEAKS = 17, 7, 2
# A ridge between two modes is finite. One this much higher than both ends is a pole.
_POLE = 1e9


def is_barred(evaluate: Evaluate, start: np.ndarray, end: np.ndarray) -> bool:
    """Whether the density vanishes somewhere on the line between two points."""
    values, peaks = _scanned(evaluate, start, end)
    highest = max(values[0], values[-1])
    ceiling = highest + abs(highest) + _POLE
    if not np.all(values < ceiling):
        return True
    for low, high in peaks[:_MOST_PEAKS]:
        for _ in range(_NARROWINGS):
            values, inner = _scanned(evaluate, low, high)
            if not np.all(values < ceiling):
                return True
            if not inner:
                break
            low, high = inner[0]
    return False


def _scanned(
    evaluate: Evaluate, start: np.ndarray, end: np.ndarray
) -> tuple[np.ndarray, list[np.ndarray]]:
    """The potential along a line, and the points around each peak, highest first."""
    points = np.linspace(start, end, _POINTS)
    values, gradients = evaluate(points)
    slopes = gradients @ (end - start)
    rises = np.diff(values)
    # Uphill from one end and lower at the other, or the same seen from that end.
    peaked = ((slopes[:-1] > 0) & ((slopes[1:] < 0) | (rises < 0))) | (
        (slopes[1:] < 0) & (rises > 0)
    )
    found = sorted(np.flatnonzero(peaked), key=lambda i: -values[i : i + 2].max())
    return values, [points[i : i + 2] for i in found]
