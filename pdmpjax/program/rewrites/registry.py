"""The table of rewrites, and what they use to look at nodes."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp

from pdmpjax.program.graphs.builder import Replacement, Rewrites, identity
from pdmpjax.program.graphs.graph import Node

REWRITES = Rewrites()

# Operations that need no rule, being written in terms of others.
EXPANDED: set[str] = set()

Rewrite = Callable[[Node], Replacement | None]


def rewrite(*ops: str) -> Callable[[Rewrite], Rewrite]:
    """Register an identity that applies to nodes of these operations."""

    def register(function: Rewrite) -> Rewrite:
        for op in ops:
            REWRITES.by_op.setdefault(op, []).append(function)
        return function

    return register


def expand(op: str, function: Callable[..., Any]) -> None:
    """Write the operation as `function(*operands, **params)`, unless it is on data."""

    def replacement(node: Node) -> Replacement | None:
        if not node.uses_input or not is_real(node.inputs[0]):
            return None
        return Replacement(lambda *xs: function(*xs, **node.params), *node.inputs)

    EXPANDED.add(op)
    rewrite(op)(replacement)


def unchanged(*nodes: Node) -> Replacement:
    """Stand `nodes` in as they are."""
    return Replacement(identity, *nodes)


def is_real(node: Node) -> bool:
    """Whether `node` holds floating-point numbers."""
    return jnp.issubdtype(node.dtype, jnp.floating)


def unbroadcast(node: Node) -> Node:
    """What `node` repeats."""
    return unbroadcast(node.inputs[0]) if node.op == "broadcast_in_dim" else node


def literal(node: Node) -> float | None:
    """The number that fills `node`, if the code itself says so."""
    if node.op == "literal":
        return None if node.dtype.kind == "c" else node.params["value"].item()
    if node.op not in ("broadcast_in_dim", "convert_element_type", "copy"):
        return None
    value = literal(node.inputs[0])
    if value is None or node.op != "convert_element_type":
        return value
    return node.dtype.type(value).item() if node.dtype.kind == "f" else None


def either_way(node: Node) -> tuple[tuple[Node, Node], tuple[Node, Node]]:
    """The two operands of a commutative node, in both orders."""
    first, second = node.inputs
    return (first, second), (second, first)
