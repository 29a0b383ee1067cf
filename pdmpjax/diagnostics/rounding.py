"""How many digits the potential keeps. The Metropolis correction needs them."""

from typing import Any

import numpy as np

from pdmpjax.arrays import median_where, namespace_of, stacked
from pdmpjax.preconditioners import Preconditioner
from pdmpjax.targets.evaluator import Evaluate

# With more rounding error than this in the log density, the correction turns to noise.
TOLERABLE_NOISE = 0.2
_LINES, _POINTS = 3, 24


def potential_noise(evaluate: Evaluate, frame: Preconditioner, dtype: Any) -> Any:
    """The typical rounding error of the potential near the frame's centre."""
    if dtype == np.float64:
        return 0.0
    y = np.random.default_rng(0).normal(size=(_LINES, len(frame.centre)))
    y /= np.linalg.norm(y, axis=1, keepdims=True)
    return noise_along(evaluate, frame.forward(-y / 3), frame.forward(y), dtype)


@np.errstate(all="ignore")
def noise_along(evaluate: Evaluate, starts: Any, ends: Any, dtype: Any) -> Any:
    """The same along lines of a standard deviation or so, given by rows of ends.

    The potential's rises are compared with its gradient, in steps short enough for the
    trapezoid rule. Medians keep a true jump from counting.
    """
    xp = namespace_of(starts, ends)

    def on_line(i: Any) -> tuple[Any, Any]:
        points = xp.linspace(starts[i], ends[i], _POINTS).astype(dtype).astype(float)
        values, gradients = evaluate(points)
        slopes = (gradients[1:] + gradients[:-1]) / 2
        expected = xp.sum(slopes * xp.diff(points, axis=0), axis=1)
        rises = xp.diff(values)
        usable, bends = xp.isfinite(rises + expected), xp.abs(xp.diff(rises - expected))
        scatter = median_where(xp, bends, xp.isfinite(bends)) / 1.6
        # A coarsely rounded potential is a staircase: level, and then a whole unit up.
        is_stair = xp.sum(usable & (rises == 0) & (expected != 0)) > usable.sum() / 2
        total = xp.where(usable, xp.abs(expected), 0).sum()
        stair = xp.where(usable & (rises != 0), xp.abs(rises), total).min()
        least = xp.where(xp.isfinite(values), xp.abs(values), np.inf).min()
        unit = float(np.finfo(dtype).eps) * least
        noise = xp.maximum(xp.maximum(scatter, unit / 4), is_stair * stair / 3)
        return noise, usable.sum() >= 4

    return median_where(xp, *stacked(xp, len(starts), on_line))
