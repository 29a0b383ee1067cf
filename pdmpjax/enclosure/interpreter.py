"""Run a graph on enclosures."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from pdmpjax.enclosure.boxes import over_boxes
from pdmpjax.enclosure.registry import Context
from pdmpjax.enclosure.rules import RULES
from pdmpjax.enclosure.values import (
    Harmonic,
    Span,
    Taylor,
    as_taylor,
    between,
    filled,
    varies,
)
from pdmpjax.program import Graph, Node, Program
from pdmpjax.program.compiling.barrier import WORTH_STORING, computed_once
from pdmpjax.program.graphs.affine import is_affine_step
from pdmpjax.program.graphs.graph import run

# Narrower integers wrap around, and narrower floats round by more than a rule allows.
_KNOWN_TYPES = {"float32", "float64", "bool", "int32", "int64", "uint32", "uint64"}


def enclose_program(
    program: Program, args: Sequence[Any], horizon: Array, nested: bool = False
) -> Taylor:
    """Enclose the one output of `program`, given one value for each of its inputs."""

    def enclose(graph: Graph, operands: Sequence[Any]) -> list[Any]:
        return graph.interpret(program.consts, operands, partial(step, graph))

    def step(graph: Graph, node: Node, operands: list[Any]) -> Any:
        if not any(map(varies, operands)):
            return run(node, program.consts, operands)
        wanted = graph.results_used.get(node, frozenset())
        inner = partial(enclose_program, horizon=horizon, nested=True)
        context = Context(node, _like(horizon, operands), enclose, inner, wanted)
        if node.op not in RULES:
            context.refuse()
        _require_known_types(context, operands)
        if (box := over_boxes(node, operands)) is not None:
            # Each corner reads both ends, so in a Jacobian their copies would multiply.
            return computed_once(box) if nested else box
        out = RULES[node.op](context, *operands)
        if _is_worth_storing(node, operands, out):
            return Taylor(out.c0, *computed_once(out[1:]))
        return out

    horizon = jnp.asarray(horizon)
    (output,) = enclose(program.graph, [_full_size(x) for x in args])
    if isinstance(output, Span):
        return between(*(end.astype(horizon.dtype) for end in output))
    return as_taylor(output, horizon)


def _require_known_types(context: Context, operands: Sequence[Any]) -> None:
    node = context.node
    moving = [i for i, x in zip(node.inputs, operands, strict=True) if varies(x)]
    for value in (*moving, *([] if node.aval is None else [node])):
        if jnp.issubdtype(value.dtype, jnp.complexfloating):
            context.refuse("for complex numbers")
        if value.dtype.name not in _KNOWN_TYPES:
            context.refuse(f"for numbers of type {value.dtype}")


def _is_worth_storing(node: Node, operands: Sequence[Any], out: Any) -> bool:
    """Whether this is a large, curved result, which costs more to redo than to read."""
    if not isinstance(out, Taylor) or out.rad is None or out.c0.size < WORTH_STORING:
        return False
    live = [i for i, x in zip(node.inputs, operands, strict=True) if varies(x)]
    return not is_affine_step(node, live)


def _full_size(value: Any) -> Any:
    """Rules take it that every term has the shape and the type of the first."""
    if not isinstance(value, Taylor | Harmonic):
        return value
    like = jnp.asarray(value[0])
    terms = (t if t is None else filled(t, like).astype(like.dtype) for t in value)
    return type(value)(*terms)  # type: ignore[arg-type]


def _like(horizon: Array, operands: Sequence[Any]) -> Array:
    """The horizon in the operands' precision, so that it promotes nothing."""
    for operand in operands:
        if isinstance(operand, Taylor | Harmonic):
            return jax.lax.convert_element_type(horizon, operand[0].dtype)
    return horizon
