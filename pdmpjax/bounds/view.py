"""A rate as the author of a bound sees it: in the target's coordinates and pytree."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from pdmpjax.process import Bound, LinearFlow, Problem
from pdmpjax.process.horizon import Horizon
from pdmpjax.targets import GradientRate, Partials, Potential, Slope


@dataclass(frozen=True, eq=False)
class Written(Bound):
    """A bound that someone has derived, with a policy for its horizon."""

    horizon: Horizon | None = field(default=None, kw_only=True)

    def __post_init__(self) -> None:
        if not isinstance(self.horizon, Horizon | None):
            raise TypeError(
                "horizon must be a policy such as pdmp.bounds.FixedHorizon(1.0), not "
                f"{self.horizon!r:.60}."
            )


def require_function(name: str, value: Any, arguments: str) -> None:
    """Refuse what cannot be called."""
    if not callable(value):
        raise TypeError(f"{name} must be a function of {arguments}, not {value!r:.60}.")


class View:
    """A problem that `bound` can serve.

    Attributes:
        potential: the sampler's, or None for the clock of a process of one's own.
        by_coordinate: whether the rate is Zig-Zag's, with one entry a coordinate.
    """

    def __init__(self, problem: Problem, bound: Bound) -> None:
        self.problem, self.name = problem, type(bound).__name__
        self.dtype, rate = problem.x.dtype, problem.rate
        self.by_coordinate = isinstance(rate, Partials)
        self.potential: Potential | None = None
        if not isinstance(rate, GradientRate):
            return
        self.potential = rate.potential
        straight = isinstance(problem.flow, LinearFlow)
        if not (straight and isinstance(rate, Partials | Slope)):
            raise ValueError(
                f"{self.name} bounds the potential's slope along straight lines, and "
                "this sampler moves on curves, as Boomerang does. Leave out `bound`, "
                "or use ZigZag, BouncyParticle, ForwardEventChain or CoordinateSampler."
            )
        if (
            self.by_coordinate
            and bound.needs_axes
            and not rate.potential.frame.is_diagonal
        ):
            raise ValueError(
                f"{self.name} bounds Zig-Zag's rates on the target's own axes, which "
                "a dense preconditioner mixes. Give a diagonal preconditioner."
            )

    def require_potential(self, remedy: str) -> Potential:
        """The potential, for a bound that cannot do without one."""
        if self.potential is None:
            raise ValueError(
                f"{self.name} speaks of a potential, and this clock has a plain rate. "
                f"Use {remedy}."
            )
        return self.potential

    def placed(self, x: Array, v: Array) -> tuple[Any, Any]:
        """The position and velocity that the user's functions take."""
        if self.potential is None:
            return x, v
        frame, layout = self.potential.frame, self.potential.model.layout
        return layout.unflatten(frame.forward(x)), layout.unflatten(frame.stretch(v))

    def entries(self, value: Any, name: str) -> Array:
        """What a user's function returned, shaped like the rate."""
        name = f"The value of {self.name}'s {name}"
        if self.potential is None:
            return self._like_plain_rate(jnp.asarray(value, self.dtype), name)
        whole = jax.tree_util.all_leaves([value]) and jnp.ndim(value) == 0
        zero = isinstance(value, int | float) and value == 0
        if whole and self.by_coordinate and self.potential.dimension > 1 and not zero:
            raise ValueError(
                f"{name} is one number, but Zig-Zag has a rate for each coordinate. "
                "Return a pytree like the position, or use a sampler with one rate, "
                "such as BouncyParticle."
            )
        if whole and not self.by_coordinate:
            return jnp.asarray(value, self.dtype)
        return self._pooled(self.potential.per_coordinate(value, name))

    def _pooled(self, entries: Array) -> Array:
        return entries if self.by_coordinate else jnp.sum(entries)

    def _like_plain_rate(self, value: Array, name: str) -> Array:
        rate, _, x, v = self.problem[:4]
        try:
            shape = jax.eval_shape(lambda x, v: jnp.asarray(rate(x, v)), x, v).shape
        except TypeError:  # A noisy rate has a third argument.
            return value
        if value.shape not in (shape, ()) and (value.size, math.prod(shape)) != (1, 1):
            raise ValueError(
                f"{name} has shape {value.shape}, but must have the rate's, {shape}."
            )
        return jnp.broadcast_to(value.reshape(()) if value.size == 1 else value, shape)

    def limit(
        self, limit: Any, order: int, x: Array, v: Array, horizon: Array
    ) -> Array:
        """The user's limit on the rate's derivative of this order in time."""
        if callable(limit):
            return self.entries(limit(*self.placed(x, v), horizon), "limit")
        if self.potential is None:
            return self.entries(limit, "limit")
        v = self.potential.frame.stretch(v)
        limits = self.potential.per_coordinate(limit, "limit") * jnp.abs(v)
        return self._pooled(limits) * jnp.sum(v * v) ** (order / 2)

    def along(self, x: Array, v: Array) -> Callable[[Array], Array]:
        """The rate, with its sign, as a function of time that can be differentiated."""

        def rate(t: Array) -> Array:
            y, w = self.problem.flow(x, v, t)
            if self.potential is None:
                return jnp.asarray(self.problem.rate(y, w), self.dtype)
            # The sampler's own gradient has lost any custom derivatives.
            return self._pooled(w * jax.grad(self.potential.value)(y))

        return rate

    def series(self, x: Array, v: Array, count: int) -> list[Array]:
        """The first `count` Taylor coefficients of the rate in time."""
        one = np.ones((), self.dtype)

        def derivatives(t: Array, count: int) -> list[Array]:
            if count == 1:
                return [self.along(x, v)(t)]
            values, slopes = jax.jvp(lambda t: derivatives(t, count - 1), (t,), (one,))
            return [*values, slopes[-1]]

        found = derivatives(jnp.zeros((), self.dtype), count)
        return [value / math.factorial(k) for k, value in enumerate(found)]
