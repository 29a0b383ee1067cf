"""What a draw costs under each engine, estimated from the sizes of graphs."""

import math
from typing import NamedTuple

from pdmpjax.program import Graph, Node, Program
from pdmpjax.targets import Model
from pdmpjax.targets.potential import differentiated

# The unit is one arithmetic operation on one entry of an array.
_PER_OPERATION = 8
_ELEMENTARY_FUNCTION = 8
_ELEMENTARY = frozenset(
    {"exp", "expm1", "log", "log1p", "logistic", "tanh", "pow", "sin", "cos", "erf"}
)
_FREE = frozenset(
    {"input", "const", "literal", "result", "broadcast_in_dim", "reshape", "squeeze"}
)


class Costs(NamedTuple):
    """Of one iteration of thinning, and of one step of the adjusted engine."""

    iteration: float
    step: float
    size: int

    @staticmethod
    def of(model: Model, enclosure: Program | None) -> "Costs":
        size, gradient = model.layout.size, graph_cost(differentiated(model).graph)
        bound = 0 if enclosure is None else graph_cost(enclosure.graph)
        return Costs(
            gradient + bound + 1000 + 100 * size, 1.3 * gradient + 500 + 40 * size, size
        )

    def ratio(
        self, iterations: float | None = None, steps: float | None = None
    ) -> float:
        """Thinning's cost per draw over the adjusted engine's."""
        iterations = iterations or math.sqrt(self.size)
        return iterations * self.iteration / ((steps or 4) * self.step)


def graph_cost(graph: Graph) -> float:
    """The work of one evaluation, apart from what depends on the data alone."""
    return sum(_node_cost(node) for node in graph.nodes if node.uses_input)


def _node_cost(node: Node) -> float:
    if node.graphs:
        return node.params.get("length", 1) * sum(map(graph_cost, node.graphs))
    if node.op in _FREE:
        return 0
    shapes = [n.shape for n in (node, *node.inputs) if n.aval is not None]
    entries = max(map(math.prod, shapes), default=1)
    return _PER_OPERATION + entries * (
        _ELEMENTARY_FUNCTION if node.op in _ELEMENTARY else 1
    )
