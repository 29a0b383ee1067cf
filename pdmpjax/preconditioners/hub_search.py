"""Finds the few coordinates that govern the others, from draws and gradients."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from pdmpjax.preconditioners.hub_fit import fitted_layer
from pdmpjax.preconditioners.hub_layer import MOST_HUBS, MOST_SCALE_HUBS, HubLayer

# A scale hub's score is about eight times what it adds to the variance of its own
# standardised gradient. Below this it could hardly slow the sampler.
_LEAST_SCORE = 1.0
# It also has to beat the typical coordinate's score, which is noise, by this factor.
_OVER_NOISE = 1.3
# A location hub's var(x) var(gradient) is this many times the typical coordinate's.
_STANDS_OUT = 2.5


def candidate_layers(x: Any, gradients: Any) -> Iterator[HubLayer]:
    """Layers worth judging: with hubs of scale alone, and with hubs of location too."""
    if not np.all(x.std(axis=0) * gradients.std(axis=0) > 0):
        return
    if not (scales := _scale_hubs(x, gradients)):
        return
    layer = fitted_layer(x, gradients, scales, [])
    yield layer
    z, pulled = layer.pulled_back(x, gradients)
    if locations := _location_hubs(z, pulled, scales):
        yield fitted_layer(x, gradients, scales, locations)


def _standardised(a: Any) -> Any:
    return (a - a.mean(axis=0)) / a.std(axis=0)


def _scale_hubs(x: Any, gradients: Any) -> list[int]:
    """Greedily, the coordinates that best predict how steep the others are."""
    count, size = x.shape
    u = _standardised(x)
    # Zero for a normal coordinate of fixed scale, so that only a misfit adds noise.
    steepness = np.log((_standardised(gradients) ** 2 + 0.1) / (u**2 + 0.1))
    steepness -= steepness.mean(axis=0)
    hubs: list[int] = []
    while len(hubs) < min(MOST_SCALE_HUBS, size - 1):
        # Each coordinate's squared covariances with all others' steepness, summed.
        if size <= count:
            totals = np.sum((u.T @ steepness) ** 2, axis=1)
        else:
            totals = np.sum(u * (steepness @ steepness.T @ u), axis=0)
        scores = (totals - np.sum(u * steepness, axis=0) ** 2) / count**2
        noise = np.quantile(scores, 0.5, method="lower")
        scores[hubs] = -np.inf
        best = int(np.argmax(scores))
        if not scores[best] > _OVER_NOISE * noise + _LEAST_SCORE:
            break
        hubs.append(best)
        axis = u[:, best] / np.linalg.norm(u[:, best])
        u, steepness = (a - np.outer(axis, axis @ a) for a in (u, steepness))
        steepness[:, best] = 0
    return hubs


def _location_hubs(z: Any, gradients: Any, scales: list[int]) -> list[int]:
    """The coordinates that the others pin down most. A lone normal one scores one."""
    scores = z.var(axis=0) * gradients.var(axis=0)
    scores[scales] = np.nan
    typical = max(np.nanquantile(scores, 0.5, method="lower"), 1)
    order = np.argsort(-scores)[: MOST_HUBS - len(scales)]
    return [int(i) for i in order if scores[i] > _STANDS_OUT * typical]
