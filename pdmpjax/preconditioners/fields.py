"""What the Hessian tells of a field that neither a sparse nor a low-rank map suits.

A series with a level and seasons has hundreds of directions that follow different
scales. Chains then mix too slowly for their draws to show that, but curvature does.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np

from pdmpjax.preconditioners.base import Preconditioner
from pdmpjax.preconditioners.curvature import GradientAt, dense_hessian
from pdmpjax.preconditioners.hub_fit import fitted_layer
from pdmpjax.preconditioners.hub_layer import MOST_SCALE_HUBS, HubLayer

# The fit of a dense basis takes time in proportion to the cube of the size.
LARGEST_DENSE_FIELD = 640
# A few directions at either end are for the low-rank layer.
_FEW = 8
# So many probes, each this long in standard deviations, measure third derivatives.
_PROBES, _PROBE_LENGTH = 32, 0.1
# A hub of m others changes the Hessian's log-determinant by √(2m), over its standard
# deviation given them. It must do so by this much, and by so many standard errors.
_LEAST_CHANGE, _SIGNIFICANT = 2, 6
# A layer is fitted to so many points, with its hubs spread by each factor in turn.
_POINTS, _WIDENINGS = 400, (0.25, 0.5, 1.0, 1.3)
# A smaller spread in the log of the others' scales would leave a fit to noise.
_LEAST_SPREAD = 0.3


@np.errstate(all="ignore")
def spread_of_scales(gradient_at: GradientAt, frame: Preconditioner) -> float:
    """The widest of the many scales that a map leaves, over the narrowest."""

    def in_frame(y: Any) -> Any:
        x, _, pull_back = frame.linearize(y)
        return pull_back(gradient_at(x))

    size = len(frame.centre)
    hessian = dense_hessian(in_frame, np.zeros(size), np.ones(size), np.arange(size))
    values = np.sort(np.abs(np.linalg.eigvalsh(hessian)))
    few = min(_FEW, size // 4)
    return float(np.nan_to_num(np.sqrt(values[-1 - few] / values[few]), posinf=0))


def curvature_hubs(
    gradient_at: GradientAt,
    x: Any,
    gradients: Any,
    known: list[int],
    least: float = _LEAST_CHANGE,
) -> list[int]:
    """The coordinates that most change the Hessian's log-determinant.

    For a probe whose covariance is the inverse Hessian, the gradient's second
    difference has the gradient of that log-determinant as its mean.
    """
    centre, scales, size = x.mean(axis=0), 1 / gradients.std(axis=0), x.shape[1]
    hessian = dense_hessian(gradient_at, centre, scales, np.arange(size))
    values, vectors = np.linalg.eigh(hessian)
    normal = np.random.default_rng(0).normal(size=(_PROBES, size))
    probes = (normal / np.sqrt(np.abs(values))) @ vectors.T * scales * _PROBE_LENGTH
    probes[:, known] = 0
    around = gradient_at(centre + probes) + gradient_at(centre - probes)
    changes = (around - 2 * gradient_at(centre[None])) * scales / _PROBE_LENGTH**2
    sizes, errors = np.abs(changes.mean(axis=0)), changes.std(axis=0) / _PROBES**0.5
    sizes = np.where(sizes > np.maximum(_SIGNIFICANT * errors, least), sizes, 0)
    sizes[known] = np.inf
    return [int(hub) for hub in np.argsort(-sizes)[:MOST_SCALE_HUBS] if sizes[hub]]


def probed_layers(
    blank: HubLayer, w: Any, gradients: Any, gradient_at: GradientAt, hubs: list[int]
) -> Iterator[HubLayer]:
    """Layers for these hubs, along axes that whiten the others.

    A slow chain's draws are too much alike, so each reads points that the one before
    places. Those go out by stages: far from the right law, what little the axes leave
    coupled would swamp the regression.
    """
    rng, layer, centre = np.random.default_rng(0), blank, w[:, hubs].mean(axis=0)
    narrow, wide = 1 / gradients[:, hubs].std(axis=0), w[:, hubs].std(axis=0)
    blur = np.maximum(narrow, wide / 3)
    least = np.minimum(_LEAST_SPREAD * narrow * w.shape[1] ** 0.5 / wide, 1)
    for widening in _WIDENINGS:
        z = rng.normal(size=(_POINTS, w.shape[1]))
        drawn = rng.choice(w[:, hubs], _POINTS) + blur * z[:, hubs]
        z[:, hubs] = centre + np.maximum(widening, least) * (drawn - centre)
        points = layer.uncapped().forward(z)
        slopes = gradient_at(points)
        finite = np.isfinite(slopes).all(axis=1)
        if finite.mean() > 0.5:
            layer = fitted_layer(blank, points[finite], slopes[finite], hubs, [])
            yield layer
