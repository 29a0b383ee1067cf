"""Regions of zero density between two points, which no search may leap.

Beyond one the formula of a density often has values again, as for a negative scale.
They are not what the user meant, and no continuous path could reach them.
"""

import numpy as np

from pdmpjax.targets.evaluator import Evaluate

# A ridge between two modes is finite. One this much higher than both ends is a pole.
_POLE = 1e9
# A stretch on which the potential is this close to a parabola hides nothing.
_SMOOTH = 1e-3
_FIRST_POINTS, _HALVED_AT_ONCE, _ROUNDS = 9, 4, 40


def is_barred(evaluate: Evaluate, start: np.ndarray, end: np.ndarray) -> bool:
    """Whether the density vanishes somewhere on the line between two points.

    As in adaptive quadrature, the stretches that are least like a parabola are halved.
    """
    line = end - start
    times, values, slopes = np.zeros((3, 0))
    fresh = np.linspace(0, 1, _FIRST_POINTS)
    for _ in range(_ROUNDS):
        found, gradients = evaluate(start + fresh[:, None] * line)
        order = np.argsort(np.append(times, fresh))
        pairs = (times, fresh), (values, found), (slopes, gradients @ line)
        times, values, slopes = (np.append(*pair)[order] for pair in pairs)
        highest = max(values[0], values[-1])
        if not np.all(values < highest + abs(highest) + _POLE):
            return True
        widths, rises = np.diff(times), np.diff(values)
        misfits = np.abs(rises - widths * (slopes[1:] + slopes[:-1]) / 2)
        rough = misfits > _SMOOTH * np.maximum(1, 1e-2 * np.abs(values[1:]))
        # Relative to the rise, so that a steep but smooth stretch hides no pole.
        worst = np.argsort(-misfits * rough / (1 + np.abs(rises)) ** 0.5)
        worst = worst[rough[worst]][:_HALVED_AT_ONCE]
        if not worst.size:
            break
        fresh = times[worst] + widths[worst] / 2
    return False
