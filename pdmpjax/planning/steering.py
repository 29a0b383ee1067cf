"""Whether the adjusted engine may steer a model of float64 by a gradient in float32.

The Metropolis test reads the potential in full precision, so the law is exact either
way. A gradient with too few digits would only have its proposals rejected.
"""

from functools import cached_property
from typing import Any

import jax
import numpy as np

from pdmpjax.engines.adjusted.density import single_precision_gradient
from pdmpjax.preconditioners import Preconditioner
from pdmpjax.targets import Model
from pdmpjax.targets.evaluator import Evaluate
from pdmpjax.targets.potential import for_model

# This error in a whitened gradient adds about as much to a trajectory's error.
_TOLERABLE_ERROR = 0.03


class SteeringCheck:
    """Holds the gradient in float32 against the full one."""

    def __init__(self, model: Model, evaluate: Evaluate, platform: str) -> None:
        self._platform = platform
        self._model, self._evaluate = model, evaluate

    @cached_property
    def _gradient(self) -> Any:
        x = jax.ShapeDtypeStruct(self._model.start.shape, np.float32)
        platform = self._platform

        def gradient(model: Model, x: Any) -> Any:
            return single_precision_gradient(model, platform)(x)

        return for_model(self._model, ("steer", platform), gradient, x, quick=True)

    def holds(self, frame: Preconditioner, points: np.ndarray) -> bool:
        """Whether it is good enough at these points, in this frame."""
        with np.errstate(all="ignore"):
            full = self._evaluate(points)[1]
            single = np.array([self._gradient(x) for x in points.astype(np.float32)])
            errors = frame.pull_at(points, single) - frame.pull_at(points, full)
            return bool(np.all(np.linalg.norm(errors, axis=1) < _TOLERABLE_ERROR))
