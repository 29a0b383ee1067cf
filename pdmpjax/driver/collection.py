"""The draws and counts of a run so far."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from pdmpjax.engines.chain import State
from pdmpjax.engines.runs import Tally


@dataclass(frozen=True)
class Collection:
    """Chain i has made `num_draws[i]` draws, the first rows of `positions[i]` if kept.

    Each round gives a new collection, and writes only to rows that no older one has. So
    an interrupt at any moment leaves the last one whole.
    """

    state: State | Any
    positions: np.ndarray
    keeps: bool
    num_draws: np.ndarray
    counts: dict[str, np.ndarray]

    @staticmethod
    def empty(state: State, expected: int, keeps: bool = True) -> "Collection":
        x = state.position
        positions = np.zeros((len(x), expected * keeps, x.shape[1]), x.dtype)
        zeros = np.zeros(len(x), np.int64)
        counts = {"events": zeros, "iterations": zeros, "violations": zeros}
        return Collection(
            state, positions, keeps, zeros, counts | {"time": 0.0 * zeros}
        )

    @property
    def draws(self) -> np.ndarray:
        """As many draws as every chain has."""
        return self.positions[:, : self.num_draws.min()]

    def with_room(self, rows: int) -> "Collection":
        """A copy with room for so many draws per chain."""
        chains, held, size = self.positions.shape
        rows = max(rows, int(self.num_draws.max())) * self.keeps
        positions = np.zeros((chains, rows, size), self.positions.dtype)
        positions[:, :held] = self.positions[:, :rows]
        return replace(self, positions=positions)

    def after(
        self, state: State, tally: Tally, in_target: Callable[[Any], Any]
    ) -> "Collection":
        """The collection after one more round."""
        num_draws, roomy = self.num_draws + tally.num_draws, self
        if self.keeps:
            if num_draws.max() > self.positions.shape[1]:
                roomy = self.with_room(2 * int(num_draws.max()))
            for chain, (first, count) in enumerate(
                zip(self.num_draws, tally.num_draws, strict=True)
            ):
                rows = in_target(tally.draws[chain, :count])
                roomy.positions[chain, first : first + count] = rows
        # Sums over a long run need more digits than one call's counts have.
        counts = {
            name: self.counts.get(name, 0) + value.astype(value.dtype.kind + "8")
            for name, value in tally.counts.items()
        }
        return replace(roomy, state=state, num_draws=num_draws, counts=counts)
