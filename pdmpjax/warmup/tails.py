"""Whether a density falls off far from its mode, as a proper one must.

A periodic density has a mode and a scale like any other. Chains would wander over it
for a long time before their spread gave it away.
"""

import numpy as np

from pdmpjax.preconditioners import Frame
from pdmpjax.targets import Model
from pdmpjax.targets.evaluator import Evaluate
from pdmpjax.warmup.barriers import is_barred

# In scales. Only a direction that is still level goes on to the next, since a model may
# be slow or fail far out.
_DISTANCES = 30, 1e3, 1e6, 1e10, 1e14
# No period is in step with all of these.
_JITTERS = np.array([1.0, 1.13, 1.37, 1.61, 1.9])
# Level is a rise of less than the distance's logarithm and the first of these, and of
# less than the second. The last stretch then has a thousand times the mode's mass.
_SLACK, _HIGHEST_RISE = 5, 25
# The widest coordinates are looked at, as many as so many operations allow.
_MOST_AXES, _BUDGET = 32, 1e7


@np.errstate(all="ignore")
def level_coordinate(model: Model, evaluate: Evaluate, frame: Frame) -> int:
    """A coordinate along which the potential never rises, or -1."""
    x, scales = frame.centre, frame.marginal_scales()
    count = int(np.clip(_BUDGET / model.cost / 2 / len(_JITTERS), 1, _MOST_AXES))
    axes = np.repeat(np.argsort(-scales)[:count], 2)
    steps = np.zeros((len(axes), len(x)))
    steps[np.arange(len(axes)), axes] = scales[axes] * np.resize([1, -1], len(axes))
    level = evaluate(x[None])[0][0]
    for distance in _DISTANCES:
        points = x + distance * _JITTERS[:, None] * steps[:, None]
        # An angle that the target wraps round gets nowhere.
        moved = np.abs(model.target.comparable(points, model.layout) - x) / scales
        is_far = moved.max(axis=-1) > distance / 2
        rows = points.reshape(-1, len(x))
        rises = evaluate(rows)[0].reshape(is_far.shape) - level
        if model.domain is not None:
            is_far &= np.all(model.domain.gaps(rows) > 0, axis=1).reshape(is_far.shape)
        is_far &= np.isfinite(rises)  # An overflow gets a message of its own.
        is_level = is_far & (rises < min(np.log(distance) + _SLACK, _HIGHEST_RISE))
        # Beyond a region of zero density a formula may fall again, and means nothing.
        for i in np.flatnonzero(is_level.any(axis=1)):
            is_level[i] = not is_barred(evaluate, x, points[i, is_level[i].argmax()])
        axes, steps = (each[is_level.any(axis=1)] for each in (axes, steps))
        if not len(axes):
            return -1
    return int(axes[0])
