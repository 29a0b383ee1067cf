"""What warm-up keeps of a window that is too large to hold: sums, and a few columns."""

import numpy as np

from pdmpjax.diagnostics.checks import Checker
from pdmpjax.engines.runs import Tally
from pdmpjax.preconditioners import Frame

# The spacing is tuned on coordinates that are evenly spread, and on slow ones.
_SPREAD, _SLOW = 192, 64


class RunningMoments:
    """Takes draws as they come, in memory that is O(d).

    Attributes:
        watched: `(chains, num_draws, columns)`, the draws of a few coordinates.
    """

    def __init__(
        self,
        checker: Checker,
        frame: Frame,
        shape: tuple[int, int, int],
        skipped: int,
        earlier: "RunningMoments | None",
    ) -> None:
        """For draws of this `shape`. The first `skipped` of a chain enter no sum."""
        chains, num_draws, size = shape
        self._checker, self._frame, self._skipped = checker, frame, skipped
        spread = np.linspace(0, size - 1, _SPREAD).astype(int)
        self._columns = np.union1d(spread, earlier._slowest()) if earlier else spread
        self.watched = np.zeros((chains, num_draws, len(self._columns)))
        self._ticks, self._count = np.zeros(chains, int), 0
        self._last, self._steps = np.zeros((chains, size)), np.zeros(size)
        # Of the position and of the gradient: the sum, and the sum of squares.
        self._sums = np.zeros((2, 2, size))

    def add(self, tally: Tally) -> None:
        """Take in the draws of one round."""
        for chain, count in enumerate(tally.num_draws):
            for draw in tally.draws[chain, :count]:
                y, row = np.asarray(draw, float), self._ticks[chain]
                self.watched[chain, row] = y[self._columns]
                if row >= self._skipped:
                    self._summed(y, self._last[chain] if row else y)
                self._ticks[chain], self._last[chain] = row + 1, y

    def _summed(self, y: np.ndarray, last: np.ndarray) -> None:
        gradient = self._checker.gradients(self._frame.forward(y)[None])[0]
        for sums, value in zip(
            self._sums, (y, self._frame.pull(gradient)), strict=True
        ):
            sums[0] += value
            sums[1] += value * value
        self._steps += (y - last) ** 2
        self._count += 1

    def _moments(self) -> tuple[np.ndarray, np.ndarray]:
        means, squares = np.moveaxis(self._sums, 1, 0) / max(self._count, 1)
        return means, np.maximum(squares - means**2, 0)

    def _slowest(self) -> np.ndarray:
        """The coordinates whose steps were shortest, for their spread."""
        return np.argsort(self._steps / (self._moments()[1][0] + 1e-300))[:_SLOW]

    def refitted(self) -> Frame:
        """The diagonal frame that fits the draws."""
        if not self._count:
            return self._frame
        means, (spread, information) = self._moments()
        return self._frame.fit_moments(self._count, means[0], spread, information)
