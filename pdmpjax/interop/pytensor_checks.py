"""PyMC's checks of a density's parameters, wherever in a graph they stand."""

import copy
from collections.abc import Iterator, Sequence
from typing import Any

from pymc.distributions.multivariate import ZeroSumNormalRV
from pymc.distributions.transforms import ZeroSumTransform
from pymc.logprob.utils import (
    CheckParameterValue,
    local_check_parameter_to_ninf_switch,
    local_remove_check_parameter,
)
from pytensor.graph.fg import FunctionGraph
from pytensor.graph.rewriting.basic import in2out
from pytensor.graph.traversal import ancestors


def all_variables(outputs: Sequence[Any]) -> Iterator[Any]:
    """The outputs and all that they depend on, the bodies of loops included."""
    for x in ancestors(outputs):
        yield x
        if x.owner and x is x.owner.outputs[0]:
            yield from all_variables(getattr(x.owner.op, "inner_outputs", ()))


def body_holds(op: Any, kind: type) -> bool:
    """Whether the operation has an inner graph with an operation of this kind."""
    inner = all_variables(getattr(op, "inner_outputs", ()))
    return any(x.owner and isinstance(x.owner.op, kind) for x in inner)


def body_of(op: Any) -> FunctionGraph:
    """A copy of an operation's inner graph, which may be edited."""
    is_frozen = hasattr(op.fgraph, "unfreeze")  # It is from PyTensor 3 on.
    return op.fgraph.unfreeze() if is_frozen else op.fgraph.clone()


def with_checks_resolved(
    inputs: Sequence[Any],
    outputs: Sequence[Any],
    check_bounds: bool,
    in_loops: bool = True,
) -> FunctionGraph:
    """A copy in which a parameter out of bounds gives no density, and no error."""
    graph = FunctionGraph(list(inputs), list(outputs), clone=True)
    _resolve(graph, check_bounds, in_loops)
    return graph


def _resolve(graph: FunctionGraph, check_bounds: bool, in_loops: bool) -> None:
    checks = local_check_parameter_to_ninf_switch
    in2out(checks if check_bounds else local_remove_check_parameter).rewrite(graph)
    node: Any
    for node in graph.toposort() if in_loops else ():
        if body_holds(node.op, CheckParameterValue):
            _resolve(body := body_of(node.op), check_bounds, in_loops)
            outputs = _with_body(node.op, body).make_node(*node.inputs).outputs
            graph.replace_all(zip(node.outputs, outputs, strict=True))


def _with_body(op: Any, body: FunctionGraph) -> Any:
    if hasattr(op, "clone_with_inner_graph"):
        return op.clone_with_inner_graph(body)
    op = copy.copy(op)
    op.fgraph, op._fn = body, None
    return op


def count_zero_sums(model: Any) -> int:
    """How many variables sum to zero by their transform."""
    return sum(
        isinstance(x.owner.op, ZeroSumNormalRV)
        and isinstance(model.rvs_to_transforms[x], ZeroSumTransform)
        for x in model.free_RVs
    )


def without_zero_sum_checks(logp: Any, count: int) -> Any:
    """They ask for a sum within 1e-9 of zero, which float32 misses by rounding alone.

    If there are more than the `count` that cannot fail, they all stay.
    """
    graph = FunctionGraph(outputs=[logp], clone=True, copy_inputs=False)
    checks = [
        node
        for node in graph.toposort()
        if isinstance(node.op, CheckParameterValue) and "zerosum" in node.op.msg
    ]
    if len(checks) != count:
        return logp
    for node in checks:
        graph.replace(node.outputs[0], node.inputs[0])
    return graph.outputs[0]
