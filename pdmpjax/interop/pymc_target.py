"""A PyMC model as a target. This module imports PyMC."""

import copy
from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any

import jax.numpy as jnp
import numpy as np
from pymc import Flat, HalfFlat
from pymc.backends import arviz
from pymc.logprob.transforms import CircularTransform
from pytensor.compile import SharedVariable
from pytensor.graph.traversal import ancestors, graph_inputs
from pytensor.tensor.random.type import RandomType

from pdmpjax.arguments import Layout
from pdmpjax.interop.angles import unwrapped_alike
from pdmpjax.interop.pymc_expressions import (
    expressions_of,
    initial_point_function,
    state_of,
)
from pdmpjax.interop.pymc_integers import integers_of
from pdmpjax.interop.pymc_reference import Reference
from pdmpjax.interop.pytensor_checks import count_zero_sums, without_zero_sum_checks
from pdmpjax.interop.pytensor_data import GraphOfData
from pdmpjax.interop.pytensor_graph import JaxGraph
from pdmpjax.targets.axes import Axes
from pdmpjax.targets.integers import as_integers, with_ties_broken
from pdmpjax.targets.target import Annotations, BaseTarget

_NOT_PICKLED = "_converted", "_agreed", "_state"


class PyMCTarget(BaseTarget):
    """Positions are PyMC's value variables. Draws are reported constrained.

    It keeps a copy of the model's data, so `pymc.set_data` cannot change a result.
    """

    precision: str | None = "float64"
    _state: Any = None
    _has_constant_data = False
    _angles: Sequence[str] = ()
    _zero_sums = 0

    def __init__(self, model: Any, state: list[Any] | None = None) -> None:
        _require_unknowns(model)
        self.model, self._inputs = model, list(model.value_vars)
        self.integers = integers_of(model)
        self._state = state or state_of(model)
        expressions = expressions_of(model, self._state)
        self._logp, self._reported, self._likelihoods = expressions[:3]
        self._converted, self._agreed = expressions.converted, expressions.agreed
        self._observed = [variable.name for variable in model.observed_RVs]
        self._data = _data_of([self._logp, *self._reported])
        self._annotations = _annotations_of(model)
        self.init = _point(expressions.initial_point)
        self._zero_sums = count_zero_sums(model)
        self._angles = [
            model.rvs_to_values[x].name
            for x in model.free_RVs
            if isinstance(model.rvs_to_transforms[x], CircularTransform)
        ]
        if all(x.dtype == "float32" for x in self._inputs):
            self.precision = None  # The user has set PyTensor's `floatX`.

    def position_of(self, init: Any) -> Any:
        names = sorted(variable.name for variable in self.model.free_RVs)
        if not isinstance(init, dict) or set(init) - set(names):
            raise ValueError(
                "init must be a dict of constrained values for some of the free "
                f"variables {names}, or None."
            )
        values = {name: np.asarray(value, float) for name, value in init.items()}
        shapes = PyMCTarget.report(self, self.init)
        for name, value in values.items():
            if value.shape != np.shape(shapes[name]):
                raise ValueError(
                    f"init[{name!r}] has shape {value.shape}, but that variable has "
                    f"shape {np.shape(shapes[name])}."
                )
        return _point(initial_point_function(self.model, values))

    def potential_at(self, position: Any) -> Any:
        if self._zero_sums and _precision() == np.float32:
            logp = without_zero_sum_checks(self._logp, self._zero_sums)
            return -self._evaluated("density in float32", [logp], position)[0]
        return -self._evaluated("density", [self._logp], position)[0]

    def improper_priors(self) -> list[str]:
        named = self.model.basic_RVs

        def is_flat(variable: Any) -> bool:
            """A random walk may start from a flat prior, say."""
            parts = ancestors([variable], [x for x in named if x is not variable])
            own = (x for x in parts if x.owner and (x is variable or x not in named))
            return any(isinstance(x.owner.op, Flat | HalfFlat) for x in own)

        return [variable.name for variable in self.model.free_RVs if is_flat(variable)]

    def has_proper_prior(self) -> bool:
        return not (self._angles or self.improper_priors())

    def prior_potential_at(self, position: Any) -> Any:
        logp = self.model.logp(self.model.free_RVs)
        return -self._evaluated("prior", [logp], position)[0]

    def report(self, position: Any) -> Any:  # type: ignore[override]
        values = self._evaluated("report", self._reported, position)
        return {x.name: value for x, value in zip(self._reported, values, strict=True)}

    def annotations(self) -> Annotations:
        return self._annotations

    def axes(self) -> Axes:
        dims, coords = self._annotations[:2]
        return Axes({name: dims.get(name, ()) for name in self._names()}, coords)

    def _names(self) -> list[str]:
        """Those of the variables that are reported."""
        return [x.name for x in self._reported]

    def log_terms(self, position: Any) -> dict[str, Any]:
        parts = [*self.model.basic_RVs, *self.model.potentials]
        terms = self.model.logp(parts, sum=False)
        own = Reference(self._inputs, terms, self._data, self.model.check_bounds)
        return dict(zip((x.name for x in parts), own(position), strict=True))

    def pointwise_log_likelihood(self, position: Any) -> dict[str, Any]:
        if not self._observed:
            raise ValueError(
                "log_likelihood=True needs observed data, and the model has none."
            )
        values = self._evaluated("likelihood", self._likelihoods, position)
        return dict(zip(self._observed, values, strict=True))

    def comparable(self, draws: Any, layout: Layout) -> Any:
        draws = with_ties_broken(draws, layout, self.integers)
        return unwrapped_alike(draws, layout, self._angles)

    def awaits_comparison(self) -> bool:
        return _precision() not in self._agreed

    def library_potentials(self, positions: Sequence[Any], stabilised: bool) -> Any:
        parts = self._inputs, [self._logp], self._data, self.model.check_bounds
        reference, found = Reference(*parts, stabilised), []
        for position in positions:
            try:
                found.append(-float(reference(position)[0]))
            except IndexError as error:
                if (
                    self.integers and found
                ):  # A far integer may lie outside its support.
                    found.append(np.nan)
                    continue
                raise ValueError(
                    f"The model has an index out of range: {str(error).splitlines()[0]}"
                ) from error
            except Exception:  # noqa: BLE001 - An operation may refuse a far point.
                found.append(np.nan)
        return np.array(found, float)

    def note_agreement(self) -> None:
        self._agreed.add(_precision())

    def up_to_date(self) -> BaseTarget:
        state = state_of(self.model)
        if self._is_current(state):
            return self
        new = copy.copy(self)
        PyMCTarget.__init__(new, self.model, state)
        return new

    def _is_current(self, state: list[Any] | None) -> bool:
        if state is None or state != self._state:
            return False
        now, then = _annotations_of(self.model), self._annotations
        return (
            _are_same({x: x.get_value(borrow=True) for x in self._data}, self._data)
            and _are_same(now.constant_data, then.constant_data)
            and _are_same(now.coords, then.coords)
        )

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

    @cached_property
    def _agreed(self) -> set[Any]:
        return set()

    def _evaluated(self, name: str, outputs: Sequence[Any], position: Any) -> Any:
        inputs, checks = self._inputs, self.model.check_bounds
        position = position | {n: as_integers(position[n]) for n in self.integers}
        values = [position[variable.name] for variable in inputs]
        if self._has_constant_data:
            return JaxGraph(inputs, outputs, self._data, checks, False)(*values)
        if name not in self._converted:
            self._converted[name] = GraphOfData(inputs, outputs, [*self._data], checks)
        return self._converted[name].evaluated(self._data, values)


def _precision() -> Any:
    return jnp.result_type(float)


def _annotations_of(model: Any) -> Annotations:
    coords, dims = arviz.coords_and_dims_for_inferencedata(model)
    observed, constant = (
        {name: np.array(x) for name, x in find(model).items() if not hasattr(x, "nnz")}
        for find in (arviz.find_observations, arviz.find_constants)
    )
    return Annotations(dims, coords, observed, constant)


def _are_same(new: Mapping[Any, Any], old: Mapping[Any, Any]) -> bool:
    return new.keys() == old.keys() and all(np.array_equal(new[k], old[k]) for k in old)


def _point(function: Any) -> dict[str, np.ndarray]:
    return {name: np.array(value) for name, value in function(0).items()}


def _require_unknowns(model: Any) -> None:
    if not model.free_RVs:
        raise ValueError(
            "The model has no free variable, so there is nothing to sample."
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
