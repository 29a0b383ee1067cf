"""Regions of zero density between two points, which no search may leap.

Beyond one the formula of a density often has values again, as for a negative scale.
They are not what the user meant, and no continuous path could reach them.
"""

import numpy as np

from pdmpjax.targets.evaluator import Evaluate

_POINTS, _MOST_NARROWINGS = 17, 24
# A ridge between two modes is finite. One this much higher than both ends is a pole.
_POLE = 1e9
# On a smooth stretch, one narrowing lessens the roughness by far more than this factor.
_SMOOTH, _NEGLIGIBLE = 25, 1e-2


def is_barred(evaluate: Evaluate, start: np.ndarray, end: np.ndarray) -> bool:
    """Whether the density vanishes somewhere on the line between two points.

    The search closes in on the stretch where the potential is least like a parabola.
    """
    ceiling, last = np.nan, 0.0
    for _ in range(_MOST_NARROWINGS):
        points = np.linspace(start, end, _POINTS)
        values, gradients = evaluate(points)
        if np.isnan(ceiling):
            highest = max(values[0], values[-1])
            ceiling = highest + abs(highest) + _POLE
        if not np.all(values < ceiling):
            return True
        slopes = gradients @ (points[1] - points[0])
        bends = np.diff(slopes)
        roughness = np.abs(np.diff(values) - (slopes[1:] + slopes[:-1]) / 2)
        roughness += np.abs(bends - np.median(bends))
        worst = int(np.argmax(roughness))
        if not roughness[worst] > max(last / _SMOOTH, _NEGLIGIBLE):
            break
        start, end = points[max(worst - 1, 0)], points[min(worst + 2, _POINTS - 1)]
        last = roughness[worst]
    return False
