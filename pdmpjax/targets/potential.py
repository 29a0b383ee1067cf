"""The potential as a sampler sees it: a function of preconditioned coordinates."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any
from weakref import WeakKeyDictionary

import jax
import jax.numpy as jnp
from jax import Array

from pdmpjax.arguments import flatten_like, is_traced
from pdmpjax.preconditioners import Affine
from pdmpjax.program import REWRITES, Program, Rewrites, trace
from pdmpjax.program.compiling.barrier import with_gathers_stored
from pdmpjax.program.compiling.cache import remembered
from pdmpjax.program.compiling.compiled import Compiled
from pdmpjax.program.compiling.keyed import Keyed, keyed
from pdmpjax.program.graphs.program import traced_with_gradient
from pdmpjax.program.graphs.structure import structure_of
from pdmpjax.program.rewrites.cpu import CPU_REWRITES
from pdmpjax.targets.branches import with_untaken_branches_spared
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
    """The model's potential and its gradient. A structure is traced for that once."""
    if model not in _differentiated:
        consts = model.potential.consts
        if model.structure is None:
            both = _spared(model.potential, model)
        else:
            key = "gradient", model.structure
            both = remembered(key, lambda: _without_data(model))
            filled = (consts[c] if isinstance(c, int) else c for c in both.consts)
            both = replace(both, consts=tuple(filled))
        _differentiated[model] = both
    return _differentiated[model]


def _spared(potential: Program, model: Model) -> Program:
    both = value_and_gradient(potential, model.start, model.rewrites)
    return with_untaken_branches_spared(both, model.start)


def _without_data(model: Model) -> Program:
    """`differentiated`, with each of the model's arrays replaced by its place."""
    found = []

    def traced(consts: tuple[Array, ...]) -> None:
        potential = replace(model.potential, consts=consts)
        both = _spared(potential, model)
        places = {id(array): i for i, array in enumerate(consts)}
        own = (places[id(c)] if is_traced(c) else c for c in both.consts)
        found.append(replace(both, consts=tuple(own)))

    jax.eval_shape(traced, model.potential.consts)
    return found[0]


def for_model(
    model: Model, role: Any, function: Callable[..., Any], *args: Any, **options: Any
) -> Keyed | Compiled:
    """`function(model, *args)`, compiled once for the model's structure.

    `role` must stand for all else that the function reads, or be None.
    """
    key = role and model.structure and structure_of(model.structure, role)
    if not key:
        return Compiled(partial(function, model), *args, **options)

    def of_args(data: Any, *args: Any) -> Any:
        return function(model.with_args(data), *args)

    return keyed(key, of_args, model.args, *args, **options)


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
