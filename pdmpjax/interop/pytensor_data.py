"""A PyTensor graph as a JAX function that serves any data of the same shapes.

What depends on the data alone stays with PyTensor, which computes it in float64.
"""

import contextlib
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any

import jax
import numpy as np
import pytensor
import pytensor.tensor as pt
from pytensor.compile import mode
from pytensor.graph.basic import Constant
from pytensor.graph.replace import clone_replace
from pytensor.tensor.shape import Shape, Shape_i

from pdmpjax.interop.pytensor_checks import with_checks_resolved
from pdmpjax.interop.pytensor_graph import (
    JaxGraph,
    as_jax,
    keep_logsumexp_whole,
)
from pdmpjax.interop.pytensor_ranges import is_real, name_of, reached

_MOST_VARIANTS = 8


class GraphOfData:
    """`outputs` as a function of `inputs` and of the `shared` variables."""

    def __init__(
        self,
        inputs: Sequence[Any],
        outputs: Sequence[Any],
        shared: Sequence[Any],
        check_bounds: bool,
    ) -> None:
        self._shared, stand_ins = list(shared), [x.type() for x in shared]
        outputs = clone_replace(
            list(outputs), dict(zip(shared, stand_ins, strict=True))
        )
        graph = with_checks_resolved([*inputs, *stand_ins], outputs, check_bounds)
        keep_logsumexp_whole(graph)
        self._inputs, self._outputs = graph.inputs[: len(inputs)], graph.outputs
        stand_ins, nodes = graph.inputs[len(inputs) :], graph.toposort()
        moving, known = reached(nodes, self._inputs), reached(nodes, stand_ins)
        readers = [node for node in nodes if not moving.isdisjoint(node.inputs)]
        read = [*(x for node in readers for x in node.inputs), *graph.outputs]
        self._data = [x for x in dict.fromkeys(read) if x in known and x not in moving]
        # A whole number may be a size, which JAX has to know.
        contents = [x for x in stand_ins if getattr(x, "ndim", 0) or is_real(x)]
        self._contents = reached(nodes, contents, (Shape, Shape_i))
        self._guards = {x for x in self._data if _only_guards(x, graph.clients[x])}
        self._derive = self._data and pytensor.function(
            stand_ins, self._data, mode.Mode("py", "None"), on_unused_input="ignore"
        )
        self._variants: dict[Any, Callable[..., Any]] = {}

    def evaluated(self, data: Mapping[Any, Any], point: Sequence[Any]) -> Any:
        """The outputs for these values of the shared variables and of `inputs`."""
        with np.errstate(all="ignore"):
            found = self._derive and self._derive(*(data[x] for x in self._shared))
        values = dict(zip(self._data, found, strict=True))
        free = [x for x in self._data if self._is_free(x, values[x])]
        # A mask or a limit of a slice also has to be known, which only a trace shows.
        with contextlib.suppress(Exception):
            return self._function(values, free)(*point)
        return self._function(values, [])(*point)

    def _is_free(self, variable: Any, value: Any) -> bool:
        if variable not in self._contents or not isinstance(value, np.ndarray):
            return False
        if variable in self._guards and value.size and value.all() == value.any():
            return False
        return is_real(variable) or value.ndim > 0

    def _function(self, values: dict[Any, Any], free: list[Any]) -> Callable[..., Any]:
        key = tuple(
            (np.shape(value), _is_finite(value) if x in free else _content(value))
            for x, value in values.items()
        )
        if key not in self._variants:
            arguments = {x: _argument(values[x]) for x in free}
            inputs = [*arguments.values(), *self._inputs]
            graph = JaxGraph(inputs, self._outputs, values | arguments, True)
            self._variants = dict(list(self._variants.items())[1 - _MOST_VARIANTS :])
            # JAX then keeps the trace, as well it may: the graph cannot change.
            self._variants[key] = jax.jit(lambda *xs: graph(*xs))
        return partial(self._variants[key], *(as_jax(values[x]) for x in free))


def _only_guards(variable: Any, readers: list[Any]) -> bool:
    """Whether it only picks out data that are impossible, as new data will not be."""

    def is_infinite(x: Any) -> bool:
        if x.owner and name_of(x.owner) == "DimShuffle":
            return is_infinite(x.owner.inputs[0])
        return isinstance(x, Constant) and not np.isfinite(x.data).any()

    return getattr(variable, "dtype", "") == "bool" and all(
        name_of(node) == "Switch" and place == 0 and any(map(is_infinite, node.inputs))
        for node, place in readers
    )


def _argument(value: np.ndarray) -> Any:
    variable = pt.tensor(dtype=value.dtype.name, shape=value.shape)
    variable.tag.is_finite = _is_finite(value)
    return variable


def _is_finite(value: np.ndarray) -> bool:
    return bool(np.isfinite(value).all())


def _content(value: Any) -> Any:
    return value.tobytes() if isinstance(value, np.ndarray) else repr(value)
