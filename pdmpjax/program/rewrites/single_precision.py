"""A program of float64 redone in float32, which on long arrays is up to 3x as fast."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import lax

from pdmpjax.program.graphs.axes import has_rule
from pdmpjax.program.graphs.graph import Node, run
from pdmpjax.program.graphs.program import Program

_ALSO_PLAIN = frozenset(
    {"input", "result", "split", "unstack", "tile", "is_largest", "scatter-add"}
    | {"dynamic_slice", "dynamic_update_slice"}
)


def suits_single_precision(program: Program) -> bool:
    """Whether all is plain arithmetic: no loop, factorisation or code of the user's."""
    live = [node for node in program.graph.nodes if node.uses_input]
    return all(
        (has_rule(node) or node.op in _ALSO_PLAIN)
        and node.op != "registered"
        and (node.aval is None or node.dtype.kind != "c")
        for node in live
    )


def in_single_precision(program: Program) -> Callable[..., Any]:
    """The function for float32 arguments. What needs only data keeps its precision."""

    def step(node: Node, operands: list[Any]) -> Any:
        if not node.uses_input:
            return run(node, program.consts, operands)
        narrow = list(map(narrowed, operands))
        if node.op == "scatter-add":
            return _scatter_added(node, *narrow)
        params = {
            name: np.dtype("float32") if _is_double(value) else value
            for name, value in node.params.items()
        }
        return node.apply(*narrow, params=params)

    return program.interpreted(step)


def narrowed(array: Any) -> Any:
    """The array in float32, if it is in float64."""
    return jnp.asarray(array, np.float32) if _is_double(array.dtype) else array


def _is_double(value: Any) -> bool:
    return isinstance(value, np.dtype) and value == np.float64


def _scatter_added(node: Node, operand: Any, indices: Any, updates: Any) -> Any:
    """The node holds its addition as code for one precision, so it is made anew."""
    names = "dimension_numbers", "indices_are_sorted", "unique_indices", "mode"
    options = {name: node.params[name] for name in names}
    return lax.scatter_add(operand, indices, updates, **options)
