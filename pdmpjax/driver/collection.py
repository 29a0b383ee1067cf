"""The draws and counts of a run so far."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from pdmpjax.engines.chain import State
from pdmpjax.engines.runs import Marks, Tally, marks_of


@dataclass(frozen=True)
class Collection:
    """Chain i has made `num_draws[i]` draws, the first rows of `positions[i]` if kept.

    Each round gives a new collection, and writes only to rows that no older one has. So
    an interrupt at any moment leaves the last one whole.

    `marks` has a row of running counts for each row of `positions`. They may wrap
    round, since only their differences are read. Older files have none.
    """

    state: State | Any
    positions: np.ndarray
    keeps: bool
    num_draws: np.ndarray
    counts: dict[str, np.ndarray]
    marks: np.ndarray | None = None

    @staticmethod
    def empty(state: State, expected: int, keeps: bool = True) -> "Collection":
        x = state.position
        positions = np.zeros((len(x), expected * keeps, x.shape[1]), x.dtype)
        zeros = np.zeros(len(x), np.int64)
        counts = {"events": zeros, "iterations": zeros, "violations": zeros}
        marks = np.zeros((*positions.shape[:2], len(Marks._fields)), np.int32)
        return Collection(
            state, positions, keeps, zeros, counts | {"time": 0.0 * zeros}, marks
        )

    @property
    def draws(self) -> np.ndarray:
        """As many draws as every chain has."""
        return self.positions[:, : self.num_draws.min()]

    def with_room(self, rows: int) -> "Collection":
        """A copy with room for so many draws per chain."""
        rows = max(rows, int(self.num_draws.max())) * self.keeps

        def resized(old: np.ndarray) -> np.ndarray:
            new = np.zeros((len(old), rows, old.shape[2]), old.dtype)
            new[:, : old.shape[1]] = old[:, :rows]
            return new

        marks = None if self.marks is None else resized(self.marks)
        return replace(self, positions=resized(self.positions), marks=marks)

    def after(
        self, state: State, tally: Tally, in_target: Callable[[Any], Any]
    ) -> "Collection":
        """The collection after one more round."""
        num_draws, roomy = self.num_draws + tally.num_draws, self
        if self.keeps:
            if num_draws.max() > self.positions.shape[1]:
                roomy = self.with_room(2 * int(num_draws.max()))
            if tally.marks is None:
                roomy = replace(roomy, marks=None)
            earlier = np.stack(marks_of(self.counts), axis=-1).astype(np.int32)
            for chain, (first, count) in enumerate(
                zip(self.num_draws, tally.num_draws, strict=True)
            ):
                rows = in_target(tally.draws[chain, :count])
                roomy.positions[chain, first : first + count] = rows
                if roomy.marks is not None:
                    marks = earlier[chain] + tally.marks[chain, :count]
                    roomy.marks[chain, first : first + count] = marks
        # Sums over a long run need more digits than one call's counts have.
        counts = {
            name: self.counts.get(name, 0) + value.astype(value.dtype.kind + "8")
            for name, value in tally.counts.items()
        }
        return replace(roomy, state=state, num_draws=num_draws, counts=counts)
