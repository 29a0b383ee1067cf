"""Layers in which a hub or a partner itself follows other hubs.

An item's slope governs its difficulty, and is in turn drawn from a prior whose scale is
unknown. If it were left as it is, it would stay in that scale's funnel. So such a
coordinate is *nested*: it follows the other hubs, and its own followers see its z.
"""

from functools import partial
from typing import Any

import jax
import numpy as np

from pdmpjax.preconditioners.hub_fit import fitted_layer
from pdmpjax.preconditioners.hub_layer import Coefficients, HubLayer

# A hub must give another's steepness this squared slope, and so many times its noise.
_LEAST_SCORE, _OVER_NOISE = 0.05, 9


def standardised(a: Any) -> Any:
    """Each column with a mean of zero and a standard deviation of one."""
    return (a - a.mean(axis=0)) / a.std(axis=0)


def steepness_of(u: Any, gradients: Any) -> Any:
    """Zero for a normal coordinate of fixed scale, so that only a misfit adds noise."""
    return np.log((standardised(gradients) ** 2 + 0.1) / (u**2 + 0.1))


def nested_layer(
    blank: HubLayer,
    x: Any,
    gradients: Any,
    scales: list[int],
    locations: list[int],
    pairs: dict[int, int] | None = None,
    probes: int = 0,
) -> HubLayer:
    """As `fitted_layer`, but scale hubs and partners follow what governs them."""
    partners = set((pairs or {}).values())
    nested = _governed(
        x[probes:], gradients[probes:], scales, sorted(partners - set(scales))
    )
    fitted = partial(fitted_layer, blank, probes=probes)
    free = [hub for hub in scales if hub not in nested]
    if not (nested and free):
        return fitted(x, gradients, scales, locations, pairs=pairs)
    above = fitted(x, gradients, free, locations, among=nested)
    seen = x.copy()
    seen[:, nested] = above.inverse(x)[:, nested]
    layer = fitted(seen, gradients, scales, locations, pairs=pairs)
    places = [[*scales, *locations].index(hub) for hub in [*free, *locations]]

    def joined(below: Any, own: Any) -> Any:
        if own.ndim == 2:
            rows = [place for place in places if place < len(own)]
            moved = np.zeros_like(own)
            moved[rows] = own[: len(rows)]
            own = moved
        return np.where(np.isin(np.arange(x.shape[1]), nested), own, below)

    both: Coefficients = jax.tree.map(joined, layer.coefficients, above.coefficients)
    return layer._replace(coefficients=both)


def _governed(
    x: Any, gradients: Any, scales: list[int], others: list[int]
) -> list[int]:
    """Those of either list that follow a hub more than the hub follows them."""
    if not scales:
        return []
    among = [*scales, *others]
    u = standardised(x[:, among])
    steepness = steepness_of(u, gradients[:, among])
    scores = (u.T @ steepness / len(x)) ** 2
    least = np.maximum(_LEAST_SCORE, _OVER_NOISE * steepness.var(axis=0) / len(x))
    governs = (scores > least) & (scores > scores.T)
    return [among[i] for i in np.flatnonzero(governs[: len(scales)].any(axis=0))]
