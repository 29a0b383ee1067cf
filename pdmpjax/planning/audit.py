"""Holds the program that is sampled against the user's own function.

They can differ by a wrong rewrite, or because float32 has too few digits.
"""

import numpy as np

from pdmpjax.diagnostics import rounding
from pdmpjax.diagnostics.edges import Edges
from pdmpjax.diagnostics.rounding import Shortage
from pdmpjax.driver.placement import in_background
from pdmpjax.preconditioners import Preconditioner
from pdmpjax.targets import Model
from pdmpjax.targets.evaluator import Evaluate
from pdmpjax.targets.validation import Validator

# The numbers that a comparison may compute, though it always looks at a few points.
_BUDGET, _FEWEST_POINTS = 2e7, 3
# A relative step that float32 can show, even after a sum with far larger numbers.
_ASIDE = 1e-4
# A point whose potential is this far above that of all the draws has no weight.
_WEIGHTLESS = 10


class RewriteError(Exception):
    """The rewritten program is not the user's function. The message says where."""


class Audit:
    """Compiles the user's function in the background, while warm-up runs.

    It looks at gradients if the law rests on them, and otherwise at values alone.
    """

    def __init__(
        self, model: Model, evaluate: Evaluate, is_split: bool, with_gradient: bool
    ) -> None:
        self._validator = Validator(model, is_split, with_gradient)
        self._model, self._evaluate = model, evaluate
        self._most = max(_FEWEST_POINTS, int(_BUDGET / model.cost))
        self._compiling = in_background(self._validator.compile)

    def require_agreement(self, start: np.ndarray, *batches: np.ndarray) -> None:
        """Raise if the value or the gradient differs at the start or at these rows."""
        self._compiling.result()
        if not self._validator.is_needed:
            return
        points = np.vstack([start, *(rows[: self._most - 1] for rows in batches)])
        found = self._disagreement(points)
        # The start may lie on a kink, where no slope is the right one. Only a point
        # mass gives a single point any weight.
        if found and not self._model.target.has_atoms:
            found = self._disagreement(np.vstack([_beside(start), points[1:]]))
        if found:
            raise RewriteError(
                f"{found} That is a fault in pdmpjax's rewrites. Please report it."
            )

    def weighty(self, edges: Edges) -> np.ndarray:
        """The extreme draws, and the points beyond where the user's density counts."""
        self._compiling.result()
        validator, domain = self._validator, self._model.domain
        extremes, beyond = (rows[: self._most] for rows in edges)
        beyond = beyond.astype(self._model.start.dtype).astype(float)
        if domain is not None:
            beyond = beyond[np.all(domain.gaps(beyond) > 0, axis=1)]
        if not (len(beyond) and (validator.is_needed or validator.in_float64)):
            return extremes
        ceiling = np.fmax.reduce(self._evaluate(extremes)[0]) + _WEIGHTLESS
        return np.vstack([beyond[validator.potentials(beyond) < ceiling], extremes])

    def shortage(
        self,
        frame: Preconditioner,
        bulk: np.ndarray,
        edges: np.ndarray,
        sees_density: bool,
    ) -> Shortage:
        """What float32 does to the law, by points in the bulk and at its edges."""
        self._compiling.result()
        dtype, exact = self._model.start.dtype, self._validator.in_float64
        if dtype == np.float64:
            return rounding.NO_SHORTAGE
        found = rounding.in_position(frame, bulk, dtype)
        if exact is None:
            return found
        count = min(len(bulk), self._most)
        points = np.vstack([bulk[:count], edges[: self._most]]).astype(dtype)
        (values, gradients), theirs = self._evaluate(points), exact.at(points)
        if sees_density:
            return max(found, rounding.in_values(values, theirs[:, 0], count))
        pair = gradients[:count], theirs[:count, 1:]
        return max(found, rounding.in_gradients(frame, points[:count], *pair))

    def _disagreement(self, points: np.ndarray) -> str | None:
        return self._validator.disagreement(points, *self._evaluate(points))


def _beside(point: np.ndarray) -> np.ndarray:
    noise = np.random.default_rng(0).normal(size=point.shape)
    return point + _ASIDE * noise * np.where(point == 0, 1, point)
