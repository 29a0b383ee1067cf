"""The bulk of a density whose mode is far from it, by mean-field variational inference.

Going downhill in a centred hierarchy leads into the funnel's neck, from which a chain
in high dimensions hardly gets out. The potential averaged over a Gaussian has no neck.
"""

from typing import Any

import numpy as np

from pdmpjax.arrays import cond, namespace_of, while_loop
from pdmpjax.preconditioners import Frame
from pdmpjax.targets.evaluator import Evaluate
from pdmpjax.warmup.descent import descend
from pdmpjax.warmup.gaussian_fit import equilibrated
from pdmpjax.warmup.randomness import Generator, in_pass

_ROUNDS, _STEPS_PER_ROUND, _PAIRS = 12, 25, 2
# A round that lowers the average by less than this is the last.
_CONVERGED = 0.5


def mean_field(
    evaluate: Evaluate, start: Any, rng: Generator, widest: float
) -> tuple[Frame, Any]:
    """A diagonal Gaussian, and whether the potential was finite all around it."""
    xp = namespace_of(start)
    signs = rng.choice([-1.0, 1.0], (_PAIRS, len(start)))
    signs = xp.concatenate([signs, -signs])

    def one_round(carry: tuple) -> tuple:
        count, old, _ = carry
        smoothed = _averaged(evaluate, signs * old.scale)
        x, gain = descend(smoothed, old, _STEPS_PER_ROUND)
        scales = cond(
            xp,
            xp.isfinite(gain),
            lambda: equilibrated(evaluate, x, old.scale, in_pass(rng, count), widest),
            old.scale,
        )
        return count + 1, Frame(x, scales), gain

    def goes_on(carry: tuple) -> Any:
        return (carry[0] < _ROUNDS) & (carry[2] >= _CONVERGED) & (carry[2] < np.inf)

    first = Frame(
        start, equilibrated(evaluate, start, xp.ones_like(start), rng, widest)
    )
    _, frame, gain = while_loop(xp, goes_on, one_round, (0, first, _CONVERGED))
    return frame, xp.isfinite(gain)


def _averaged(evaluate: Evaluate, offsets: Any) -> Evaluate:
    def at_one_point(point: Any) -> tuple[Any, Any]:
        values, gradients = evaluate(point + offsets)
        return values.mean(keepdims=True), gradients.mean(axis=0, keepdims=True)

    return at_one_point
