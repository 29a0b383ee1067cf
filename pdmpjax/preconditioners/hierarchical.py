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
from pdmpjax.preconditioners.hub_layer import HubLayer
from pdmpjax.preconditioners.hub_search import noisiest
from pdmpjax.preconditioners.layer_choice import Layers
from pdmpjax.preconditioners.sparse_basis import SparseBasis
from pdmpjax.preconditioners.stiffness import Stiffness, fitted_stiffness


class Hierarchical(NamedTuple):
    """`x = basis(hubs(linear(y)))`. The methods are `Preconditioner`'s.

    Attributes:
        spread: each coordinate's standard deviation among the draws of the last fit.
    """

    linear: Any
    hubs: HubLayer
    basis: Basis
    spread: Any
    stiffness: Stiffness

    @staticmethod
    def around(linear: Affine, has_field: bool = False) -> Hierarchical:
        """The same map as a linear one, with room for hubs and a basis."""
        spread = linear.marginal_scales()
        basis: Basis = OwnAxes()
        if linear.is_dense:
            basis = DenseBasis.identity(len(spread))
        elif has_field:
            basis = SparseBasis.identity(len(spread))
        return Hierarchical(
            linear,
            HubLayer.identity(len(spread)),
            basis,
            spread,
            Stiffness.constant(len(spread)),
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
        return self.basis.forward(self.hubs.forward(self.linear.centre))

    @property
    def scale(self) -> Any:
        """That of the linear layer, which is the whole map if no other is used."""
        return self.linear.scale

    def with_umbrella(self) -> Hierarchical:
        """For warm-up alone: see `HubLayer.with_umbrella`."""
        return self._replace(hubs=self.hubs.with_umbrella())

    def forward(self, y: Any) -> Any:
        return self.basis.forward(self.hubs.forward(self.linear.forward(y)))

    def inverse(self, x: Any) -> Any:
        return self.linear.inverse(self.hubs.inverse(self.basis.inverse(x)))

    def log_det(self, y: Any) -> Any:
        fixed = self.linear.log_det(y) + self.basis.log_det()
        return fixed + self.hubs.log_det(self.linear.forward(y))

    def linearize(self, y: Any) -> tuple[Any, Any, Callable[[Any], Any]]:
        z, _, pull_linear = self.linear.linearize(y)
        w, log_det, pull_hubs = self.hubs.linearize(z)

        def pull_back(gradient: Any) -> Any:
            return pull_linear(pull_hubs(self.basis.pull(gradient)))

        return self.basis.forward(w), log_det, pull_back

    def pull_at(self, x: Any, gradients: Any) -> Any:
        layers = Layers(self.basis, self.hubs)
        return self.linear.pull(layers.pulled_back(x, gradients)[1])

    def stiffening(self, x: Any) -> Any:
        return self.stiffness.gradient(x)

    def marginal_scales(self) -> Any:
        return self.spread

    def thinnest_ridge(self) -> Any:
        return self.linear.thinnest_ridge()

    def describe(self, labels: Sequence[str]) -> str:
        linear = self.linear.describe(labels)
        basis = f". {self.basis.describe()}" if self.basis.is_used else ""
        scales, locations = ([labels[i] for i in part] for part in self.hubs.by_role())
        if not scales:
            return (
                f"{linear}{basis}. No parameter was found to govern the others' scales"
            )
        words = (
            f"hierarchical. The scales of other parameters follow {', '.join(scales)}"
        )
        if locations:
            words += f", and their locations also follow {', '.join(locations)}"
        return f"{words}{basis}. The linear layer under that is {linear}"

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
        old = Layers(self.basis, self.hubs)
        best = layer_choice.best(self.linear, old, x, gradients, gradient_at)
        z, pulled = best.pulled_back(x, gradients)
        z = pooled(z)
        linear = layer_choice.linear_under(self.linear, old, best, z, pulled)
        # Chains that never moved have no spread at all.
        spread = np.maximum(x.std(axis=0), 1e-9 * self.spread)
        y, slopes = linear.inverse(z), linear.pull(pulled)
        with np.errstate(all="ignore"):
            suspects = [*best.hubs.places(), *noisiest(x, gradients)]
            stiffness = fitted_stiffness(x, y, slopes, np.unique(suspects))
        return Hierarchical(linear, best.hubs, best.basis, spread, stiffness)

    def refit(self, x: Any, gradients: Any) -> Hierarchical:
        z = self.hubs.inverse(self.basis.inverse(x))
        pulled = self.hubs.linearize(z)[2](self.basis.pull(gradients))
        spread = namespace_of(x).maximum(x.std(axis=0), 1e-9 * self.spread)
        return self._replace(linear=self.linear.refit(z, pulled), spread=spread)

    def centred_at(self, y: Any) -> Hierarchical:
        return self._replace(linear=self.linear.centred_at(y))

    def reset(self, centre: Any, scales: Any) -> Hierarchical:
        blank = Hierarchical(
            self.linear.reset(centre, scales),
            HubLayer.identity(len(scales)),
            self.basis.unused(),
            scales,
            Stiffness.constant(len(scales)),
        )
        # A layer from an older file lacks some parts.
        return jax.tree.map(
            lambda old, new: None if old is None else new,
            self,
            blank,
            is_leaf=lambda part: part is None,
        )
