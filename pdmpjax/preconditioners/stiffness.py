"""How the total curvature that a preconditioner leaves varies with a few parameters.

If one parameter makes each of a thousand others 1% stiffer, none of them notices. But
discrete steps then err by the sum, and that would force them to be small.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from pdmpjax.arrays import namespace_of

_MOST_PARAMETERS = 5
# A parameter's effect must be so many standard errors, and add this much to the trace.
_SIGNIFICANT, _LEAST_EFFECT = 6, 2
# In standard deviations: the fit is not trusted further out, nor a residual this large.
_FARTHEST = 3.5


class Stiffness(NamedTuple):
    """The Hessian's trace in y, as a sum of parabolas in single coordinates of x."""

    mean: Any
    inverse_sd: Any
    slope: Any
    bend: Any

    @staticmethod
    def constant(size: int) -> Stiffness:
        return Stiffness(*np.zeros((4, size)))

    def gradient(self, x: Any) -> Any:
        u = namespace_of(self, x).clip(
            (x - self.mean) * self.inverse_sd, -_FARTHEST, _FARTHEST
        )
        return (self.slope + self.bend * u) * self.inverse_sd


def fitted_stiffness(x: Any, y: Any, gradients: Any, suspects: Any) -> Stiffness:
    """The fit to draws, given as x and as y, and to their gradients in y.

    It tries only the `suspects`, since among very many coordinates chance finds some.
    """
    (count, size), mean, sd = x.shape, x.mean(axis=0), x.std(axis=0)
    # By Stein's identity, its mean given a few coordinates is the trace less d.
    trace = np.sum(gradients * (gradients - y), axis=1)
    if not (np.isfinite(trace).all() and np.all(sd > 0)):
        return Stiffness.constant(size)
    u = np.clip((x[:, suspects] - mean[suspects]) / sd[suspects], -_FARTHEST, _FARTHEST)
    squares = u**2 / 2 - np.mean(u**2 / 2, axis=0)
    chosen: list[int] = []
    moves = len(np.unique(trace))
    fit, terms = np.full(count, np.median(trace)), np.zeros(1)
    for _ in range(_MOST_PARAMETERS):
        limit = _FARTHEST * 1.5 * np.median(np.abs(trace - fit))
        residuals = np.clip(trace - fit, -limit, limit)
        residuals -= residuals.mean()
        effects = (
            np.hypot(residuals @ u, residuals @ squares / squares.std(axis=0)) / count
        )
        effects[chosen] = 0
        least = max(_SIGNIFICANT * residuals.std() / moves**0.5, _LEAST_EFFECT)
        if not effects.max() > least:
            break
        chosen.append(int(effects.argmax()))
        design = np.column_stack([u[:, chosen], squares[:, chosen], np.ones(count)])
        terms = np.linalg.lstsq(design, fit + np.clip(trace - fit, -limit, limit))[0]
        fit = design @ terms
    parabolas = np.zeros((2, size))
    parabolas[:, suspects[chosen]] = terms[:-1].reshape(2, -1)
    return Stiffness(mean, 1 / sd, *parabolas)
