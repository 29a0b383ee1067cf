"""The draws and counts of a run so far."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from pdmpjax.driver.chains import State
from pdmpjax.engines.thinning.loop import Tally
from pdmpjax.targets import Frame


@dataclass(frozen=True)
class Collection:
    """Chain i has made `ticks[i]` draws, the first rows of `positions[i]` if kept.

    Each round gives a new collection, and writes only to rows that no older one has. So
    an interrupt at any moment leaves the last one whole.
    """

    state: State | Any
    positions: np.ndarray
    keeps: bool
    ticks: np.ndarray
    events: np.ndarray
    iterations: np.ndarray
    violations: np.ndarray
    time: np.ndarray

    @staticmethod
    def empty(state: State, expected: int, keeps: bool = True) -> "Collection":
        x = state.run.particle.x
        positions = np.zeros((len(x), expected * keeps, x.shape[1]), x.dtype)
        zeros = np.zeros(len(x), np.int64)
        return Collection(
            state, positions, keeps, zeros, zeros, zeros, zeros, 0.0 * zeros
        )

    @property
    def draws(self) -> np.ndarray:
        """As many draws as every chain has."""
        return self.positions[:, : self.ticks.min()]

    def with_room(self, rows: int) -> "Collection":
        """A copy with room for so many draws a chain."""
        chains, held, size = self.positions.shape
        rows = max(rows, int(self.ticks.max())) * self.keeps
        positions = np.zeros((chains, rows, size), self.positions.dtype)
        positions[:, :held] = self.positions[:, :rows]
        return replace(self, positions=positions)

    def after(self, state: State, tally: Tally, frame: Frame) -> "Collection":
        """The collection after one more round."""
        ticks, roomy = self.ticks + tally.ticks, self
        if self.keeps:
            if ticks.max() > self.positions.shape[1]:
                roomy = self.with_room(2 * int(ticks.max()))
            for chain, (first, count) in enumerate(
                zip(self.ticks, tally.ticks, strict=True)
            ):
                rows = _placed(frame, tally.draws[chain, :count])
                roomy.positions[chain, first : first + count] = rows
        return replace(
            roomy,
            state=state,
            ticks=ticks,
            events=self.events + tally.events,
            iterations=self.iterations + tally.iterations,
            violations=self.violations + tally.violations,
            time=self.time + tally.time,
        )


def _placed(frame: Frame, y: Any) -> np.ndarray:
    if not frame.is_dense:
        return frame.forward(y)
    # BLAS rounds a row differently according to how many others come with it.
    return frame.centre + np.einsum("nj,ij->ni", y, frame.scale)
