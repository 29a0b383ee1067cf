"""What an effective draw costs under each engine, estimated from the sizes of graphs.

The unit is one arithmetic operation on one entry of an array. On a CPU the estimate of
an iteration's cost over a step's is good to about a factor of one and a half.
"""

import math
from typing import NamedTuple

import numpy as np

from pdmpjax.program import Graph, Node, Program
from pdmpjax.program.compiling.fusion import for_accelerator
from pdmpjax.program.rewrites.single_precision import suits_single_precision
from pdmpjax.targets import Model
from pdmpjax.targets.potential import differentiated

_PER_OPERATION = 8
_PER_ELEMENTARY_FUNCTION = 8
_ELEMENTARY = frozenset(
    {"exp", "expm1", "log", "log1p", "logistic", "tanh", "pow", "sin", "cos", "erf"}
)
_FREE = frozenset(
    {"input", "const", "literal", "result", "broadcast_in_dim", "reshape", "squeeze"}
)
# A step's own work beside the gradient: in all, and per coordinate.
_PER_STEP, _PER_COORDINATE = 200, 30
# A step above this cost is mostly work on long arrays, of which float32 leaves a share.
_LONG_STEP, _SINGLE_PRECISION_SHARE = 30_000, 0.6
# An iteration of thinning does this much of a step's work, and this share of its
# enclosure's. The rest of that is shared with the gradient, or fused away.
_STEPS_PER_ITERATION, _ENCLOSURE_SHARE = 1.3, 0.2
# What a draw takes from a normal density, which is each engine's best case. Thinning's
# iterations grow with the dimension, and the steps do not.
_FEWEST_STEPS, _FEWEST_ITERATIONS, _ITERATIONS_PER_DIMENSION = 2.5, 1.1, 1 / 8
# The gradients of the search and warm-up, and those of one draw.
_WARM_UP_STEPS, _STEPS_PER_DRAW = 8000, 3
# Compiling the adjusted engine, and what thinning adds to that: in all, and for each
# operation of the gradient. A second is about 2e9.
_COMPILATION, _FURTHER_COMPILATION = (4.4e9, 2.4e7), (4.4e9, 5e7)


class Costs(NamedTuple):
    """The costs for one model.

    Attributes:
        step: of one step of the adjusted engine.
        iteration: of one iteration of thinning.
        check: of looking at one of thinning's draws for a wall.
    """

    step: float
    iteration: float
    check: float
    size: int

    @staticmethod
    def of(model: Model, enclosure: Program | None) -> "Costs":
        """With no enclosure, thinning's cost is the least that it could be."""
        size, (gradient, step) = model.layout.size, _gradient_and_step(model)
        bound = 0 if enclosure is None else graph_cost(enclosure.graph)
        iteration = _STEPS_PER_ITERATION * step + _ENCLOSURE_SHARE * bound
        step *= _SINGLE_PRECISION_SHARE if gains_from_float32(model) else 1
        return Costs(step, iteration, gradient * model.may_jump, size)

    @property
    def fewest_iterations(self) -> float:
        """Thinning's iterations per draw from a normal density."""
        return max(_FEWEST_ITERATIONS, _ITERATIONS_PER_DIMENSION * self.size)

    def ratio(self, iterations: float = 0, steps: float = 0) -> float:
        """Thinning's cost over the other's, given counts per draw or at their best."""
        thinning = (iterations or self.fewest_iterations) * self.iteration + self.check
        return thinning / ((steps or _FEWEST_STEPS) * self.step)


def compilations(model: Model) -> tuple[float, float]:
    """What the adjusted engine takes to compile, and how much more thinning takes."""
    nodes = differentiated(model).graph.walk()
    count = sum(node.uses_input and node.op not in _FREE for node in nodes)
    own, further = (a + b * count for a, b in (_COMPILATION, _FURTHER_COMPILATION))
    return own, further


def on_all_data(model: Model, draws: float) -> float:
    """The adjusted engine's warm-up, and so many draws of all chains together."""
    return (_WARM_UP_STEPS + _STEPS_PER_DRAW * draws) * Costs.of(model, None).step


def dense_basis_cost(model: Model) -> float:
    """What a full matrix adds to a step. Its two products are quick for their size."""
    return model.layout.size**2 / 2


def gains_from_float32(model: Model) -> bool:
    """Whether a step would be much cheaper with its gradient in float32."""
    return (
        model.start.dtype == np.float64
        and model.rewrites is not None
        # Most GPUs are many times slower in float64, and a batch makes any step long.
        and (for_accelerator() or _gradient_and_step(model)[1] > _LONG_STEP)
        and suits_single_precision(differentiated(model))
    )


def _gradient_and_step(model: Model) -> tuple[float, float]:
    gradient = graph_cost(differentiated(model).graph)
    return gradient, gradient + _PER_STEP + _PER_COORDINATE * model.layout.size


def graph_cost(graph: Graph) -> float:
    """The work of one evaluation, apart from what depends on the data alone."""
    return sum(_node_cost(node) for node in graph.nodes if node.uses_input)


def _node_cost(node: Node) -> float:
    if node.graphs:
        return node.params.get("length", 1) * sum(map(graph_cost, node.graphs))
    if node.op in _FREE:
        return 0
    shapes = [n.shape for n in (node, *node.inputs) if n.aval is not None]
    weight = _PER_ELEMENTARY_FUNCTION if node.op in _ELEMENTARY else 1
    return _PER_OPERATION + weight * max(map(math.prod, shapes), default=1)
