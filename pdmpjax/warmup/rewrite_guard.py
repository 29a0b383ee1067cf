"""Holds the program that is sampled against the user's own function."""

import numpy as np

from pdmpjax.driver.placement import in_background
from pdmpjax.targets import Model
from pdmpjax.targets.evaluator import Evaluate
from pdmpjax.targets.validation import Validator

# The numbers that a comparison may compute, though it always looks at a few points.
_BUDGET, _FEWEST_POINTS = 2e7, 3


class RewriteError(Exception):
    """The rewritten program is not the user's function. The message says where."""


class RewriteGuard:
    """Compiles the user's function in the background, while warm-up runs."""

    def __init__(self, model: Model, evaluate: Evaluate, is_split: bool) -> None:
        self._validator, self._evaluate = Validator(model, is_split), evaluate
        self._most = max(_FEWEST_POINTS, int(_BUDGET / model.cost))
        self._compiling = in_background(self._validator.compile)

    def require_agreement(self, *batches: np.ndarray) -> None:
        """Raise if the value or the gradient differs at these rows of points."""
        self._compiling.result()
        if not self._validator.is_needed:
            return
        points = np.concatenate(batches)[: self._most]
        if found := self._validator.disagreement(points, *self._evaluate(points)):
            raise RewriteError(
                f"{found} That is a fault in pdmpjax's rewrites. Please report it."
            )
