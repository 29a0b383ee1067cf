"""A PyMC model as a target. This module imports PyMC."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
import pytensor
from pymc.backends.arviz import coords_and_dims_for_inferencedata, find_observations
from pymc.initial_point import make_initial_point_fn
from pymc.util import get_default_varnames
from pytensor.compile import SharedVariable
from pytensor.graph.traversal import graph_inputs
from pytensor.tensor.random.type import RandomType

from pdmpjax.interop.pytensor_graph import JaxGraph
from pdmpjax.targets.target import Annotations, BaseTarget


class PyMCTarget(BaseTarget):
    """Positions are PyMC's value variables. Draws are reported constrained.

    It keeps a copy of the model's data, so `pymc.set_data` cannot change a result.
    """

    def __init__(self, model: Any) -> None:
        _require_continuous(model)
        self.model, self._inputs = model, list(model.value_vars)
        self._logp = model.logp()
        self._reported = list(
            get_default_varnames(model.unobserved_value_vars, include_transformed=False)
        )
        observed = model.observed_RVs
        self._observed = [variable.name for variable in observed]
        self._likelihoods = model.logp(observed, sum=False) if observed else []
        self._data = _data_of([self._logp, *self._reported])
        coords, dims = coords_and_dims_for_inferencedata(model)
        data = {name: np.array(x) for name, x in find_observations(model).items()}
        self._annotations = Annotations(dims, coords, data)
        self.init = self._initial_point({})

    def position_of(self, init: Any) -> Any:
        names = sorted(variable.name for variable in self.model.free_RVs)
        if not isinstance(init, dict) or set(init) - set(names):
            raise ValueError(
                "init must be a dict of constrained values for some of the free "
                f"variables {names}, or None."
            )
        values = {name: np.asarray(value, float) for name, value in init.items()}
        shapes = self.report(self.init)
        for name, value in values.items():
            if value.shape != np.shape(shapes[name]):
                raise ValueError(
                    f"init[{name!r}] has shape {value.shape}, but that variable has "
                    f"shape {np.shape(shapes[name])}."
                )
        return self._initial_point(values)

    def potential_at(self, position: Any) -> Any:
        return -self._density(*self._in_order(position))[0]

    def report(self, position: Any) -> Any:  # type: ignore[override]
        values = self._report(*self._in_order(position))
        return {x.name: value for x, value in zip(self._reported, values, strict=True)}

    def annotations(self) -> Annotations:
        return self._annotations

    def pointwise_log_likelihood(self, position: Any) -> dict[str, Any]:
        if not self._observed:
            raise ValueError(
                "log_likelihood=True needs observed data, and the model has none."
            )
        values = self._in_jax(self._likelihoods)(*self._in_order(position))
        return dict(zip(self._observed, values, strict=True))

    def up_to_date(self) -> BaseTarget:
        same = self._inputs == self.model.value_vars and all(
            np.array_equal(shared.get_value(borrow=True), value)
            for shared, value in self._data.items()
        )
        return self if same else PyMCTarget(self.model)

    @cached_property
    def _density(self) -> JaxGraph:
        return self._in_jax([self._logp])

    @cached_property
    def _report(self) -> JaxGraph:
        return self._in_jax(self._reported)

    def _in_jax(self, outputs: Sequence[Any]) -> JaxGraph:
        return JaxGraph(self._inputs, outputs, self._data, self.model.check_bounds)

    def _in_order(self, position: Any) -> list[Any]:
        return [position[variable.name] for variable in self._inputs]

    def _initial_point(self, values: dict[str, Any]) -> dict[str, np.ndarray]:
        # It runs once, so compiling it to C or Numba would only cost time.
        with pytensor.config.change_flags(mode="FAST_COMPILE"):
            point = make_initial_point_fn(
                model=self.model, overrides=values, return_transformed=True
            )(0)
        return {name: np.asarray(value) for name, value in point.items()}


def _require_continuous(model: Any) -> None:
    if not model.free_RVs:
        raise ValueError(
            "The model has no free variable, so there is nothing to sample."
        )
    if discrete := [variable.name for variable in model.discrete_value_vars]:
        raise ValueError(
            f"The variables {discrete} are discrete and have no observed value, and "
            "these samplers move only continuous parameters. Pass their data, sum them "
            "out (pymc.Mixture, pymc_extras.marginalize), or for variable selection "
            "use pdmp.SpikeAndSlab."
        )


def _data_of(outputs: Sequence[Any]) -> dict[Any, Any]:
    """A copy of the value of each shared variable, such as those of `pymc.Data`."""
    shared = [x for x in graph_inputs(outputs) if isinstance(x, SharedVariable)]
    if any(isinstance(variable.type, RandomType) for variable in shared):
        raise ValueError(
            "The model's density or one of its deterministics draws random numbers, as "
            "pymc.Minibatch and pymc.Simulator do. Use all the data, or "
            "pdmp.DataTarget for exact subsampling."
        )
    return {variable: variable.get_value() for variable in shared}
