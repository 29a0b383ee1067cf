"""Descriptions of programs and of plain values that are the same in every process."""

import dataclasses
import hashlib
import re
from collections.abc import Mapping
from typing import Any

import jax
import numpy as np

from pdmpjax.program.graphs import compat
from pdmpjax.program.graphs.builder import Builder, Rewrites
from pdmpjax.program.graphs.graph import Graph, Node
from pdmpjax.program.graphs.program import Program, Traced

_ADDRESS = re.compile(r" at 0x[0-9a-f]+| at [^ ]+\.py:\d+")


def program_digest(program: Program) -> str:
    """A digest of the operations, their types and wiring, the outputs and the data.

    It cannot see into a callback, and it leaves out the rules of custom derivatives.
    """
    return digest(_graph(program.graph), program.consts)


def digest(*values: Any) -> str:
    """A digest of arrays, numbers, strings and jaxprs, in any containers."""
    return hashlib.sha256(repr(_plain(values)).encode()).hexdigest()[:32]


def registered_code(node: Node) -> Traced:
    """What a `registered` node runs: its function and any given derivatives."""
    of, spec = node.params["of"], jax.ShapeDtypeStruct(node.shape, node.dtype)
    orders = sorted({node.params["order"], *range(len(of.given))})
    return Traced(lambda x: [of.derivative(order, x) for order in orders], spec)


def _graph(graph: Graph) -> Any:
    number = {node: i for i, node in enumerate(graph.nodes)}
    steps = [(_node(node), [number[i] for i in node.inputs]) for node in graph.nodes]
    return steps, [number[node] for node in graph.outputs]


def _node(node: Node) -> Any:
    params: Any = node.params
    if node.op in compat.CUSTOM_DERIVATIVES:
        params = compat.callee(params)
    elif node.op == "registered":
        params = registered_code(node).jaxpr
    elif node.op == "new_ref":
        params = _equations(compat.callee(params))
    kind = None if node.aval is None else (node.shape, str(node.dtype))
    return node.op, kind, params, list(map(_graph, node.graphs))


def _equations(closed: Any) -> Any:
    """A jaxpr that has no graph, as its order matters: its text, and all its data."""
    bodies = [closed, *(b for e in compat.equations(closed) for b in compat.bodies(e))]
    return str(closed), [list(compat.opened(body)[1]) for body in bodies]


def _plain(value: Any) -> Any:
    """The value as nested lists of strings."""
    if isinstance(value, np.ndarray | np.generic | jax.Array):
        array = compat.as_numpy(value)
        content = hashlib.sha256(array.ravel().view(np.uint8).data).hexdigest()
        return f"{array.dtype}{array.shape}:{content}"
    if compat.is_jaxpr(value):
        builder = Builder(Rewrites(), keep_custom_derivatives=False)
        graph = builder.graph(value)
        return _plain((_graph(graph), builder.consts))
    if isinstance(value, Mapping):
        return sorted([str(key), _plain(value[key])] for key in value)
    if isinstance(value, list | tuple):
        return list(map(_plain, value))
    if isinstance(value, set | frozenset):
        return sorted(repr(_plain(item)) for item in value)
    if dataclasses.is_dataclass(value) and not isinstance(value, type):
        fields = {f.name: getattr(value, f.name) for f in dataclasses.fields(value)}
        return [type(value).__name__, _plain(fields)]
    return _ADDRESS.sub("", repr(value))
