"""Chooses a basis and hubs, by their loss on draws that their fit did not see."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from pdmpjax.preconditioners import hub_search
from pdmpjax.preconditioners.basis import Basis
from pdmpjax.preconditioners.curvature import GradientAt
from pdmpjax.preconditioners.dense_basis import (
    DenseBasis,
    among_draws,
    around_mean,
    dense_basis,
)
from pdmpjax.preconditioners.fields import curvature_hubs, probed_layers
from pdmpjax.preconditioners.frame import Frame
from pdmpjax.preconditioners.hub_layer import HubLayer
from pdmpjax.preconditioners.low_rank import LowRank
from pdmpjax.preconditioners.necks import deepened
from pdmpjax.preconditioners.nesting import nested_layer, standardised
from pdmpjax.preconditioners.sparse_basis import SparseBasis, sparse_basis

# The share of the draws that the fit does not see. They are cut into so many runs.
_HELD_OUT, _RUNS = 0.25, 32
# Hubs make each step dearer, so they must lower the divergence by this much, and by
# this share. A half is about what one coordinate that mixes half as fast adds to it.
_LEAST_GAIN, _LEAST_SHARE_GAINED = 0.5, 0.1
# Draws seldom show what a layer gains in a neck, so it may lose this much on them.
_LOSS_FOR_DEPTH = 1.25
# A sparse factor may double the cost of a step, so it must leave at most this share.
_MOST_LEFT_BY_FACTOR = 0.5
# The choice reads about so many numbers, but no fewer draws than these.
_MOST_NUMBERS, _ENOUGH_DRAWS = 160_000, 300


class Layers(NamedTuple):
    """What lies between the linear layer's coordinates z and the target's."""

    basis: Basis
    hubs: HubLayer

    def pulled_back(self, x: Any, gradients: Any) -> tuple[Any, Any]:
        """Draws and their gradients on the host, in the coordinates z."""
        return self.hubs.pulled_back(*_in_basis(self.basis, x, gradients))


@np.errstate(all="ignore")
def best(
    linear: Any,
    old: Layers,
    x: Any,
    gradients: Any,
    gradient_at: GradientAt | None,
) -> Layers:
    """The layers that are to lie above a linear one of this kind."""
    x, gradients, seen = interleaved(x, gradients)
    sample = x[:seen], gradients[:seen]

    def loss(layers: Layers) -> float:
        z, pulled = layers.pulled_back(x, gradients)
        if not np.isfinite(z + pulled).all():
            return np.inf
        fit = linear_under(linear, old, layers, z[:seen], pulled[:seen])
        return misfit_of(fit.inverse(z[seen:]), fit.pull(pulled[seen:]))

    plain = _first_basis(old.basis, *sample, gradient_at)
    without = Layers(plain, old.hubs.unused())
    if (to_beat := loss(without) * (1 - _LEAST_SHARE_GAINED) - _LEAST_GAIN) <= 0:
        return without
    if gradient_at and isinstance(old.basis, DenseBasis) and not linear.is_dense:
        found = [*_for_a_field(old, *sample, gradient_at)]
    else:
        found = [old] * bool(old.hubs.is_used)
        found += _with_hubs(without, *sample, gradient_at)
    losses = [to_beat, *map(loss, found)]
    basis, hubs = chosen = [without, *found][np.argmin(losses)]
    if gradient_at is None or not hubs.is_used:
        return chosen
    along_axes = _along_axes(basis, gradient_at)
    deep = deepened(hubs, *_in_basis(basis, *sample), along_axes)
    if deep and loss(Layers(basis, deep)) < _LOSS_FOR_DEPTH * min(losses) + _LEAST_GAIN:
        return Layers(basis, deep)
    return chosen


def misfit_of(y: Any, gradients: Any) -> float:
    """The Fisher divergence from a standard normal, stressing its worst part."""
    each = np.var(gradients - y, axis=0)
    # Among thousands of coordinates, the slowest would be lost in the sum.
    return float(np.nan_to_num(each.sum() * np.sqrt(1 + each.max()), nan=np.inf))


def interleaved(x: Any, gradients: Any) -> tuple[Any, Any, int]:
    """The draws to read, and how many of the first a fit may see.

    The rest come from all over the window. A visit to a tail is a run of draws, of
    which the fit has to see some.
    """
    count, size = x.shape
    # Evenly spread draws tell nearly as much as all of them.
    read = min(count, max(_MOST_NUMBERS // size, _ENOUGH_DRAWS))
    runs = np.array_split(np.linspace(0, count - 1, read).astype(int), _RUNS)
    rows = np.concatenate([run for first in range(4) for run in runs[first::4]])
    return x[rows], gradients[rows], read - int(_HELD_OUT * read)


def _in_basis(basis: Basis, x: Any, gradients: Any) -> tuple[Any, Any]:
    return (
        (basis.inverse(x), basis.pull(gradients)) if basis.is_used else (x, gradients)
    )


def _along_axes(basis: Basis, gradient_at: GradientAt) -> GradientAt:
    return lambda w: basis.pull(gradient_at(basis.forward(w)))


def _first_basis(
    old: Basis, x: Any, gradients: Any, gradient_at: GradientAt | None
) -> Basis:
    """A sparse factor where that helps even without hubs, or else the identity."""
    if not isinstance(old, SparseBasis) or gradient_at is None:
        return old.unused()
    new = sparse_basis(gradient_at, x, gradients) or old

    def misfit(w: Any, pulled: Any) -> float:
        """Zero for independent normal coordinates, however little they have moved."""
        w, pulled = standardised(w), standardised(pulled)
        return np.sum(1 - np.mean(w * pulled, axis=0))

    left = misfit(*_in_basis(new, x, gradients)) / misfit(x, gradients)
    return new if left < _MOST_LEFT_BY_FACTOR else old.unused()


def _with_hubs(
    plain: Layers, x: Any, gradients: Any, gradient_at: GradientAt | None
) -> Iterator[Layers]:
    basis, blank = plain
    along_axes = gradient_at and _along_axes(basis, gradient_at)
    seen = _in_basis(basis, x, gradients)
    layers = list(hub_search.candidate_layers(blank, *seen, along_axes))
    yield from (Layers(basis, hubs) for hubs in layers)
    if not (layers and gradient_at and isinstance(basis, DenseBasis)):
        return
    # The new axes take care of locations that follow other parameters.
    scales = layers[0].places()
    points = among_draws(x, scales)
    if scales and (turned := dense_basis(gradient_at, x, gradients, scales, points)):
        seen = _in_basis(turned, x, gradients)
        yield Layers(turned, nested_layer(blank, *seen, scales, []))


def _for_a_field(
    old: Layers, x: Any, gradients: Any, gradient_at: GradientAt
) -> Iterator[Layers]:
    """Here hubs only show along the right axes, and those depend on the hubs."""
    if not np.all(x.std(axis=0) * gradients.std(axis=0) > 0):
        return
    blank = old.hubs.unused()
    hubs = curvature_hubs(gradient_at, x, gradients, old.hubs.places())
    points = around_mean(x, gradients, hubs)
    if basis := dense_basis(gradient_at, x, gradients, hubs, points):
        yield Layers(basis, blank)
        if hubs:
            seen = *_in_basis(basis, x, gradients), _along_axes(basis, gradient_at)
            yield from (Layers(basis, h) for h in probed_layers(blank, *seen, hubs))


def linear_under(linear: Any, old: Layers, new: Layers, z: Any, gradients: Any) -> Any:
    """The linear layer's fit. It leans towards the last, made for the `old` layers."""
    same_basis = new.basis is old.basis or not (new.basis.is_used or old.basis.is_used)
    same_hubs = new.hubs is old.hubs or not (new.hubs.is_used or old.hubs.is_used)
    if not same_basis:
        scales = np.sqrt((z.std(axis=0) + 1e-150) / (gradients.std(axis=0) + 1e-150))
        linear = (
            Frame(z.mean(axis=0), np.diag(scales))
            if linear.is_dense
            else (LowRank.around(Frame(z.mean(axis=0), scales)))
        )
    if linear.is_dense and not (same_basis and same_hubs):
        linear = linear.fit(z, gradients)
    return linear.fit(z, gradients)
