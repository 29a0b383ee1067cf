"""Observers: statistics of a path, kept up as it runs, in memory that does not grow."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from pdmpjax.arguments import as_count
from pdmpjax.process import Segment
from pdmpjax.process.segments import DEFAULT_ORDER, weighted_sum


class Observer:
    """Three pure functions. The state is a pytree whose shapes never change."""

    def init(self, segment: Segment) -> Any:
        """The state before any time has passed, given a segment of no length."""
        raise NotImplementedError

    def update(self, state: Any, segment: Segment) -> Any:
        """The state after one more segment. One of no length must change nothing."""
        raise NotImplementedError

    def result(self, state: Any) -> Any:
        """What is reported."""
        return state


class Sum(NamedTuple):
    """A compensated sum of pytrees, which keeps its digits in a long float32 run."""

    value: Any
    error: Any

    @staticmethod
    def zero(like: Any) -> "Sum":
        zeros = jax.tree.map(jnp.zeros_like, like)
        return Sum(zeros, zeros)

    def plus(self, term: Any) -> "Sum":
        term = jax.tree.map(jnp.subtract, term, self.error)
        value = jax.tree.map(jnp.add, self.value, term)
        error = jax.tree.map(lambda a, b, c: (a - b) - c, value, self.value, term)
        return Sum(value, error)


@dataclass(frozen=True)
class Expectation(Observer):
    """The time average of `f(position)`, by quadrature of this order a segment."""

    f: Callable[[Any], Any]
    order: int = DEFAULT_ORDER

    def __post_init__(self) -> None:
        as_count("order", self.order)

    def _term(self, segment: Segment) -> Any:
        return segment.duration, segment.integrate(self.f, self.order)

    def init(self, segment: Segment) -> Sum:
        return Sum.zero(self._term(segment))

    def update(self, state: Sum, segment: Segment) -> Sum:
        return state.plus(self._term(segment))

    def result(self, state: Sum) -> Any:
        time, integral = state.value
        return jax.tree.map(lambda y: y / time, integral)


class Mean(Expectation):
    """The exact time average of the position, as a pytree like `init`."""

    def __init__(self) -> None:
        super().__init__(lambda position: position, 1)


@dataclass(frozen=True)
class Covariance(Observer):
    """The exact covariance matrix of the flat position, or only its `diagonal`."""

    diagonal: bool = False

    def _product(self, x: Array) -> Array:
        return x * x if self.diagonal else jnp.outer(x, x)

    def init(self, segment: Segment) -> tuple[Array, Sum]:
        # Moments about the start do not cancel as those about zero may.
        x = segment.x
        return x, Sum.zero((segment.duration, x, self._product(x)))

    def update(self, state: tuple[Array, Sum], segment: Segment) -> tuple[Array, Sum]:
        origin, sums = state
        points, weights = segment.nodes()
        first = weighted_sum(weights, points - origin)
        second = weighted_sum(weights, jax.vmap(self._product)(points - origin))
        return origin, sums.plus((segment.duration, first, second))

    def result(self, state: tuple[Array, Sum]) -> Array:
        time, first, second = state[1].value
        return second / time - self._product(first / time)
