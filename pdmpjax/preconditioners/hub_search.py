"""Finds the few coordinates that govern the others, from draws and gradients."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np

from pdmpjax.preconditioners.curvature import GradientAt
from pdmpjax.preconditioners.hub_fit import fitted_layer
from pdmpjax.preconditioners.hub_layer import (
    LARGEST_SMALL_MODEL,
    MOST_HUBS,
    MOST_SCALE_HUBS,
    HubLayer,
    bent,
)
from pdmpjax.preconditioners.hub_slopes import Slopes, measured_slopes
from pdmpjax.preconditioners.nesting import nested_layer, standardised, steepness_of

# A scale hub's score is about eight times what it adds to the variance of its own
# standardised gradient. Below this it could hardly slow the sampler, even in its tails.
_SCORE_PER_VARIANCE, _LEAST_SCORE = 8, 0.3
# It also has to beat the typical coordinate's score, which is noise, by this factor.
_OVER_NOISE = 1.5
# Keeps a few wild draws from deciding a location hub.
_LARGEST_RESIDUAL = 4
# A partner has this share of its effect on one coordinate, at least this score, and so
# many times the score that chance gives.
_OWN_SHARE, _LEAST_PAIR_SCORE, _PAIR_OVER_NOISE = 0.3, 0.05, 16
# All pairs together need this score for each coordinate of the model.
_WORTH_A_FIT = 0.003
# Each hub adds parameters to every coordinate's fit, which need so many draws.
_DRAWS_PER_HUB = 25


def candidate_layers(
    blank: HubLayer, x: Any, gradients: Any, gradient_at: GradientAt | None
) -> Iterator[HubLayer]:
    """Layers worth judging: with hubs of scale, of location too, and with partners."""
    if not np.all(x.std(axis=0) * gradients.std(axis=0) > 0):
        return
    yield from _with_hubs(blank, x, gradients, gradient_at)
    if blank.partners and (pairs := _pairs(x, gradients)):
        scales = _scale_hubs(x, gradients, pairs)
        yield nested_layer(blank, x, gradients, scales, [], pairs)


def _with_hubs(
    blank: HubLayer, x: Any, gradients: Any, gradient_at: GradientAt | None
) -> Iterator[HubLayer]:
    scales, slopes = _scale_hubs(x, gradients, {}), None
    # Among very many coordinates chance makes hubs too, and a full fit is slow.
    if gradient_at and x.shape[1] > LARGEST_SMALL_MODEL:
        slopes = _confirmed(gradient_at, x, gradients, scales)
        scales = list(slopes)
    if not scales:
        return
    fit = partial(fitted_layer, measured=slopes) if slopes else nested_layer
    fitted = partial(fit, blank, x, gradients)
    yield (layer := fitted(scales, []))
    if locations := _location_hubs(x, layer, gradients):
        yield fitted(scales, locations)


def noisiest(x: Any, gradients: Any) -> list[int]:
    """Likely hubs: a hub's gradient is noisy as far as it changes the others' law."""
    order = np.argsort(-x.var(axis=0) * gradients.var(axis=0))
    return order[:MOST_SCALE_HUBS].tolist()


def _confirmed(
    gradient_at: GradientAt, x: Any, gradients: Any, suspects: list[int]
) -> dict[int, Slopes]:
    """The hubs that change scales when they are nudged, strongest first."""
    hubs = sorted({*suspects, *noisiest(x, gradients)})
    found = {hub: measured_slopes(gradient_at, x, gradients, hub) for hub in hubs}
    scores = {hub: _SCORE_PER_VARIANCE * found[hub].variance for hub in hubs}
    best = sorted(hubs, key=lambda hub: -scores[hub])[:MOST_SCALE_HUBS]
    return {hub: found[hub] for hub in best if scores[hub] > _LEAST_SCORE}


def _scale_hubs(x: Any, gradients: Any, pairs: dict[int, int]) -> list[int]:
    """The coordinates that best predict how steep the others are, beyond partners."""
    u = standardised(x)
    steepness = steepness_of(u, gradients)
    followers, own = list(pairs), u[:, list(pairs.values())]
    steepness[:, followers] -= own * np.mean(own * steepness[:, followers], axis=0)
    steepness[:, list(pairs.values())] = u[:, followers] = 0
    return _best_predictors(u, steepness, [], MOST_SCALE_HUBS)


def _pairs(x: Any, gradients: Any) -> dict[int, int]:
    """The partner of each coordinate whose steepness or place follows one other."""
    u, count = standardised(x), len(x)
    bends = bent(u)[0]
    bends = standardised(bends - u * np.mean(bends * u, axis=0))
    push = np.clip(standardised(gradients) - u, -_LARGEST_RESIDUAL, _LARGEST_RESIDUAL)
    steepness = steepness_of(u, gradients)
    scores = ((u.T @ steepness) ** 2 + (bends.T @ push) ** 2) / count**2
    np.fill_diagonal(scores, 0)
    best, strength = scores.argmax(axis=0), scores.max(axis=0)
    noise = (steepness.var(axis=0) + push.var(axis=0)) / count
    effects = scores.sum(axis=1) - len(scores) * np.median(scores)
    least = np.maximum(_PAIR_OVER_NOISE * noise, _LEAST_PAIR_SCORE)
    is_paired = strength > np.maximum(_OWN_SHARE * effects[best], least)
    pairs: dict[int, int] = {}
    for follower in np.argsort(-strength).tolist():
        is_free = follower not in pairs.values() and best[follower] not in pairs
        if is_free and is_paired[follower]:
            pairs[follower] = int(best[follower])
    return pairs if strength[[*pairs]].sum() > _WORTH_A_FIT * len(best) else {}


def _location_hubs(x: Any, layer: HubLayer, gradients: Any) -> list[int]:
    """Those that best predict where the others are pushed, once their scales fit."""
    z, pulled = (a - a.mean(axis=0) for a in layer.pulled_back(x, gradients))
    unit = np.sqrt(np.abs(z).mean(axis=0) / np.abs(pulled).mean(axis=0))
    push = np.clip(pulled * unit - z / unit, -_LARGEST_RESIDUAL, _LARGEST_RESIDUAL)
    # The linear layer serves a coordinate whose scale is fixed.
    following = np.minimum(
        4 * np.linalg.norm(layer.coefficients.root_slopes, axis=0), 1
    )
    scales = layer.places()
    found = _best_predictors(standardised(x), push * following, scales, MOST_HUBS)
    return found[len(scales) :]


def _best_predictors(u: Any, response: Any, hubs: list[int], most: int) -> list[int]:
    """The hubs, and greedily more columns of u that explain the others' responses."""
    (count, size), hubs, removed = u.shape, list(hubs), 0
    response = response - response.mean(axis=0)
    while len(hubs) < min(most, size - 1, max(2, count // _DRAWS_PER_HUB)):
        for hub in hubs[removed:]:
            axis = u[:, hub] / np.linalg.norm(u[:, hub])
            u, response = (a - np.outer(axis, axis @ a) for a in (u, response))
            response[:, hub] = 0
        removed = len(hubs)
        # Each coordinate's squared covariances with all others' responses, summed.
        if size <= count:
            totals = np.sum((u.T @ response) ** 2, axis=1)
        else:
            totals = np.sum(u * (response @ response.T @ u), axis=0)
        scores = (totals - np.sum(u * response, axis=0) ** 2) / count**2
        noise = np.quantile(scores, 0.25, method="lower")
        scores[hubs] = -np.inf
        best = int(np.argmax(scores))
        if not scores[best] > _OVER_NOISE * noise + _LEAST_SCORE:
            break
        hubs.append(best)
    return hubs
