"""How many digits the potential keeps. The Metropolis correction needs them."""

from typing import Any

import numpy as np

from pdmpjax.preconditioners import Affine
from pdmpjax.targets.evaluator import Evaluate

# With more rounding error than this in the log density, the correction turns to noise.
TOLERABLE_NOISE = 0.2
_LINES, _POINTS = 3, 24


def potential_noise(evaluate: Evaluate, frame: Affine, dtype: np.dtype) -> float:
    """The typical rounding error of the potential near the frame's centre."""
    directions = np.random.default_rng(0).normal(size=(_LINES, len(frame.centre)))
    directions /= np.linalg.norm(directions, axis=1, keepdims=True)
    lines = [(frame.forward(-y / 3), frame.forward(y)) for y in directions]
    return noise_along(evaluate, lines, dtype)


def noise_along(evaluate: Evaluate, lines: list[Any], dtype: np.dtype) -> float:
    """The same along lines of a standard deviation or so, each given by its ends.

    The potential's rises are compared with its gradient, in steps short enough for the
    trapezoid rule. Medians keep a true jump from counting.
    """
    noises = []
    for start, end in lines:
        points = np.linspace(start, end, _POINTS).astype(dtype).astype(float)
        values, gradients = evaluate(points)
        with np.errstate(all="ignore"):
            slopes = (gradients[1:] + gradients[:-1]) / 2
            expected = np.sum(slopes * np.diff(points, axis=0), axis=1)
            rises = np.diff(values)
        usable = np.isfinite(rises + expected)
        if usable.sum() < 4:
            continue
        rises, expected = rises[usable], expected[usable]
        scatter = np.median(np.abs(np.diff(rises - expected))) / 1.6
        # A coarsely rounded potential is a staircase: level, and then a whole unit up.
        stair = 0.0
        if np.mean((rises == 0) & (expected != 0)) > 0.5:
            stair = np.min(np.abs(rises[rises != 0]), initial=np.abs(expected).sum())
        unit = np.finfo(dtype).eps * np.min(np.abs(values[np.isfinite(values)]))
        noises.append(max(scatter, stair / 3, unit / 4))
    return float(np.median(noises)) if noises else 0.0
