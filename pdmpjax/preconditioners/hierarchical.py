"""Coordinates in which a few parameters, the hubs, set the others' location and scale.

This is what reparameterising a hierarchical model by hand does, learnt in warm-up. It
removes funnels, whether the model was written centred or not.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from pdmpjax.arrays import namespace_of
from pdmpjax.preconditioners import layer_choice
from pdmpjax.preconditioners.base import Affine
from pdmpjax.preconditioners.basis import Basis, OwnAxes
from pdmpjax.preconditioners.curvature import GradientAt
from pdmpjax.preconditioners.dense_basis import DenseBasis
from pdmpjax.preconditioners.fields import curvature_hubs
from pdmpjax.preconditioners.hub_layer import LARGEST_SMALL_MODEL, HubLayer
from pdmpjax.preconditioners.hub_search import noisiest
from pdmpjax.preconditioners.layer_choice import Layers
from pdmpjax.preconditioners.sparse_basis import SparseBasis
from pdmpjax.preconditioners.stiffness import Stiffness, fitted_stiffness
from pdmpjax.preconditioners.straightening import Straightening, fitted_straightening
from pdmpjax.preconditioners.warp import Warp, fitted_warp

_MOST_NAMED = 7


class Hierarchical(NamedTuple):
    """`x = straightening(basis(hubs(linear(warp(y)))))`, as a `Preconditioner`.

    Attributes:
        spread: each coordinate's standard deviation among the draws of the last fit.
        warp: None in a large model, and in an older file.
        straightening: None, except in a field with a dense basis.
    """

    linear: Any
    hubs: HubLayer
    basis: Basis
    spread: Any
    stiffness: Stiffness
    warp: Warp | None = None
    straightening: Straightening | None = None

    @staticmethod
    def around(linear: Affine, field: str | None = None) -> Hierarchical:
        """The same map as a linear one, with room for hubs and a basis.

        A `field` gets a "sparse" basis or a "dense" one.
        """
        spread = linear.marginal_scales()
        basis: Basis = OwnAxes()
        if linear.is_dense or field == "dense":
            basis = DenseBasis.identity(len(spread))
        elif field == "sparse":
            basis = SparseBasis.identity(len(spread))
        is_small = len(spread) <= LARGEST_SMALL_MODEL or field == "dense"
        return Hierarchical(
            linear,
            HubLayer.identity(len(spread), is_small),
            basis,
            spread,
            Stiffness.constant(len(spread)),
            Warp.identity(len(spread)) if is_small else None,
            Straightening.identity(len(spread)) if field == "dense" else None,
        )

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
        return self.forward(0 * self.spread)

    @property
    def scale(self) -> Any:
        """That of the linear layer, which is the whole map if no other is used."""
        return self.linear.scale

    def with_umbrella(self) -> Hierarchical:
        """For warm-up alone: see `HubLayer.with_umbrella`."""
        return self._replace(hubs=self.hubs.with_umbrella())

    def forward(self, y: Any) -> Any:
        z = self.linear.forward(_through(self.warp, y)[0])
        return _through(self.straightening, self.basis.forward(self.hubs.forward(z)))[0]

    def inverse(self, x: Any) -> Any:
        x = self.straightening.inverse(x) if self.straightening else x
        warped = self.linear.inverse(self.hubs.inverse(self.basis.inverse(x)))
        return self.warp.inverse(warped) if self.warp else warped

    def log_det(self, y: Any) -> Any:
        warped, of_warp, _ = _through(self.warp, y)
        z = self.linear.forward(warped)
        w = self.basis.forward(self.hubs.forward(z)) if self.straightening else z
        varying = of_warp + self.hubs.log_det(z) + _through(self.straightening, w)[1]
        return varying + self.linear.log_det(y) + self.basis.log_det()

    def linearize(self, y: Any) -> tuple[Any, Any, Callable[[Any], Any]]:
        warped, of_warp, pull_warp = _through(self.warp, y)
        z, _, pull_linear = self.linear.linearize(warped)
        w, of_hubs, pull_hubs = self.hubs.linearize(z)
        x, of_bends, pull_bends = _through(self.straightening, self.basis.forward(w))

        def pull_back(gradient: Any) -> Any:
            along_axes = self.basis.pull(pull_bends(gradient))
            return pull_warp(pull_linear(pull_hubs(along_axes)))

        return x, of_warp + of_hubs + of_bends, pull_back

    def pull_at(self, x: Any, gradients: Any) -> Any:
        x, gradients = _pulled_back(self.straightening, x, gradients)
        z, pulled = Layers(self.basis, self.hubs).pulled_back(x, gradients)
        y, slopes = self.linear.inverse(z), self.linear.pull(pulled)
        return _pulled_back(self.warp, y, slopes)[1]

    def stiffening(self, x: Any) -> Any:
        return self.stiffness.gradient(x)

    def marginal_scales(self) -> Any:
        return self.spread

    def thinnest_ridge(self) -> Any:
        return self.linear.thinnest_ridge()

    def describe(self, labels: Sequence[str]) -> str:
        def named(places: Sequence[int]) -> str:
            more = len(places) - _MOST_NAMED
            names = ", ".join(labels[i] for i in places[:_MOST_NAMED])
            return f"{names} and {more} more" if more > 0 else names

        scales, locations = self.hubs.by_role()
        said = [self.basis.describe()] * bool(self.basis.is_used)
        if pairs := self.hubs.partners and self.hubs.partners.pairs():
            said.append(f"One other parameter governs each of {named([*pairs])}")
        if self.warp and self.warp.is_used:
            said.append(f"A warp takes the skew out of {self.warp.count} of the axes")
        if self.straightening and self.straightening.warp.is_used:
            bent = named(self.straightening.warp.places())
            said.append(f"The bend that limits put into {bent} is undone")
        linear = self.linear.describe(labels)
        if not scales:
            none = ["No parameter was found to govern the others' scales"] * (not pairs)
            return ". ".join([linear, *said, *none])
        words = f"hierarchical. The scales of other parameters follow {named(scales)}"
        if locations:
            words += f", and their locations also follow {named(locations)}"
        return ". ".join([words, *said, f"The linear layer under that is {linear}"])

    def fit(
        self,
        x: Any,
        gradients: Any,
        gradient_at: GradientAt | None = None,
        pooled: Callable[[Any], Any] = lambda rows: rows,
    ) -> Hierarchical:
        """The fit, on the host. A new basis needs gradients at points of its own.

        `pooled` prepares rows for the linear layer's fit.
        """
        old, straightening = Layers(self.basis, self.hubs), self.straightening
        if straightening and gradient_at:
            hubs = curvature_hubs(gradient_at, x, gradients, old.hubs.places(), 1)
            straightening = fitted_straightening(gradient_at, x, gradients, hubs)
            gradient_at = straightening.gradient_at(gradient_at)
        seen = _pulled_back(straightening, x, gradients)
        best = layer_choice.best(self.linear, old, *seen, gradient_at)
        new = self._completed(straightening, best, x, gradients, pooled)
        if not (straightening and self.basis.is_used):
            return new
        # A field's layers are fitted to probes, so only the draws can tell their worth.
        kept = self._completed(self.straightening, old, x, gradients, pooled)
        return min(new, kept, key=lambda fit: fit._misfit(x, gradients))

    @np.errstate(all="ignore")
    def _misfit(self, x: Any, gradients: Any) -> float:
        return layer_choice.misfit_of(self.inverse(x), self.pull_at(x, gradients))

    def _completed(
        self,
        straightening: Straightening | None,
        layers: Layers,
        x: Any,
        gradients: Any,
        pooled: Callable[[Any], Any],
    ) -> Hierarchical:
        """The map with these outer parts, and the inner ones fitted under them."""
        z, pulled = layers.pulled_back(*_pulled_back(straightening, x, gradients))
        z, old = pooled(z), Layers(self.basis, self.hubs)
        linear = layer_choice.linear_under(self.linear, old, layers, z, pulled)
        # Chains that never moved have no spread at all.
        spread = np.maximum(x.std(axis=0), 1e-9 * self.spread)
        y, slopes = linear.inverse(z), linear.pull(pulled)
        warp = self.warp and fitted_warp(*layer_choice.interleaved(y, slopes))
        y, slopes = _pulled_back(warp, y, slopes)
        with np.errstate(all="ignore"):
            suspects = [*layers.hubs.places(), *noisiest(x, gradients)]
            stiffness = fitted_stiffness(x, y, slopes, np.unique(suspects))
        return Hierarchical(
            linear, layers.hubs, layers.basis, spread, stiffness, warp, straightening
        )

    def refit(self, x: Any, gradients: Any) -> Hierarchical:
        w, slopes = _pulled_back(self.straightening, x, gradients)
        z = self.hubs.inverse(self.basis.inverse(w))
        pulled = self.hubs.linearize(z)[2](self.basis.pull(slopes))
        spread = namespace_of(x).maximum(x.std(axis=0), 1e-9 * self.spread)
        return self._replace(linear=self.linear.refit(z, pulled), spread=spread)

    def centred_at(self, y: Any) -> Hierarchical:
        shift = _through(self.warp, y)[0] - _through(self.warp, 0 * y)[0]
        return self._replace(linear=self.linear.centred_at(shift))

    def reset(self, centre: Any, scales: Any) -> Hierarchical:
        blank = Hierarchical(
            self.linear.reset(centre, scales),
            self.hubs.unused(),
            self.basis.unused(),
            scales,
            Stiffness.constant(len(scales)),
            Warp.identity(len(scales)),
            Straightening.identity(len(scales)),
        )
        # Only some models have room for every part.
        return jax.tree.map(
            lambda old, new: None if old is None else new,
            self,
            blank,
            is_leaf=lambda part: part is None,
        )


def _through(
    curves: Warp | Straightening | None, point: Any
) -> tuple[Any, Any, Callable[[Any], Any]]:
    return curves.linearize(point) if curves else (point, 0.0, lambda slope: slope)


def _pulled_back(
    curves: Warp | Straightening | None, points: Any, gradients: Any
) -> tuple[Any, Any]:
    return curves.pulled_back(points, gradients) if curves else (points, gradients)
