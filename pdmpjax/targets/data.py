"""A posterior whose likelihood is a sum over rows of data."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from pdmpjax.arguments import Layout, as_exact_rows, on_device
from pdmpjax.program.rewrites.rows.row_split import Rows
from pdmpjax.targets.target import BaseTarget, as_scalar


class DataTarget(BaseTarget):
    """A prior and independent rows, of which `SubsampledZigZag` reads a few at a time.

    Args:
        logprior: `position -> scalar`.
        loglikelihood: `(position, row) -> scalar`, for one row.
        data: an array, a data frame or a pytree of arrays, with the rows on axis 0.
    """

    def __init__(
        self,
        logprior: Callable[[Any], Any],
        loglikelihood: Callable[[Any, Any], Any],
        data: Any,
    ) -> None:
        if not (callable(logprior) and callable(loglikelihood)):
            raise TypeError(
                "DataTarget takes the functions logprior(position) and "
                "loglikelihood(position, row), and then the data."
            )
        self._logprior, self._loglikelihood = logprior, loglikelihood
        self.data, self.num_rows = as_exact_rows(data, "data")

    def prior_potential(self, position: Any) -> Array:
        """Minus the log prior."""
        return -as_scalar(self._logprior(position), "The log prior")

    def row_potential(self, position: Any, row: Any) -> Array:
        """Minus the log likelihood of one row."""
        return -as_scalar(self._loglikelihood(position, row), "A row's log likelihood")

    def potential_at(self, position: Any) -> Array:
        data = on_device(self.data, "data")
        rows = jax.vmap(lambda row: self.row_potential(position, row))(data)
        return self.prior_potential(position) + jnp.sum(rows)

    def declared_rows(self, layout: Layout) -> Rows:
        return Rows(
            lambda x: self.prior_potential(layout.unflatten(x)),
            lambda x, row: self.row_potential(layout.unflatten(x), row),
            on_device(self.data, "data"),
        )
