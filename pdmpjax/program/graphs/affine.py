"""Which parts of a graph are affine in some of its nodes."""

from collections.abc import Callable, Collection
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from pdmpjax.program.graphs.graph import Graph, Node, run
from pdmpjax.program.graphs.program import Program

# Linear in all of their real operands together.
_LINEAR = frozenset(
    {"add", "add_any", "sub", "neg", "reduce_sum", "cumsum", "concatenate", "stack"}
    | {"broadcast_in_dim", "reshape", "squeeze", "slice", "transpose", "rev", "pad"}
    | {"copy", "split", "unstack", "result", "tile"}
)
# Linear in their first operand.
_LINEAR_IN_FIRST = frozenset({"div", "gather", "dynamic_slice"})


def _dependents_of_first(graph: Graph) -> set[Node]:
    """The first argument, and every node that depends on it."""
    live: set[Node] = set()
    for node in graph.nodes:
        is_first = node.op == "input" and node.params["index"] == 0
        if is_first or any(i in live for i in node.inputs):
            live.add(node)
    return live


def is_affine_step(node: Node, live: Collection[Node]) -> bool:
    """Whether the node is an affine function of those of its inputs that are live."""
    varying = [i in live for i in node.inputs]
    if node.op in ("mul", "dot_general"):
        return sum(varying) == 1
    if node.op in _LINEAR_IN_FIRST:
        return not any(varying[1:])
    return node.op in _LINEAR


def with_affine_maps_joined(program: Program) -> Callable[..., Any]:
    """The same function, with each chain of affine maps of its first argument as one.

    Limits over a box widen at every step of such a chain, but are exact for one matrix.
    """
    graph = program.graph
    live = _dependents_of_first(graph)
    affine: set[Node] = set()
    for node in graph.nodes:
        straight = all(i in affine for i in node.inputs if i in live)
        if (
            node in live
            and straight
            and (not node.inputs or is_affine_step(node, live))
        ):
            affine.add(node)
    read = [i for node in graph.nodes if node not in affine for i in node.inputs]
    ends = tuple({i: None for i in read if i in affine and i.primitive is not None})

    def joined(x: Array, *others: Any) -> Any:
        rest = jax.tree.leaves(others)

        def maps(x: Array) -> list[Array]:
            return Graph(ends).evaluate(program.consts, [x, *rest])

        zero = jnp.zeros(x.shape, x.dtype)
        pairs = zip(ends, maps(zero), jax.jacfwd(maps)(zero), strict=True)
        given = {node: b + jnp.sum(a * x, axis=-1) for node, b, a in pairs}
        return program.interpreted(
            lambda n, xs: given[n] if n in given else run(n, program.consts, xs)
        )(x, *rest)

    return joined
