"""Fits a layer further down its funnels' necks than any draw has been.

A long run goes deeper than warm-up did, and stalls where the map ends. But the fit
needs only gradients at points that are about right, and the map itself can place those.
"""

from typing import Any

import numpy as np

from pdmpjax.preconditioners.curvature import GradientAt
from pdmpjax.preconditioners.hub_layer import HubLayer
from pdmpjax.preconditioners.nesting import nested_layer, standardised

# A hub has a neck on the side where scales shrink, if it is at least this skewed there.
_LEAST_SKEW = 0.3
# Probes go on from the deepest draw by this many times its depth, but shrink a scale by
# at most so many factors of e.
_FURTHER, _MOST_SHRINKING = 2, 3
# So many draws show a skew, and there is a probe for every few of them.
_FEWEST_DRAWS, _DRAWS_PER_PROBE = 500, 8


def deepened(
    layer: HubLayer, x: Any, gradients: Any, gradient_at: GradientAt
) -> HubLayer | None:
    """The layer refitted to the draws and to probes, or None if it has no neck.

    A large model's layer is left alone, since its slopes are measured.
    """
    scales, locations = layer.by_role()
    if not (scales and layer.partners and len(x) >= _FEWEST_DRAWS):
        return None
    z = layer.inverse(x)
    necks = {hub: ends for hub in scales if (ends := _neck(layer, hub, z[:, hub]))}
    if not necks:
        return None
    z = z[::_DRAWS_PER_PROBE]
    for i, (hub, ends) in enumerate(necks.items()):
        own = z[i :: len(necks)]
        own[:, hub] = np.linspace(*ends, len(own))
    probes = layer.uncapped().forward(z)
    slopes = gradient_at(probes)
    finite = np.isfinite(probes + slopes).all(axis=1)
    x, gradients = (
        np.vstack([probes[finite], x]),
        np.vstack([slopes[finite], gradients]),
    )
    roles = scales, locations, layer.partners.pairs()
    return nested_layer(layer.unused(), x, gradients, *roles, int(finite.sum()))


def _neck(layer: HubLayer, hub: int, values: Any) -> tuple[float, float] | None:
    """The hub's values at its deepest draw, and at the deepest probe."""
    slopes = layer.coefficients.root_slopes[layer.places().index(hub)]
    # High powers heed the coordinates that follow this hub, and not the others' noise.
    side = np.sign(np.sum(slopes**3))
    steepness = np.sqrt(np.sum(slopes**4) / np.sum(slopes**2))
    depths = side * standardised(values)
    if not np.mean(depths**3) > _LEAST_SKEW:
        return None
    further = min(_FURTHER * depths.max(), _MOST_SHRINKING / steepness)
    deepest = values[depths.argmax()]
    return deepest, deepest + side * further * values.std()
