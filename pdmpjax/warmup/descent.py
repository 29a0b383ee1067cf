"""L-BFGS on the host, in a frame that makes the problem well scaled."""

from typing import Any

import jax
import numpy as np
import optax

from pdmpjax.preconditioners import Frame
from pdmpjax.program.compiled import Compiled
from pdmpjax.targets.evaluator import Evaluate
from pdmpjax.warmup.barriers import is_barred
from pdmpjax.warmup.gaussian_fit import WIDEST


class Descent:
    """Optax's L-BFGS directions, with a line search that shuns values not finite."""

    def __init__(self, size: int, dtype: Any) -> None:
        lbfgs, self._zero = optax.scale_by_lbfgs(), np.zeros(size, dtype)
        shapes = jax.eval_shape(lbfgs.init, self._zero)
        self._first = jax.tree.map(lambda s: np.zeros(s.shape, s.dtype), shapes)
        self._update = Compiled(lbfgs.update, self._zero, self._first, self._zero)

    def __call__(
        self, evaluate: Evaluate, frame: Frame, steps: int, careful: bool
    ) -> tuple[np.ndarray, float]:
        """Go downhill from the frame's centre. Returns the end, and the drop.

        If `careful`, no step crosses a region of zero density.
        """

        def at(point: np.ndarray) -> tuple[float, np.ndarray]:
            x = frame.forward(point)
            values, gradients = evaluate(x[None])
            gradient = frame.pull(gradients[0])
            usable = np.isfinite(gradient).all() and not np.isnan(values[0])
            if usable and careful and point is not y and values[0] < value:
                usable = not is_barred(evaluate, frame.forward(y), x)
            return (values[0] if usable else np.inf), gradient

        y, state, dtype = self._zero.astype(float), self._first, self._zero.dtype
        first, gradient = at(y)
        value = first
        for _ in range(steps):
            found, state = self._update(gradient.astype(dtype), state, y.astype(dtype))
            state = jax.tree.map(
                lambda a, b: np.asarray(a, b.dtype), state, self._first
            )
            step = -np.asarray(found, float)
            if not step @ gradient < 0:
                step, state = -gradient / max(1.0, np.abs(gradient).max()), self._first
            length, new_value, new_gradient = _line_search(at, y, step, value, gradient)
            if not new_value < value - 1e-6 * max(1.0, len(y) / 200) ** 1.5:
                break
            y, value, gradient = y + length * step, new_value, new_gradient
            if value == -np.inf or np.abs(frame.stretch(y)).max() > 100 * WIDEST:
                break
        return frame.forward(y), first - value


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
