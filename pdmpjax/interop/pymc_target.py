"""A PyMC model as a target. This module imports PyMC."""

import copy
from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
from pymc.backends.arviz import coords_and_dims_for_inferencedata, find_observations
from pytensor.compile import SharedVariable
from pytensor.graph.traversal import graph_inputs
from pytensor.tensor.random.type import RandomType

from pdmpjax.interop.pymc_expressions import (
    expressions_of,
    initial_point_function,
    state_of,
)
from pdmpjax.interop.pytensor_data import GraphOfData
from pdmpjax.interop.pytensor_graph import JaxGraph
from pdmpjax.targets.target import Annotations, BaseTarget

_NOT_PICKLED = "_converted", "_state"


class PyMCTarget(BaseTarget):
    """Positions are PyMC's value variables. Draws are reported constrained.

    It keeps a copy of the model's data, so `pymc.set_data` cannot change a result.
    """

    _state: Any = None
    _has_constant_data = False

    def __init__(self, model: Any) -> None:
        _require_continuous(model)
        self.model, self._inputs = model, list(model.value_vars)
        expressions, self._state = expressions_of(model), state_of(model)
        self._logp, self._reported, self._likelihoods = expressions[:3]
        self._converted = expressions.converted
        self._observed = [variable.name for variable in model.observed_RVs]
        self._data = _data_of([self._logp, *self._reported])
        coords, dims = coords_and_dims_for_inferencedata(model)
        data = {name: np.array(x) for name, x in find_observations(model).items()}
        self._annotations = Annotations(dims, coords, data)
        self.init = _point(expressions.initial_point)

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
        return _point(initial_point_function(self.model, values))

    def potential_at(self, position: Any) -> Any:
        return -self._evaluated("density", [self._logp], position)[0]

    def report(self, position: Any) -> Any:  # type: ignore[override]
        values = self._evaluated("report", self._reported, position)
        return {x.name: value for x, value in zip(self._reported, values, strict=True)}

    def annotations(self) -> Annotations:
        return self._annotations

    def pointwise_log_likelihood(self, position: Any) -> dict[str, Any]:
        if not self._observed:
            raise ValueError(
                "log_likelihood=True needs observed data, and the model has none."
            )
        values = self._evaluated("likelihood", self._likelihoods, position)
        return dict(zip(self._observed, values, strict=True))

    def up_to_date(self) -> BaseTarget:
        stands = self._state is not None and self._state == state_of(self.model)
        same = stands and all(
            np.array_equal(shared.get_value(borrow=True), value)
            for shared, value in self._data.items()
        )
        return self if same else PyMCTarget(self.model)

    def as_released(self) -> BaseTarget:
        """Earlier releases let PyTensor fold the data into the graph."""
        earlier = copy.copy(self)
        earlier._has_constant_data = True
        return earlier

    def __getstate__(self) -> dict[str, Any]:
        return {k: v for k, v in vars(self).items() if k not in _NOT_PICKLED}

    @cached_property
    def _converted(self) -> dict[str, GraphOfData]:
        return {}

    def _evaluated(self, name: str, outputs: Sequence[Any], position: Any) -> Any:
        inputs, checks = self._inputs, self.model.check_bounds
        values = [position[variable.name] for variable in inputs]
        if self._has_constant_data:
            return JaxGraph(inputs, outputs, self._data, checks)(*values)
        if name not in self._converted:
            self._converted[name] = GraphOfData(inputs, outputs, [*self._data], checks)
        return self._converted[name].evaluated(self._data, values)


def _point(function: Any) -> dict[str, np.ndarray]:
    return {name: np.array(value) for name, value in function(0).items()}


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
