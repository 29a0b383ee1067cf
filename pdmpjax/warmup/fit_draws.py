"""The draws that a preconditioner is fitted to, from one window or from several.

One window may miss a hub's tail, or be spent in it. So a fit of hubs also reads some
draws of the windows before.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from pdmpjax.diagnostics.checks import Checker

# Such a fit reads about so many numbers, but no fewer draws in all or per chain.
_MOST_NUMBERS, _FEWEST_DRAWS, _FEWEST_PER_CHAIN = 2**21, 100, 20


class FitDraws(NamedTuple):
    """Each part has the axes `(chains, draws, coordinates or one)`."""

    x: np.ndarray
    potentials: np.ndarray
    gradients: np.ndarray

    @staticmethod
    def at(x: np.ndarray, checker: Checker) -> FitDraws:
        found = checker.at_draws(x.reshape(-1, x.shape[-1]))
        return FitDraws(x, *(part.reshape(*x.shape[:2], -1) for part in found))

    def after(self, earlier: FitDraws) -> FitDraws:
        """These draws, and up to as many of the earlier ones."""
        chains, count, size = self.x.shape
        earlier = earlier._thinned(count)
        # What is far less probable than anything now visited was burn-in, or a lesser
        # mode that the chain has left.
        ceiling = self.potentials.max(axis=1) + self.potentials.std(axis=1)
        stale = earlier.potentials > ceiling[:, None]
        both = (
            np.concatenate([np.where(stale, new[:, : old.shape[1]], old), new], axis=1)
            for old, new in zip(earlier, self, strict=True)
        )
        most = max(_MOST_NUMBERS // size, _FEWEST_DRAWS)
        return FitDraws(*both)._thinned(max(most // chains, _FEWEST_PER_CHAIN))

    def _thinned(self, most: int) -> FitDraws:
        count = self.x.shape[1]
        kept = np.linspace(0, count - 1, min(most, count)).astype(int)
        return FitDraws(*(part[:, kept] for part in self))
