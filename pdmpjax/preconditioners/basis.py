"""The axes along which hubs act. They are the last layer of a hierarchical map."""

from __future__ import annotations

from typing import Any, NamedTuple, Protocol, Self


class Basis(Protocol):
    """An affine map from w to x, for NumPy or JAX arrays with any leading axes."""

    @property
    def is_used(self) -> bool:
        """Whether it differs from the identity. Only the host can ask."""

    def unused(self) -> Self:
        """The identity, in the same shapes."""

    def forward(self, w: Any) -> Any:
        """The point x."""

    def inverse(self, x: Any) -> Any:
        """The point w."""

    def pull(self, gradient: Any) -> Any:
        """A gradient with respect to x, as one with respect to w."""

    def log_det(self) -> Any:
        """The log of the absolute determinant."""

    def describe(self) -> str:
        """What it does, in a sentence."""


class OwnAxes(NamedTuple):
    """The identity, for a model that has no use for another basis."""

    @property
    def is_used(self) -> bool:
        return False

    def unused(self) -> OwnAxes:
        return self

    def forward(self, w: Any) -> Any:
        return w

    def inverse(self, x: Any) -> Any:
        return x

    def pull(self, gradient: Any) -> Any:
        return gradient

    def log_det(self) -> Any:
        return 0.0

    def describe(self) -> str:
        return ""
