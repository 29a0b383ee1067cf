"""Coordinates in which a few parameters, the hubs, set the others' location and scale.

This is what reparameterising a hierarchical model by hand does, learnt in warm-up. It
removes funnels, whether the model was written centred or not.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from pdmpjax.preconditioners import hub_search
from pdmpjax.preconditioners.base import Affine
from pdmpjax.preconditioners.hub_layer import HubLayer

# The share of the draws that judges the hubs.
_HELD_OUT = 0.25
# Hubs make each step dearer, so they must lower the divergence by this much, and by
# this share. A half is about what one coordinate that mixes half as fast adds to it.
_LEAST_GAIN, _LEAST_SHARE_GAINED = 0.5, 0.02
# The hubs' fit reads about so many numbers, but no fewer draws than these.
_MOST_NUMBERS, _ENOUGH_DRAWS = 2**17, 300


class Hierarchical(NamedTuple):
    """`x = hubs.forward(linear.forward(y))`. The methods are `Preconditioner`'s.

    Attributes:
        spread: each coordinate's standard deviation among the draws of the last fit.
    """

    linear: Any
    hubs: HubLayer
    spread: Any

    @staticmethod
    def around(linear: Affine) -> Hierarchical:
        """The same map as a linear one, with room for hubs."""
        spread = linear.marginal_scales()
        return Hierarchical(linear, HubLayer.identity(len(spread)), spread)

    @property
    def is_affine(self) -> bool:
        return False

    @property
    def is_diagonal(self) -> bool:
        return False

    @property
    def is_dense(self) -> bool:
        return self.linear.is_dense

    @property
    def centre(self) -> Any:
        return self.hubs.forward(self.linear.centre)

    @property
    def scale(self) -> Any:
        """That of the linear layer, which is the whole map if there are no hubs."""
        return self.linear.scale

    def forward(self, y: Any) -> Any:
        return self.hubs.forward(self.linear.forward(y))

    def inverse(self, x: Any) -> Any:
        return self.linear.inverse(self.hubs.inverse(x))

    def log_det(self, y: Any) -> Any:
        return self.linear.log_det(y) + self.hubs.log_det(self.linear.forward(y))

    def linearize(self, y: Any) -> tuple[Any, Any, Callable[[Any], Any]]:
        z, _, pull_linear = self.linear.linearize(y)
        x, log_det, pull_hubs = self.hubs.linearize(z)
        return x, log_det, lambda gradient: pull_linear(pull_hubs(gradient))

    def pull_at(self, x: Any, gradients: Any) -> Any:
        return self.linear.pull(self.hubs.pulled_back(x, gradients)[1])

    def marginal_scales(self) -> Any:
        return self.spread

    def thinnest_ridge(self) -> Any:
        return self.linear.thinnest_ridge()

    def describe(self, labels: Sequence[str]) -> str:
        linear = self.linear.describe(labels)
        scales, locations = ([labels[i] for i in part] for part in self.hubs.by_role())
        if not scales:
            return f"{linear}. No parameter was found to govern the others' scales"
        words = (
            f"hierarchical. The scales of other parameters follow {', '.join(scales)}"
        )
        if locations:
            words += f", and their locations also follow {', '.join(locations)}"
        return f"{words}. The linear layer under that is {linear}"

    def fit(self, x: Any, gradients: Any) -> Hierarchical:
        """The fit, on the host. Draws that it did not see choose among sets of hubs."""
        seen = len(x) - int(_HELD_OUT * len(x))
        # Evenly spread draws tell nearly as much as all of them.
        stride = -(-seen * x.shape[1] // max(_MOST_NUMBERS, _ENOUGH_DRAWS * x.shape[1]))
        with np.errstate(all="ignore"):
            layers = [
                HubLayer.identity(x.shape[1]),
                *[self.hubs] * bool(self.hubs.is_used),
                *hub_search.candidate_layers(x[:seen:stride], gradients[:seen:stride]),
            ]
            best = layers[0]
            if len(layers) > 1:
                losses = [self._loss(hubs, x, gradients, seen) for hubs in layers]
                losses[0] = losses[0] * (1 - _LEAST_SHARE_GAINED) - _LEAST_GAIN
                best = layers[np.argmin(np.nan_to_num(losses, nan=np.inf))]
        linear = self._linear_under(best, *best.pulled_back(x, gradients))
        # Chains that never moved have no spread at all.
        return Hierarchical(linear, best, np.maximum(x.std(axis=0), 1e-9 * self.spread))

    def _linear_under(self, hubs: HubLayer, z: Any, gradients: Any) -> Any:
        linear = self.linear.fit(z, gradients)
        same = hubs is self.hubs or not (hubs.is_used or self.hubs.is_used)
        # A fit leans towards the last one, which was made for other coordinates.
        return linear if same else linear.fit(z, gradients)

    def _loss(self, hubs: HubLayer, x: Any, gradients: Any, seen: int) -> float:
        """The Fisher divergence from a standard normal, on all but the first draws."""
        z, pulled = hubs.pulled_back(x, gradients)
        if not np.isfinite(z + pulled).all():
            return np.inf
        linear = self._linear_under(hubs, z[:seen], pulled[:seen])
        y, slopes = linear.inverse(z[seen:]), linear.pull(pulled[seen:])
        return float(np.sum(np.var(slopes - y, axis=0)))
