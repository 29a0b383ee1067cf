"""A traced function together with its data: a pytree that can be called."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

import jax

from pdmpjax.program.graphs.builder import Builder, Rewrites, Verbatim
from pdmpjax.program.graphs.graph import Graph, Node

# Cheaper to repeat inside a fused loop than to read from memory.
_EXPANSIONS = frozenset({"literal", "broadcast_in_dim", "iota"})


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Program:
    """Under `jit` the structure is static and the data are arguments.

    So a second trace of the same function reuses the compiled code, and yet reads
    whatever data the function refers to by then.
    """

    consts: tuple[Any, ...]
    graph: Graph = field(metadata={"static": True})
    out_tree: Any = field(metadata={"static": True})

    def __call__(self, *args: Any) -> Any:
        outputs = self.graph.evaluate(self.consts, jax.tree.leaves(args))
        return jax.tree.unflatten(self.out_tree, outputs)

    @property
    def size(self) -> int:
        """About how many numbers one evaluation computes."""
        nodes = self.graph.walk()
        return sum(math.prod(node.shape) for node in nodes if node.aval is not None)

    def interpreted(self, step: Callable[[Node, list[Any]], Any]) -> Callable[..., Any]:
        """The function, with `step(node, operands)` doing each operation."""

        def function(*args: Any) -> Any:
            outputs = self.graph.interpret(self.consts, jax.tree.leaves(args), step)
            return jax.tree.unflatten(self.out_tree, outputs)

        return function

    def folded(self) -> Program:
        """The same function, with all that depends on data alone computed now."""
        live: dict[Node, None] = {}
        for node in self.graph.nodes:
            if node.op == "input" or any(i in live for i in node.inputs):
                live[node] = None
        for node in reversed(self.graph.nodes):
            if node in live or node in self.graph.outputs:
                live.update((i, None) for i in node.inputs if i.op in _EXPANSIONS)
        needed = [*(i for node in live for i in node.inputs), *self.graph.outputs]
        frontier = tuple({n: None for n in needed if n not in live and n.op != "const"})

        # The first constants keep their places: loop bodies refer to them by index.
        copies = {
            node: Node("const", params={"index": i}, aval=node.aval)
            for i, node in enumerate(frontier, len(self.consts))
        }
        for node in self.graph.nodes:
            if node in live:
                inputs = tuple(copies.get(i, i) for i in node.inputs)
                copies[node] = replace(node, inputs=inputs)
        graph = Graph(tuple(copies.get(node, node) for node in self.graph.outputs))
        consts = (*self.consts, *Graph(frontier).evaluate(self.consts, ()))
        used = {node.params["index"] for node in graph.walk() if node.op == "const"}
        kept = tuple(c if i in used else None for i, c in enumerate(consts))
        return Program(kept, graph, self.out_tree)


def trace(
    function: Callable[..., Any],
    *args: Any,
    rewrites: Rewrites | None = None,
    keep_custom_derivatives: bool = False,
) -> Program:
    """Trace `function` at arguments shaped like `args`.

    Custom derivatives are dropped unless kept, so keep them in a program that will be
    differentiated. Such a program holds closures and must not key a cache.
    """
    return Traced(function, *args).program(rewrites, keep_custom_derivatives)


class Traced:
    """One trace of a function, from which several programs can be built."""

    def __init__(self, function: Callable[..., Any], *args: Any) -> None:
        # A new wrapper each time: JAX caches traces by function, stale globals and all.
        fresh = jax.make_jaxpr(lambda *xs: function(*xs), return_shape=True)
        self.jaxpr, self.shapes = fresh(*args)
        self._out_tree = jax.tree.structure(self.shapes)

    def verbatim(self, keep_custom_derivatives: bool = True) -> Program:
        """Each operation as it was traced, with each real number held as data."""
        builder = Verbatim(Rewrites(), keep_custom_derivatives)
        graph = builder.graph(self.jaxpr)
        return Program(tuple(builder.consts), graph, self._out_tree)

    def program(
        self, rewrites: Rewrites | None = None, keep_custom_derivatives: bool = False
    ) -> Program:
        """The program, as `trace` gives it."""
        builder = Builder(rewrites or Rewrites(), keep_custom_derivatives)
        graph = builder.graph(self.jaxpr)
        return Program(tuple(builder.consts), graph, self._out_tree)


def traced_with_gradient(function: Callable[[Any], Any], x: Any) -> Traced:
    """The value and the gradient, in reverse mode or else in forward mode."""
    try:
        return Traced(jax.value_and_grad(function), x)
    except (ValueError, TypeError, NotImplementedError):
        return Traced(lambda x: (function(x), jax.jacfwd(function)(x)), x)
