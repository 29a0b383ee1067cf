"""Takes a model's numbers out of its graph, so that new ones compile nothing.

What depends on the data and the numbers alone is computed here, in NumPy. In compiled
code each such step would be a kernel to compile.
"""

import math
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from scipy import special

from pdmpjax.arguments import is_traced
from pdmpjax.program.compiling.ownership import adopted
from pdmpjax.program.graphs.compat import is_staging
from pdmpjax.program.graphs.graph import Graph, Node
from pdmpjax.program.graphs.program import Program
from pdmpjax.program.rewrites.registry import literal

# A copy of a larger array would cost more in memory than its kernel does in time.
_LARGEST_COMPUTED = 2**20

_ENTRYWISE: dict[str, Callable[..., Any]] = {
    "add": np.add,
    "sub": np.subtract,
    "mul": np.multiply,
    "neg": np.negative,
    "abs": np.abs,
    "max": np.maximum,
    "min": np.minimum,
    "square": np.square,
    "eq": np.equal,
    "ne": np.not_equal,
    "lt": np.less,
    "le": np.less_equal,
    "gt": np.greater,
    "ge": np.greater_equal,
    "and": np.bitwise_and,
    "or": np.bitwise_or,
    "not": np.invert,
    "copy": np.copy,
    "select_n": lambda which, *cases: np.choose(which.astype(int), cases, mode="clip"),
}
_OF_REALS: dict[str, Callable[..., Any]] = {
    "div": np.divide,
    "sqrt": np.sqrt,
    "exp": np.exp,
    "log": np.log,
    "log1p": np.log1p,
    "floor": np.floor,
    "is_finite": np.isfinite,
    "lgamma": lambda x: np.where(np.isinf(x), np.inf, special.gammaln(x)),
}
_REDUCTIONS: dict[str, Any] = {
    "reduce_sum": np.sum,
    "reduce_and": np.bitwise_and.reduce,
    "reduce_or": np.bitwise_or.reduce,
}


def with_numbers_lifted(program: Program) -> Program:
    """The same function. Each use of a number is a datum, unless it is structure."""
    if is_traced(program.consts) or is_staging():
        return program
    lifter = _Lifter(program.consts)
    graph = lifter.graph(program.graph)
    return Program(tuple(map(adopted, lifter.consts)), graph, program.out_tree)


class _Lifter:
    def __init__(self, old: tuple[Any, ...]) -> None:
        self.consts: list[Any] = []
        self._old = old
        self._values: dict[Node, np.ndarray] = {}
        self._new: dict[Node, Node] = {}

    def graph(self, graph: Graph) -> Graph:
        for node in graph.nodes:
            if (value := self._value(node)) is not None:
                self._values[node] = value
            elif node not in self._new and node.op != "const":
                inputs = (self._operand(node, i) for i in range(len(node.inputs)))
                graphs = map(self.graph, node.graphs)
                self._new[node] = node.with_inputs(list(inputs), graphs=tuple(graphs))
        return Graph(tuple(map(self._used, graph.outputs)))

    def _operand(self, node: Node, place: int) -> Node:
        operand = node.inputs[place]
        is_exponent = (node.op, place) in (("pow", 1), ("polygamma", 0))
        is_kept = is_exponent and literal(operand) is not None
        return operand if is_kept else self._used(operand)

    def _used(self, node: Node) -> Node:
        if node.op == "const":
            value = self._old[node.params["index"]]
        elif (value := self._values.get(node)) is None:
            return self._new[node]
        elif (number := literal(node)) is not None and _is_structure(node, number):
            return node
        elif node.op == "broadcast_in_dim" and value.size > node.inputs[0].aval.size:
            return node.with_inputs([self._used(node.inputs[0])])
        # Two numbers that are equal today may differ tomorrow.
        if node not in self._new or (value.size == 1 and node.op != "const"):
            index = {"index": len(self.consts)}
            self._new[node] = Node("const", params=index, aval=node.aval)
            self.consts.append(value if node.op == "const" else np.array(value))
        return self._new[node]

    def _value(self, node: Node) -> np.ndarray | None:
        if node.aval is None or not _is_plain(node):
            return None
        if node.op == "literal":
            return node.params["value"]
        if node.op == "const":
            return np.asarray(self._old[node.params["index"]])
        if not node.inputs or any(i not in self._values for i in node.inputs):
            return None
        with np.errstate(all="ignore"):
            value = _computed(node, [self._values[i] for i in node.inputs])
            return None if value is None else np.asarray(value, node.dtype)


def _is_structure(node: Node, number: float) -> bool:
    return node.dtype.kind != "f" or number in (0, 1, -1) or not math.isfinite(number)


def _is_plain(node: Node) -> bool:
    if jax.dtypes.issubdtype(node.dtype, jax.dtypes.extended):
        return False
    is_real = node.dtype in (np.float32, np.float64)
    return (is_real or node.dtype.kind in "biu") and node.aval.size <= _LARGEST_COMPUTED


def _computed(node: Node, operands: list[np.ndarray]) -> Any:
    """The node's value, or None where NumPy might not do just what JAX does."""
    first, params = operands[0], node.params
    table = _ENTRYWISE | _OF_REALS if first.dtype.kind == "f" else _ENTRYWISE
    if node.op in table and all(value is None for value in params.values()):
        return table[node.op](*operands)
    if node.op in _REDUCTIONS and first.size:
        return _REDUCTIONS[node.op](first, axis=tuple(params["axes"]))
    match node.op:
        case "convert_element_type":
            is_exact = node.dtype.kind in "fb" or np.can_cast(first.dtype, node.dtype)
            return first if is_exact else None
        case "integer_pow" if first.dtype.kind == "f":
            return first ** params["y"]
        case "reshape" | "squeeze" if node.op == "squeeze" or not params["dimensions"]:
            return first.reshape(node.shape)
        case "transpose":
            return first.transpose(params["permutation"])
        case "broadcast_in_dim" if len(operands) == 1:
            axes = list(params["broadcast_dimensions"])
            shape = np.ones(len(node.shape), int)
            shape[axes] = first.shape
            is_in_order = axes == sorted(axes)
            return (
                np.broadcast_to(first.reshape(shape), node.shape)
                if is_in_order
                else None
            )
    return None
