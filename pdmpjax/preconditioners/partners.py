"""Pairs in which one coordinate governs one other, where a hub governs many.

A shrinkage prior gives each coefficient a scale of its own, and two rates that the data
cannot tell apart lie along a curve. A coordinate's *partner* adds a free curve to its
`log r` and to its `tilt`, in the formula of `hub_layer`.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from pdmpjax.arrays import cond, namespace_of

NUM_FEATURES = 3


class Effects(NamedTuple):
    """What partners add to each `log r` and `tilt`, and the slopes of those."""

    log_root: Any
    tilt: Any
    log_root_slope: Any
    tilt_slope: Any


class Partners(NamedTuple):
    """Each array has the coordinate that follows as its last axis.

    One without a partner has an `inverse_sd` of zero. A partner has no partner.
    """

    indices: Any
    mean: Any
    inverse_sd: Any
    root_weights: Any
    tilt_weights: Any
    count: Any

    @property
    def is_used(self) -> Any:
        return self.count > 0

    @staticmethod
    def none(size: int) -> Partners:
        zero, weights = np.zeros(size), np.zeros((NUM_FEATURES, size))
        indices = np.arange(size, dtype=np.int32)
        return Partners(indices, zero, zero, weights, weights, np.int32(0))

    @staticmethod
    def of(pairs: dict[int, int], x: Any) -> Partners:
        """With no weights yet, for the partner of each follower and for these draws."""
        blank = Partners.none(x.shape[1])
        indices = blank.indices.copy()
        indices[list(pairs)] = list(pairs.values())
        inverse_sd = (indices != blank.indices) / x.std(axis=0)[indices]
        moments = {"mean": x.mean(axis=0)[indices], "inverse_sd": inverse_sd}
        return blank._replace(indices=indices, count=np.int32(len(pairs)), **moments)

    def pairs(self) -> dict[int, int]:
        """The partner of each coordinate that has one."""
        weights = np.concatenate([self.root_weights, self.tilt_weights])
        return {int(i): int(self.indices[i]) for i in np.flatnonzero(weights.any(0))}

    def features(self, point: Any) -> tuple[tuple, tuple]:
        """A line, and a bend on each side of the mean. Then their slopes."""
        s = (point[..., self.indices] - self.mean) * self.inverse_sd
        left, right = (namespace_of(s).sqrt((s + at) ** 2 + 1) for at in (1, -1))
        return (s, left - 2**0.5, right - 2**0.5), (1, (s + 1) / left, (s - 1) / right)

    def effects(self, point: Any) -> Effects:
        def computed() -> Effects:
            values, slopes = self.features(point)
            return Effects(
                *(
                    factor * sum(w * f for w, f in zip(weights, rows, strict=True))
                    for rows, factor in ((values, 1), (slopes, self.inverse_sd))
                    for weights in (self.root_weights, self.tilt_weights)
                )
            )

        xp = namespace_of(self, point)
        return cond(xp, self.is_used, computed, Effects(*[xp.zeros_like(point)] * 4))
