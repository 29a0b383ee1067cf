"""A density that is a product of many factors, each of a few coordinates."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from pdmpjax.arguments import as_exact_rows, on_device
from pdmpjax.process.local.clocks import as_indices, require_in_range
from pdmpjax.targets.model import trace_density
from pdmpjax.targets.potential import value_and_gradient
from pdmpjax.targets.target import BaseTarget, as_scalar


class Factor:
    """A family of m like terms of a log density over a vector x.

    Term j is `logdensity(x[indices[j]])`, or `logdensity(x[indices[j]], data[j])`.

    Args:
        logdensity: returns a scalar, from a vector of k coordinates.
        indices: an `(m, k)` array of integers, which may repeat within a row.
        data: an array, a data frame or a pytree of arrays, with m rows.

    >>> links = Factor(lambda x: -((x[1] - x[0]) ** 2) / 2, [[0, 1], [1, 2]])
    """

    def __init__(
        self, logdensity: Callable[..., Any], indices: Any, data: Any = None
    ) -> None:
        if not callable(logdensity):
            raise TypeError(
                "Factor takes the log density of one term, and then its indices, not "
                f"{logdensity!r:.60}."
            )
        self.logdensity, self.indices = logdensity, as_indices(indices, "indices")
        self.data = None
        if data is not None:
            # So that a factor that is made under `jit` holds no tracer of its own.
            with jax.ensure_compile_time_eval():
                self.data, rows = as_exact_rows(data, "data")
            if rows != len(self.indices):
                raise ValueError(
                    f"data has {rows} rows and indices has {len(self.indices)}. Give "
                    "one row a term, and let the function close over anything else."
                )

    def _potential(self, x: Array, row: Any) -> Array:
        value = self.logdensity(x) if self.data is None else self.logdensity(x, row)
        return -as_scalar(value, "A factor's log density")

    def _gradient(self, x: Array, row: Any) -> Array:
        term = trace_density(lambda x: self._potential(x, row), x)
        return value_and_gradient(term, x)(x)[1]


class FactorTarget(BaseTarget):
    """The sum of the factors' terms, over a vector. The local samplers need one.

    >>> target = FactorTarget([Factor(lambda x: -(x[0] ** 2) / 2, [[0], [1]])])
    """

    def __init__(self, factors: Sequence[Factor]) -> None:
        if not isinstance(factors, list | tuple) or not all(
            isinstance(factor, Factor) for factor in factors
        ):
            raise TypeError(
                f"FactorTarget takes a list of pdmp.Factor, not {factors!r:.60}."
            )
        if not factors:
            raise ValueError("FactorTarget has no terms. Give at least one Factor.")
        self.factors = tuple(factors)

    def _degrees(self, size: int) -> np.ndarray:
        """How many times each coordinate appears in a term."""
        counts = (np.bincount(f.indices.ravel(), minlength=size) for f in self.factors)
        return sum(counts, np.zeros(size, int))

    def potential_at(self, position: Any) -> Array:
        if getattr(position, "ndim", None) != 1:
            raise ValueError(
                "The position of a FactorTarget is one vector, into which the indices "
                f"point, but init has the shapes {jax.tree.map(jnp.shape, position)}. "
                "Join its parts into one."
            )
        for number, factor in enumerate(self.factors):
            require_in_range(factor.indices, len(position), f"Factor {number}")
        unused = np.flatnonzero(self._degrees(len(position)) == 0)
        if unused.size:
            raise ValueError(
                f"x[{unused[0]}] is in no factor, so the density is flat in it and "
                "improper. Give it a factor, or remove it from init."
            )
        terms = (
            jax.vmap(f._potential)(
                jnp.asarray(position)[f.indices], on_device(f.data, "data")
            )
            for f in self.factors
        )
        return sum(map(jnp.sum, terms), jnp.zeros((), position.dtype))
