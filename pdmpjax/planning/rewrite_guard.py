"""Holds the program that is sampled against the user's own function."""

import numpy as np

from pdmpjax.driver.placement import in_background
from pdmpjax.targets import Model
from pdmpjax.targets.evaluator import Evaluate
from pdmpjax.targets.validation import Validator

# The numbers that a comparison may compute, though it always looks at a few points.
_BUDGET, _FEWEST_POINTS = 2e7, 3
# A relative step that float32 can show, even after a sum with far larger numbers.
_ASIDE = 1e-4


class RewriteError(Exception):
    """The rewritten program is not the user's function. The message says where."""


class RewriteGuard:
    """Compiles the user's function in the background, while warm-up runs."""

    def __init__(
        self, model: Model, evaluate: Evaluate, is_split: bool, with_gradient: bool
    ) -> None:
        self._validator = Validator(model, is_split, with_gradient)
        self._evaluate = evaluate
        self._most = max(_FEWEST_POINTS, int(_BUDGET / model.cost))
        self._has_atoms = model.target.has_atoms
        self._compiling = in_background(self._validator.compile)

    def require_agreement(self, start: np.ndarray, *batches: np.ndarray) -> None:
        """Raise if the value or the gradient differs at the start or at these rows."""
        self._compiling.result()
        if not self._validator.is_needed:
            return
        points = np.vstack([start, *batches])[: self._most]
        found = self._disagreement(points)
        # The start may lie on a kink, where no slope is the right one. Only a point
        # mass gives a single point any weight.
        if found and not self._has_atoms:
            found = self._disagreement(np.vstack([_beside(start), points[1:]]))
        if found:
            raise RewriteError(
                f"{found} That is a fault in pdmpjax's rewrites. Please report it."
            )

    def _disagreement(self, points: np.ndarray) -> str | None:
        return self._validator.disagreement(points, *self._evaluate(points))


def _beside(point: np.ndarray) -> np.ndarray:
    noise = np.random.default_rng(0).normal(size=point.shape)
    return point + _ASIDE * noise * np.where(point == 0, 1, point)
