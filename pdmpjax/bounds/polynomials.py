"""Bounds that are polynomials in time.

A `limit` bounds a derivative of the rate in time. It is a function `(x, v, horizon)`,
or constants. For a sampler, constant i bounds that derivative of `∂U/∂x[i]` along any
unit vector, so that it holds at every speed.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from pdmpjax.arguments import as_count, is_traced, require_positive
from pdmpjax.bounds.decomposed import require_abscissae
from pdmpjax.bounds.view import View, Written, require_function
from pdmpjax.envelope import Envelope, line, over_polynomial
from pdmpjax.process import Limiter, Problem, Query
from pdmpjax.process.horizon import UNLIMITED, AdaptiveHorizon


def _limiter(
    bound: Written, envelope: Callable[[Array, Array, Array], Envelope], unlimited: bool
) -> Limiter:
    def forgetful(query: Query) -> tuple[Envelope, Any]:
        return envelope(query.x, query.v, query.horizon), ()

    default = UNLIMITED if unlimited else AdaptiveHorizon()
    return Limiter(forgetful, bound.horizon or default, certified=False)


def _require_limit(limit: Any) -> None:
    if not callable(limit):
        require_positive("limit", limit, or_zero=True)


def require_order(order: Any) -> None:
    """Refuse an order for which there is no Taylor bound."""
    if as_count("order", order) > 3:
        raise ValueError(f"order must be 1, 2 or 3, not {order}.")


@dataclass(frozen=True, eq=False)
class _Decomposed(Written):
    """A polynomial that is split into a concave and a convex part."""

    _: KW_ONLY
    abscissae: int = 2
    minimal: bool = False

    def __post_init__(self) -> None:
        super().__post_init__()
        require_abscissae(self.abscissae)

    def _over(self, coefficients: Sequence[Array], horizon: Array) -> Envelope:
        return over_polynomial(coefficients, horizon, int(self.abscissae), self.minimal)


@dataclass(frozen=True, eq=False)
class Polynomial(_Decomposed):
    """The rate is a polynomial in time, or lies under one.

    Args:
        degree: the rate's degree. Autodiff finds the coefficients.
        coefficients: instead, a function `(x, v)` that lists them, the constant first.
        abscissae: at how many times the polynomial is evaluated.
        minimal: split it at its inflection points, not by its coefficients' signs.
        horizon: a policy. By default it adapts, and a linear rate needs none.
    """

    degree: int | None = None
    coefficients: Callable[[Any, Any], Sequence[Any]] | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if (self.degree is None) == (self.coefficients is None):
            raise TypeError("Polynomial needs either a degree or `coefficients`.")
        if self.coefficients is None:
            as_count("degree", self.degree)
        else:
            require_function("coefficients", self.coefficients, "(x, v)")

    @property
    def needs_axes(self) -> bool:  # type: ignore[override]
        return self.coefficients is not None

    def prepare(self, problem: Problem) -> Limiter:
        view = View(problem, self)

        def terms(x: Array, v: Array) -> list[Array]:
            if self.coefficients is None:
                return view.series(x, v, as_count("degree", self.degree) + 1)
            given = self.coefficients(*view.placed(x, v))
            return [view.entries(term, "coefficients") for term in given]

        degree = self.degree or len(jax.eval_shape(terms, problem.x, problem.v)) - 1
        return _limiter(self, lambda x, v, h: self._over(terms(x, v), h), degree <= 1)


@dataclass(frozen=True, eq=False)
class _Limited(_Decomposed):
    """A polynomial that rests on a limit on one of the rate's derivatives."""

    order: int
    limit: Any

    needs_axes = True

    def __post_init__(self) -> None:
        super().__post_init__()
        require_order(self.order)
        _require_limit(self.limit)


@dataclass(frozen=True, eq=False)
class Taylor(_Limited):
    """A polynomial of degree `order`: its last term from `limit`, the rest by autodiff.

    Args:
        order: 1, 2 or 3.
        limit: at least the rate's derivative of this order, over the horizon.
        abscissae, minimal, horizon: as for `Polynomial`.
    """

    def prepare(self, problem: Problem) -> Limiter:
        view, order = View(problem, self), int(self.order)

        def envelope(x: Array, v: Array, horizon: Array) -> Envelope:
            last = view.limit(self.limit, order, x, v, horizon) / math.factorial(order)
            return self._over([*view.series(x, v, order), last], horizon)

        return _limiter(self, envelope, order == 1 and not callable(self.limit))


@dataclass(frozen=True, eq=False)
class Lagrange(_Limited):
    """The polynomial through the rate at `order` times, raised by its largest error.

    It needs no derivative of the rate. The times are Chebyshev's.

    Args:
        order: 1, 2 or 3.
        limit: at least the absolute value of the rate's derivative of this order.
        abscissae, minimal, horizon: as for `Polynomial`.
    """

    def prepare(self, problem: Problem) -> Limiter:
        view, order = View(problem, self), int(self.order)
        nodes = (1 + np.polynomial.chebyshev.chebpts1(order)) / 2
        fit = np.linalg.inv(np.vander(nodes, increasing=True)).astype(view.dtype)

        def envelope(x: Array, v: Array, horizon: Array) -> Envelope:
            rates = jax.vmap(view.along(x, v))(horizon * nodes.astype(view.dtype))
            first, *others = jnp.matmul(fit, rates, precision="highest")
            spread = 2 * (horizon / 4) ** order / math.factorial(order)
            error = spread * view.limit(self.limit, order, x, v, horizon)
            # The polynomial's unit of time is the horizon.
            unit = self._over([first + error, *others], jnp.ones_like(horizon))
            slopes = unit.slopes / jnp.where(horizon > 0, horizon, 1)
            return Envelope(unit.knots * horizon, unit.heights, slopes)

        return _limiter(self, envelope, False)


@dataclass(frozen=True, eq=False)
class Constant(Written):
    """The rate is at most `limit`. For a sampler, constants bound each `|∂U/∂x[i]|`."""

    limit: Any

    needs_axes = True

    def __post_init__(self) -> None:
        super().__post_init__()
        _require_limit(self.limit)

    def prepare(self, problem: Problem) -> Limiter:
        view = View(problem, self)

        def envelope(x: Array, v: Array, horizon: Array) -> Envelope:
            height = view.limit(self.limit, 0, x, v, horizon)
            return line(height, jnp.zeros_like(height), horizon)

        return _limiter(self, envelope, not callable(self.limit))


@dataclass(frozen=True, eq=False)
class DominatedHessian(Written):
    """The potential's Hessian lies between `-matrix` and `matrix` everywhere.

    Args:
        matrix: positive semidefinite, over the flat position. A diagonal one may be a
            number or a pytree like the position.
        horizon: a policy. By default there is no need for one.
    """

    matrix: Any

    def prepare(self, problem: Problem) -> Limiter:
        view = View(problem, self)
        potential = view.require_potential("pdmp.bounds.Taylor(1, limit)")
        frame, size = potential.frame, potential.dimension
        nested = isinstance(self.matrix, list) and len(self.matrix) == size
        nested = nested and all(isinstance(row, list) for row in self.matrix)
        dense = nested or getattr(self.matrix, "shape", None) == (size, size)
        if dense:
            _require_semidefinite(self.matrix)
            matrix = jnp.asarray(self.matrix, view.dtype)
            diagonal = jnp.diag(frame.pull(frame.pull(matrix).T))
        else:
            require_positive("matrix", self.matrix, or_zero=True)
            matrix = potential.per_coordinate(self.matrix, "A diagonal matrix")
            if frame.is_diagonal:
                diagonal = frame.pull(frame.pull(matrix))
            else:
                diagonal = matrix @ frame.pull(jnp.eye(size, dtype=view.dtype)) ** 2

        def envelope(x: Array, v: Array, horizon: Array) -> Envelope:
            w = frame.stretch(v)
            slope = jnp.maximum(jnp.sum(w * (matrix @ w if dense else matrix * w)), 0)
            if view.by_coordinate:
                slope = jnp.abs(v) * jnp.sqrt(diagonal * slope)
            return line(problem.rate(x, v), slope, horizon)

        return _limiter(self, envelope, True)


def _require_semidefinite(matrix: Any) -> None:
    if is_traced(matrix):
        return
    matrix = np.asarray(matrix, float)
    rounding = 1e-6 * np.abs(matrix).max()
    symmetric = np.isfinite(rounding) and np.abs(matrix - matrix.T).max() <= rounding
    if not (symmetric and np.linalg.eigvalsh(matrix)[0] >= -rounding):
        raise ValueError("matrix must be finite, symmetric and positive semidefinite.")
