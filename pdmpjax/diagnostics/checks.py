"""What the host checks of a run: the support and continuity."""

import numpy as np

from pdmpjax.diagnostics import jumps, reporting
from pdmpjax.diagnostics.rounding import noise_along
from pdmpjax.process import Status
from pdmpjax.targets import Model
from pdmpjax.targets.evaluator import Evaluate

# The numbers that a check may compute.
_BUDGET = 2e9


class Checker:
    """Looks at the density itself, of which thinning sees only the gradient."""

    def __init__(self, model: Model, evaluate: Evaluate) -> None:
        self._model, self.evaluate = model, evaluate

    def gradients(self, points: np.ndarray) -> np.ndarray:
        """The gradients at draws, all of which must lie in the support."""
        return self.at_draws(points)[1]

    def at_draws(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """`gradients`, with the potentials before them."""
        values, gradients = self.evaluate(points)
        outside = ~np.isfinite(values)
        if outside.any() and self._model.domain is not None:
            # Rounding can put a draw on a declared wall, where a density may vanish.
            outside &= np.all(self._model.domain.gaps(points) > 0, axis=-1)
        if outside.any():
            raise reporting.failure(Status.OUTSIDE_SUPPORT)
        return values, np.nan_to_num(gradients, posinf=0, neginf=0)

    def gradients_anywhere(self, points: np.ndarray) -> np.ndarray:
        """The gradients at points that need not lie in the support."""
        return self.evaluate(points)[1]

    def require_no_failure(
        self, status: np.ndarray, positions: np.ndarray, when: str
    ) -> None:
        """Raise for the first chain that has failed or has left the support."""
        for chain in np.flatnonzero(status):
            if status[chain] == Status.STUCK and np.isfinite(positions[chain]).all():
                self.gradients(positions[chain, None])
            raise reporting.failure(status[chain], f"Chain {chain}, {when},")

    def require_sound(self, draws: np.ndarray, thorough: bool) -> None:
        """Raise if draws lie outside the support, or on two sides of a jump."""
        points = draws.reshape(-1, draws.shape[-1])
        if not len(points):
            return
        if not self._model.may_jump:
            self.gradients(points[:: max(1, len(points) // 8)])
            return
        looks = int(max(64, _BUDGET / self._model.cost))
        self.gradients(points[:: max(1, len(points) // looks)])
        count = min(max(8, looks // 16), 256 if thorough else 16)
        rng = np.random.default_rng(0)
        extremes = np.unique([points.argmin(axis=0), points.argmax(axis=0)])
        ends = np.concatenate(
            [rng.permutation(extremes)[: count // 2], rng.choice(len(points), count)]
        )[:count]
        starts = rng.choice(len(points), count)
        noise = 0.0
        if self._model.start.dtype != np.float64:
            lines = points[starts[:5]], points[ends[:5]]
            noise = noise_along(self.evaluate, *lines, self._model.start.dtype)
        if jumps.finds_jump(self.evaluate, points[starts], points[ends], noise):
            raise reporting.failure(Status.DISCONTINUOUS)
