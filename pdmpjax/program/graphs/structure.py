"""A digest that is equal only where the same code would be compiled, in any process.

It errs on one side only: whatever it cannot see into gets no digest at all.
"""

import dataclasses
import hashlib
import sys
from collections.abc import Mapping
from enum import Enum
from functools import cache
from typing import Any

import jax
import numpy as np
from jax.extend import core

from pdmpjax.program.graphs import compat
from pdmpjax.program.graphs.builder import Builder, Rewrites
from pdmpjax.program.graphs.graph import Graph, Node
from pdmpjax.program.graphs.program import Traced

_PLAIN = bool, int, float, complex, str, bytes, np.dtype, Enum, type(None)
_TRUSTED = "jax.", "jaxlib.", "pdmpjax.", "numpy", "builtins"


class _OpaqueError(Exception):
    """A value holds code of its own, such as a callback."""


def structure_of(*parts: Any) -> str | None:
    """The digest of graphs and of plain values, or None if any part is opaque."""
    try:
        return hashlib.sha256(repr(_spelled(parts)).encode()).hexdigest()
    except _OpaqueError:
        return None


def _spelled(value: Any) -> Any:
    """The value as nested lists of things whose `repr` says all about them."""
    if isinstance(value, _PLAIN):
        return value
    if isinstance(value, tuple | list):
        return list(map(_spelled, value))
    if isinstance(value, Mapping):
        return sorted([repr(key), _spelled(value[key])] for key in value)
    if isinstance(value, frozenset | set):
        return sorted(repr(_spelled(item)) for item in value)
    if isinstance(value, Graph):
        number = {node: i for i, node in enumerate(value.nodes)}
        steps = [[_step(n), [number[i] for i in n.inputs]] for n in value.nodes]
        return [steps, [number[node] for node in value.outputs]]
    if isinstance(value, jax.core.Tracer):
        raise _OpaqueError
    if isinstance(value, np.ndarray | np.generic | jax.Array):
        content = hashlib.sha256(compat.as_numpy(value).tobytes()).hexdigest()
        return [str(value.dtype), value.shape, content]
    if compat.is_jaxpr(value):
        builder = Builder(Rewrites(), keep_custom_derivatives=True)
        return _spelled([builder.graph(value), builder.consts])
    return _object(value)


def _object(value: Any) -> Any:
    kind = value if isinstance(value, type) else type(value)
    if not kind.__module__.startswith(_TRUSTED):
        raise _OpaqueError
    if value is kind:
        return kind.__qualname__
    if dataclasses.is_dataclass(value):
        fields = [getattr(value, field.name) for field in dataclasses.fields(value)]
        return [kind.__qualname__, _spelled(fields)]
    # What remains are JAX's descriptions of places and layouts.
    if callable(value) or not kind.__module__.startswith("jax") or "0x" in repr(value):
        raise _OpaqueError
    return repr(value)


def _step(node: Node) -> Any:
    is_known = node.primitive is None or node.primitive in _known_primitives()
    if not is_known or node.op == "new_ref":
        raise _OpaqueError
    has_rule = node.op in compat.CUSTOM_DERIVATIVES
    kind = None if node.aval is None else (node.shape, str(node.dtype))
    params = _with_derivative(node) if has_rule else node.params
    return [node.op, kind, _spelled(params), _spelled(node.graphs)]


def _with_derivative(node: Node) -> Any:
    """A rule is a closure, so only a trace tells what it does by now."""
    moving = [i.uses_input and i.dtype.kind in "fc" for i in node.inputs]

    def pulled_back(*operands: Any) -> Any:
        def of_moving(given: list[Any]) -> list[Any]:
            rest, pairs = iter(given), zip(operands, moving, strict=True)
            return node.apply(*(next(rest) if moves else x for x, moves in pairs))

        def reals(given: list[Any]) -> list[Any]:
            return [y for y in of_moving(given) if y.dtype.kind in "fc"]

        given = [x for x, moves in zip(operands, moving, strict=True) if moves]
        values, pull_back = jax.vjp(reals, given)
        return pull_back(values) if given else ()

    specs = (jax.ShapeDtypeStruct(i.shape, i.dtype) for i in node.inputs)
    try:
        derivative = Traced(pulled_back, *specs).program()
    except Exception as error:
        raise _OpaqueError from error
    callee = compat.callee(node.params)
    if derivative.consts and not compat.library_name(callee):
        raise _OpaqueError  # They may be the user's data.
    return callee, derivative.graph, derivative.consts


@cache
def _known_primitives() -> frozenset[core.Primitive]:
    """JAX's and ours. Another library's may change while its name stays."""
    modules = [m for name, m in list(sys.modules.items()) if name.startswith("jax.")]
    found = (value for module in modules for value in list(vars(module).values()))
    return (
        frozenset(v for v in found if isinstance(v, core.Primitive)) | compat.vouched()
    )
