"""A PyMC model's density as PyTensor computes it, with no JAX and no compiler."""

import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pytensor
from pytensor.compile import mode
from pytensor.graph.replace import clone_replace

from pdmpjax.interop.pytensor_checks import with_checks_resolved

# The first is built at once. The second guards against overflow, as `pymc.sample` does.
_MODES = {
    False: mode.Mode("py", "None"),
    True: mode.Mode("py", "fast_run").excluding("fusion", "inplace", "cxx_only"),
}


class Reference:
    """`outputs` as a function of the value variables, for one set of data."""

    def __init__(
        self,
        inputs: Sequence[Any],
        outputs: Sequence[Any],
        data: Mapping[Any, Any],
        check_bounds: bool,
        stabilised: bool = False,
    ) -> None:
        constants = {x: x.type.filter_variable(value) for x, value in data.items()}
        outputs = clone_replace(list(outputs), constants)
        graph = with_checks_resolved(inputs, outputs, check_bounds)
        self._inputs = list(inputs)
        with _in_python():
            self._function = pytensor.function(
                graph.inputs,
                graph.outputs,
                _MODES[stabilised],
                on_unused_input="ignore",
            )

    def __call__(self, position: Mapping[str, Any]) -> list[np.ndarray]:
        values = (_typed(position[x.name], x.dtype) for x in self._inputs)
        with _in_python(), np.errstate(all="ignore"), warnings.catch_warnings():
            warnings.simplefilter("ignore")
            return self._function(*values)


def _typed(value: Any, dtype: str) -> np.ndarray:
    return np.asarray(value if dtype.startswith("float") else np.round(value), dtype)


def _in_python() -> Any:
    """The body of a loop is compiled in the default mode."""
    return pytensor.config.change_flags(mode="FAST_COMPILE", cxx="")
