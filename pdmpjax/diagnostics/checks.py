"""What the host checks of a run: the support, continuity, and convergence."""

import numpy as np

from pdmpjax.arguments import Layout
from pdmpjax.diagnostics import estimators, jumps, reporting
from pdmpjax.driver.collection import Collection
from pdmpjax.process import Status
from pdmpjax.targets import Frame, Model
from pdmpjax.targets.evaluator import Evaluator

# The numbers that a check may compute.
_BUDGET = 2e9
_FEWEST_DRAWS = 20
_CHUNK = 2**22


class Checker:
    """Looks at the density itself, of which the chains see only the gradient."""

    def __init__(self, model: Model, evaluate: Evaluator) -> None:
        self._model, self._evaluate = model, evaluate

    def gradients(self, points: np.ndarray) -> np.ndarray:
        """The gradients at draws, all of which must lie in the support."""
        values, gradients = self._evaluate(points)
        outside = ~np.isfinite(values)
        if outside.any() and self._model.domain is not None:
            # Rounding can put a draw on a declared wall, where a density may vanish.
            outside &= np.all(self._model.domain.gaps(points) > 0, axis=-1)
        if outside.any():
            raise reporting.failure(Status.OUTSIDE_SUPPORT)
        return np.nan_to_num(gradients, posinf=0, neginf=0)

    def require_no_failure(self, run: Collection, frame: Frame, when: str) -> None:
        """Raise for the first chain that has failed or has left the support."""
        particle = run.state.run.particle
        failed = np.flatnonzero(particle.status)
        if failed.size:
            chain, status = failed[0], particle.status[failed[0]]
            last = frame.forward(particle.x[chain].astype(float))
            if status == Status.STUCK and np.isfinite(last).all():
                self.gradients(last[None])
            raise reporting.failure(status, f"Chain {chain}, {when},")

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
        if jumps.finds_jump(self._evaluate, points[starts], points[ends]):
            raise reporting.failure(Status.DISCONTINUOUS)


def warn_of_poor_mixing(draws: np.ndarray, layout: Layout) -> None:
    """Warn of a high R-hat or, failing that, of a low ESS."""
    chains, count, _ = draws.shape
    if count < _FEWEST_DRAWS:
        return
    # In a long run, thinned draws show the same faults sooner.
    draws = draws[:, :: max(1, min(chains * count // 4000, count // 1000))]
    count, columns = draws.shape[1], np.arange(draws.shape[2])
    width = max(16, _CHUNK // (chains * count))
    while len(columns) > 3:
        # The worst of each chunk go on to the next round, so memory stays small.
        chunks = np.split(columns, range(width, len(columns), width))
        columns = np.concatenate([c[_worst(draws[..., c])] for c in chunks])
    columns = columns[np.ptp(draws[..., columns], axis=(0, 1)) > 0]
    if not columns.size:
        return
    rhats = np.nan_to_num(estimators.rhat(draws[..., columns]), nan=1.0)
    # Short chains differ by chance.
    if rhats.max() > 1.02 + 16 / count:
        reporting.warn(
            f"The chains disagree: R-hat is {rhats.max():.2f} for "
            f"{layout.labels()[columns[rhats.argmax()]]}, so do not trust the draws. "
            "The posterior may have several modes, a funnel or heavy tails, or be "
            "improper or unbounded. Compare the chains, reparameterise (the logarithm "
            "of a positive parameter, a non-centred hierarchy), or get more draws with "
            "extend."
        )
        return
    ess = estimators.statistic("ess", draws[..., columns], method="bulk")
    if np.nanmin(ess, initial=np.inf) < min(400, 0.1 * chains * count):
        reporting.warn(
            f"The ESS of {layout.labels()[columns[np.nanargmin(ess)]]} is only "
            f"{np.nanmin(ess):.0f}. Get more draws with extend, or reparameterise the "
            "model (the logarithm of a scale, a non-centred hierarchy)."
        )


def _worst(draws: np.ndarray) -> np.ndarray:
    """The two coordinates whose means seem to mix worst, and one for the variances."""
    draws = draws.astype(float)
    variances = estimators.suspects(estimators.squares(draws))
    return np.union1d(estimators.suspects(draws)[:2], variances[:1])
