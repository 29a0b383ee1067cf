"""What engines and warm-up ask of a preconditioner."""

from collections.abc import Callable, Sequence
from typing import Any, Protocol, Self


class Preconditioner(Protocol):
    """An invertible map from the sampler's coordinates y to the target's own, x.

    It is an immutable pytree. Its methods take NumPy or JAX arrays, with any leading
    axes. A poor fit slows a sampler down, and never changes the law of its draws.
    """

    @property
    def is_affine(self) -> bool:
        """Whether a line in y is a line in x, as walls and path averages need."""

    @property
    def is_diagonal(self) -> bool:
        """Whether each coordinate of x depends on that coordinate of y alone."""

    @property
    def is_dense(self) -> bool:
        """Whether it holds a full matrix, whose fit needs draws in proportion to d."""

    @property
    def centre(self) -> Any:
        """The point x at which y is zero, or None if that is the origin."""

    def forward(self, y: Any) -> Any:
        """The point x."""

    def inverse(self, x: Any) -> Any:
        """The point y."""

    def log_det(self, y: Any) -> Any:
        """The log of the absolute determinant of `forward`'s Jacobian."""

    def linearize(self, y: Any) -> tuple[Any, Any, Callable[[Any], Any]]:
        """All that a loop needs at y, in the cheapest form.

        That is x, `log_det` up to a constant, and the function that takes the gradient
        of a potential U at x to that of `U(forward(y)) - log_det(y)`.
        """

    def pull_at(self, x: Any, gradients: Any) -> Any:
        """What `linearize` makes of gradients, on the host and at points given as x."""

    def stiffening(self, x: Any) -> Any:
        """The gradient in x of the potential's total curvature in y, or else 0."""

    def fit(self, x: Any, gradients: Any) -> Self:
        """One of the same shapes that fits draws, and the potential's gradients."""

    def refit(self, x: Any, gradients: Any) -> Self:
        """A fit that looks for no new hubs or directions, and so can be traced."""

    def centred_at(self, y: Any) -> Self:
        """The same map, shifted so that its zero lies at this point y."""

    def reset(self, centre: Any, scales: Any) -> Self:
        """One of the same shapes that is diagonal."""

    def marginal_scales(self) -> Any:
        """About how widely each coordinate of x spreads if y is standard normal."""

    def thinnest_ridge(self) -> Any:
        """The least ratio of a coordinate's conditional scale to its marginal one."""

    def describe(self, labels: Sequence[str]) -> str:
        """What the map is, in words, given a name for each coordinate."""


class Affine(Preconditioner, Protocol):
    """A preconditioner `x = centre + L y`."""

    def forward_rows(self, y: Any) -> Any:
        """`forward` for NumPy rows, each rounded alike however many there are."""

    def stretch(self, direction: Any) -> Any:
        """`L @ direction`: a direction of y, as one of x."""

    def shrink(self, direction: Any) -> Any:
        """The inverse of `stretch`."""

    def pull(self, gradient: Any) -> Any:
        """A gradient with respect to x, as one with respect to y."""

    def magnitude(self, extent: Any) -> Any:
        """A limit on the terms that `forward` adds up where `|y| <= extent`."""

    def grain(self) -> Any:
        """How large y would have to be to round as coarsely as x does."""
