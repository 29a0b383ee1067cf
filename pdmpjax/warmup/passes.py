"""The search for a low way between two points, round whatever rises on the line."""

import numpy as np

from pdmpjax.preconditioners import Frame
from pdmpjax.targets.evaluator import Evaluate
from pdmpjax.warmup.descent import descend

_STOPS, _STEPS_ON_PLANE, _MOST_BENDS = np.linspace(0, 1, 33)[:, None], 100, 4


def has_way_below(
    level: float,
    evaluate: Evaluate,
    start: np.ndarray,
    end: np.ndarray,
    scale: np.ndarray,
    bends: int = _MOST_BENDS,
) -> bool:
    """Whether the potential can stay below this level. `scale` is that of a `Frame`.

    Any way crosses the plane through the line's highest point. So the line is bent to
    the plane's lowest one, and both halves are looked at in turn.
    """
    line = start + _STOPS * (end - start)
    potentials = np.nan_to_num(evaluate(line)[0], nan=np.inf, posinf=np.inf)
    if potentials.max() <= level or not bends:
        return True
    if potentials.max() == np.inf or len(start) == 1:
        return False
    frame = Frame(line[potentials.argmax()], scale)
    normal = frame.shrink(end - start)
    normal /= np.linalg.norm(normal)

    def on_plane(y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        values, gradients = evaluate(frame.forward(y - np.outer(y @ normal, normal)))
        slopes = frame.pull(gradients)
        return values, slopes - np.outer(slopes @ normal, normal)

    unit = Frame(np.zeros(len(start)), np.ones(len(start)))
    y, drop = descend(on_plane, unit, _STEPS_ON_PLANE)
    halves = (start, frame.forward(y)), (frame.forward(y), end)
    return potentials.max() - drop <= level and all(
        has_way_below(level, evaluate, a, b, scale, bends - 1) for a, b in halves
    )
