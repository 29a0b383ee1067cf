"""The potential as a sampler sees it: a function of preconditioned coordinates."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any
from weakref import WeakKeyDictionary

import jax
import jax.numpy as jnp
from jax import Array

from pdmpjax.arguments import flatten_like
from pdmpjax.preconditioners import Affine
from pdmpjax.program import REWRITES, Program, Rewrites, trace
from pdmpjax.program.compiling.barrier import with_gathers_stored
from pdmpjax.program.graphs.program import traced_with_gradient
from pdmpjax.program.rewrites.cpu import CPU_REWRITES
from pdmpjax.targets.domain import Domain
from pdmpjax.targets.model import Model

_differentiated: WeakKeyDictionary[Model, Program] = WeakKeyDictionary()


def value_and_gradient(
    function: Callable[[Array], Array], x: Array, rewrites: Rewrites | None = REWRITES
) -> Program:
    """Trace both, in reverse mode or, where that fails, in forward mode."""
    try:
        return traced_with_gradient(function, x).program(rewrites)
    except (ValueError, TypeError, NotImplementedError) as error:
        raise TypeError(
            "JAX cannot differentiate the log density. Give the operation that stops "
            "it a derivative with jax.custom_jvp. JAX says: "
            f"{error.__context__ or error}"
        ) from error


def differentiated(model: Model) -> Program:
    """The model's potential and its gradient. Each model is traced for that once."""
    if model not in _differentiated:
        _differentiated[model] = value_and_gradient(
            model.potential, model.start, model.rewrites
        )
    return _differentiated[model]


def for_a_loop(
    model: Model, platform: str, function: Callable[[Array], Any], x: Any
) -> Any:
    """The same function of the model. What depends on data alone is computed now."""
    rewrites = CPU_REWRITES if platform == "cpu" and model.rewrites else None
    return with_gathers_stored(trace(function, x, rewrites=rewrites).folded())


def gaps_in_frame(domain: Domain, frame: Affine, y: Array) -> Array:
    """How far y is inside each wall, less what rounding could take away."""
    extent = jnp.abs(jax.lax.stop_gradient(y)) + 1
    return domain.gaps(frame.forward(y)) - domain.margins(frame.magnitude(extent))


class Potential:
    """Minus the log density at `frame.forward(y)`, for flat `y`.

    Attributes:
        dimension: the length of y.
        restricted: whether the support has walls.
    """

    def __init__(
        self, model: Model, frame: Affine, function: Callable[..., Array] | None = None
    ) -> None:
        self.model, self.frame = model, frame
        self.dimension, self.dtype = model.layout.size, model.start.dtype
        self.restricted = model.domain is not None
        self._function = function or model.potential
        self._both = value_and_gradient(self.value, model.start)

    def of(self, function: Callable[[Array], Array]) -> Potential:
        """Another function of the flat position, seen through the same frame."""
        return Potential(self.model, self.frame, function)

    def value(self, y: Array) -> Array:
        return self._function(self.frame.forward(y))

    def gradient(self, y: Array) -> Array:
        return self._both(y)[1]

    def slope(self, y: Array, v: Array) -> Array:
        """The derivative along `v`, which needs no backward pass."""
        try:
            forward = lambda y, v: jax.jvp(self.value, (y,), (v,))[1]  # noqa: E731
            return trace(forward, y, v, rewrites=REWRITES)(y, v)
        except (TypeError, NotImplementedError):  # A custom_vjp has no forward mode.
            return jnp.sum(self.gradient(y) * v)

    def gaps(self, y: Array) -> Array:
        """How far y is inside each wall, less what rounding could take away."""
        assert self.model.domain is not None
        return gaps_in_frame(self.model.domain, self.frame, y)

    def per_coordinate(self, value: Any, name: str) -> Array:
        """A number, or a pytree like the position, as a flat vector."""
        return flatten_like(value, self.model.layout, name, self.dtype)
