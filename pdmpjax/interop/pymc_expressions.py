"""What a PyMC model's graph gives, built once for as long as that graph stands."""

import hashlib
from typing import Any, NamedTuple
from weakref import WeakKeyDictionary

import numpy as np
import pytensor
from pymc.initial_point import make_initial_point_fn
from pymc.util import get_default_varnames
from pytensor.graph.basic import Constant

from pdmpjax.interop.pytensor_checks import all_variables

_LIBRARIES = "pymc.", "pytensor."


class Expressions(NamedTuple):
    """They read the model's shared variables, and hold none of their values.

    Attributes:
        converted: the JAX forms that have been made of them so far, by name.
        agreed: the precisions in which the density's JAX form has matched PyMC's.
    """

    logp: Any
    reported: list[Any]
    likelihoods: list[Any]
    initial_point: Any
    converted: dict[str, Any]
    agreed: set[Any]


_built: WeakKeyDictionary[Any, tuple[Any, Expressions]] = WeakKeyDictionary()


def expressions_of(model: Any, state: list[Any] | None) -> Expressions:
    """Those of the model in its present `state`."""
    old_state, old = _built.get(model, (None, None))
    if old is not None and state is not None and state == old_state:
        return old
    values, observed = model.unobserved_value_vars, model.observed_RVs
    new = Expressions(
        model.logp(),
        list(get_default_varnames(values, include_transformed=False)),
        model.logp(observed, sum=False) if observed else [],
        initial_point_function(model, {}),
        {},
        set(),
    )
    _built[model] = state, new
    return new


def initial_point_function(model: Any, values: dict[str, Any]) -> Any:
    # It seldom runs, so compiling it to C or Numba would only cost time.
    with pytensor.config.change_flags(mode="FAST_COMPILE"):
        return make_initial_point_fn(
            model=model, overrides=values, return_transformed=True
        )


def state_of(model: Any) -> list[Any] | None:
    """A value that any edit of the model changes.

    It is None if building the density runs the user's code, which may read anything.
    """
    groups = model.free_RVs, model.observed_RVs, model.potentials, model.deterministics
    variables = [x for group in groups for x in group]
    options = [
        [table.get(x) for x in variables]
        for table in (
            model.rvs_to_values,
            model.rvs_to_transforms,
            model.rvs_to_initial_values,
        )
    ]
    if not all(map(_is_librarys, options[1])):
        return None
    state = [model.check_bounds, pytensor.config.floatX, *map(len, groups)]
    state += [_compared(part) for row in options for part in row]
    given = [x for row in options for x in row if hasattr(x, "owner")]
    for x in all_variables([*variables, *given]):
        if x.owner and not _is_librarys_operation(x.owner.op):
            return None
        state += [_Same(x), x.name, *map(_Same, x.owner.inputs if x.owner else ())]
        if isinstance(x, Constant):
            # It may be an array that its owner refills.
            state.append(_compared(x.data))
    return state


class _Same:
    """Equal only for the very same object, which it keeps alive."""

    def __init__(self, value: Any) -> None:
        self.value = value

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Same) and other.value is self.value


def _compared(value: Any) -> Any:
    if isinstance(value, np.ndarray | list) and np.asarray(value).dtype != object:
        return hashlib.sha256(np.asarray(value).tobytes()).digest()
    # A sparse matrix can be refilled too, and is never taken for the same.
    return object() if hasattr(value, "nnz") else _Same(value)


def _is_librarys_operation(op: Any) -> bool:
    kinds = type(op).__mro__
    is_custom = any("Custom" in kind.__name__ for kind in kinds)
    return not is_custom and all(
        kind.__module__.startswith((*_LIBRARIES, "abc", "builtins", "typing"))
        for kind in kinds
    )


def _is_librarys(transform: Any) -> bool:
    """Whether a transform holds no code but PyMC's."""
    if isinstance(transform, list | tuple):
        return all(map(_is_librarys, transform))
    if not (callable(transform) or hasattr(transform, "backward")):
        return True
    module = getattr(transform, "__module__", None) or ""
    parts = list(getattr(transform, "__dict__", {}).values())
    return module.startswith(_LIBRARIES) and _is_librarys(parts)
