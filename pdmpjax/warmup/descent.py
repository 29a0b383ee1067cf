"""L-BFGS on the host, in a frame that makes the problem well scaled.

Optax's would have to be compiled first, which takes longer than most searches do.
"""

from collections import deque
from collections.abc import Sequence
from typing import Any

import numpy as np

from pdmpjax.preconditioners import Frame
from pdmpjax.targets.evaluator import Evaluate
from pdmpjax.warmup.barriers import is_barred
from pdmpjax.warmup.gaussian_fit import WIDEST

_MEMORY = 10


def descend(
    evaluate: Evaluate, frame: Frame, steps: int, careful: bool
) -> tuple[np.ndarray, float]:
    """Go downhill from the frame's centre. Returns the end, and the drop.

    The line search shuns values that are not finite. If `careful`, no step crosses a
    region of zero density.
    """

    def at(point: np.ndarray) -> tuple[float, np.ndarray]:
        x = frame.forward(point)
        values, gradients = evaluate(x[None])
        gradient = frame.pull(gradients[0])
        usable = np.isfinite(gradient).all() and not np.isnan(values[0])
        if usable and careful and point is not y and values[0] < value:
            usable = not is_barred(evaluate, frame.forward(y), x)
        return (values[0] if usable else np.inf), gradient

    y = np.zeros(len(frame.centre))
    secants: deque[tuple[np.ndarray, np.ndarray]] = deque(maxlen=_MEMORY)
    first, gradient = at(y)
    value = first
    for _ in range(steps):
        step = -_newton_step(gradient, secants)
        length, new_value, new_gradient = _line_search(at, y, step, value, gradient)
        if not new_value < value - 1e-6 * max(1.0, len(y) / 200) ** 1.5:
            break
        if 0 < step @ (new_gradient - gradient) < np.inf:
            secants.append((length * step, new_gradient - gradient))
        y, value, gradient = y + length * step, new_value, new_gradient
        if value == -np.inf or np.abs(frame.stretch(y)).max() > 100 * WIDEST:
            break
    return frame.forward(y), first - value


def _newton_step(gradient: np.ndarray, secants: Sequence[Any]) -> np.ndarray:
    """L-BFGS's inverse Hessian times the gradient, by the two-loop recursion."""
    if not secants:
        return gradient / max(1.0, np.linalg.norm(gradient))
    step, weights = gradient, []
    for move, change in reversed(secants):
        weights.append(move @ step / (move @ change))
        step = step - weights[-1] * change
    move, change = secants[-1]
    step = step * (move @ change) / (change @ change)
    for move, change in secants:
        step = step + move * (weights.pop() - change @ step / (move @ change))
    return step


def _line_search(
    at: Any, y: np.ndarray, step: np.ndarray, value: float, gradient: np.ndarray
) -> tuple[float, float, np.ndarray]:
    """A step length that meets the weak Wolfe conditions, or the best that was seen."""
    slope, short, long, length = step @ gradient, 0.0, np.inf, 1.0
    best = 0.0, value, gradient
    for _ in range(30):
        new_value, new_gradient = at(y + length * step)
        if not new_value <= value + 1e-4 * length * slope:
            long = length
        else:
            best, short = (length, new_value, new_gradient), length
            if step @ new_gradient >= 0.9 * slope:
                break
        length = 4 * length if long == np.inf else short + (long - short) / 3
    return best
