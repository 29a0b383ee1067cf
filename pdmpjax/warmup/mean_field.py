"""The bulk of a density whose mode is far from it, by mean-field variational inference.

Going downhill in a centred hierarchy leads into the funnel's neck, from which a chain
in high dimensions hardly gets out. The potential averaged over a Gaussian has no neck.
"""

import numpy as np

from pdmpjax.preconditioners import Frame
from pdmpjax.targets.evaluator import Evaluate
from pdmpjax.warmup.descent import descend
from pdmpjax.warmup.gaussian_fit import equilibrated

_ROUNDS, _STEPS_PER_ROUND, _PAIRS = 12, 25, 2
# A round that lowers the average by less than this is the last.
_CONVERGED = 0.5


def mean_field(
    evaluate: Evaluate, start: np.ndarray, rng: np.random.Generator
) -> Frame | None:
    """A diagonal Gaussian, or None if the potential is not finite around `start`."""
    signs = rng.choice([-1.0, 1.0], (_PAIRS, len(start)))
    signs = np.concatenate([signs, -signs])
    x, scales = start, equilibrated(evaluate, start, np.ones_like(start), rng)
    for _ in range(_ROUNDS):
        smoothed = _averaged(evaluate, signs * scales)
        x, gain = descend(smoothed, Frame(x, scales), _STEPS_PER_ROUND, careful=False)
        if not np.isfinite(gain):
            return None
        scales = equilibrated(evaluate, x, scales, rng)
        if gain < _CONVERGED:
            break
    return Frame(x, scales)


def _averaged(evaluate: Evaluate, offsets: np.ndarray) -> Evaluate:
    def at_one_point(point: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        values, gradients = evaluate(point + offsets)
        return values.mean(keepdims=True), gradients.mean(axis=0, keepdims=True)

    return at_one_point
