"""Keeps the branches that a density does not take out of its gradient.

The backward pass hands such a branch a zero, and multiplies that by the branch's own
slopes. One that is infinite or NaN, as `log(x)` has at zero, would spoil the whole sum.
"""

import math
from enum import IntEnum
from typing import Any

import jax.numpy as jnp
from jax import Array

from pdmpjax.program import Graph, Program, trace
from pdmpjax.program.graphs.graph import Node, ancestors, run
from pdmpjax.program.rewrites.registry import is_real, literal

_REARRANGEMENTS = frozenset(
    {"broadcast_in_dim", "reshape", "squeeze", "slice", "transpose", "rev", "copy"}
    | {"concatenate", "split", "result", "pad", "gather", "dynamic_slice", "stack"}
    | {"unstack", "convert_element_type"}
)
_SUMS = frozenset({"add", "add_any", "sub", "neg", "reduce_sum", "cumsum"})
# Finite operands give these a finite result, short of the largest floats.
_FINITE = (_REARRANGEMENTS | _SUMS).union(
    {"mul", "dot_general", "square", "abs", "sign", "max", "min", "select_n"},
    {"logistic", "softplus", "tanh", "erf", "erfc", "ndtr", "sin", "cos"},
)
_SCATTERS = frozenset({"scatter-add", "pad", "dynamic_update_slice"})
# In the derivative of a mixture these are the weights of its components.
_WEIGHTS = frozenset({"exp", "logistic"})


class _Zeros(IntEnum):
    """Why some entries of a node of the backward pass may be exactly zero."""

    NONE = 0
    UNREAD = 1
    UNTAKEN = 2


def with_untaken_branches_spared(both: Program, x: Any) -> Program:
    """A value and its gradient, in whose backward pass such a zero stays a zero."""
    factors = _zero_factors(both.graph, set(ancestors(both.graph.outputs[:1])))
    if not factors:
        return both

    def step(node: Node, operands: list[Any]) -> Any:
        result: Array = run(node, both.consts, operands, step)
        for place in factors.get(node, ()):
            result = jnp.where(operands[place] == 0, jnp.zeros_like(result), result)
        return result

    return trace(both.interpreted(step), x)


def _zero_factors(
    graph: Graph, forward: set[Node], is_body: bool = False
) -> dict[Node, list[int]]:
    """The products that could be NaN by such a zero, and which operand it is."""
    found: dict[Node, list[int]] = {}
    zeros: dict[Node, _Zeros] = {}
    # The zeros that each node could spoil. Data and `exp` are seldom infinite where a
    # model has no branch, so an ordinary index costs nothing.
    spoils: dict[Node, set[_Zeros]] = {}
    chosen: set[Node] = set()
    for node in graph.nodes:
        spoils[node] = _spoiled(node, is_body).union(*map(spoils.get, node.inputs))  # type: ignore[arg-type]
        if node.op in ("select_n", "guard") or not chosen.isdisjoint(node.inputs):
            chosen.add(node)
        if node.aval is not None and not is_real(node):
            spoils[node] = set()
            chosen.discard(node)
        if node in forward:
            zeros[node] = _Zeros.NONE
            continue
        for body in node.graphs:
            found |= _zero_factors(body, set(), True)
        given = [zeros[i] for i in node.inputs]
        zeros[node] = _zeros_of(node, given, node in chosen)
        if node.op == "div" and given[0] and literal(node.inputs[1]) is None:
            found[node] = [0]
        elif node.op == "mul":
            places = [i for i in (0, 1) if given[i] in spoils[node.inputs[1 - i]]]
            found |= {node: places} if places else {}
    return found


def _spoiled(node: Node, is_body: bool) -> set[_Zeros]:
    if (value := literal(node)) is not None:
        return set() if math.isfinite(value) else {_Zeros.UNREAD, _Zeros.UNTAKEN}
    is_power = node.op == "integer_pow" and node.params["y"] >= 0
    if node.op in _FINITE or is_power or (node.op == "input" and not is_body):
        return set()
    if node.op in ("const", "exp", "input"):
        return {_Zeros.UNTAKEN}
    return {_Zeros.UNREAD, _Zeros.UNTAKEN}


def _zeros_of(node: Node, given: list[_Zeros], follows_a_choice: bool) -> _Zeros:
    if node.op == "select_n" and any(literal(i) == 0 for i in node.inputs[1:]):
        return _Zeros.UNTAKEN
    if node.op in _WEIGHTS and follows_a_choice:
        return _Zeros.UNTAKEN
    if node.op in _SCATTERS:
        return max(_Zeros.UNREAD, *given)
    if node.op in _REARRANGEMENTS | _SUMS | {"mul", "select_n"}:
        return max(given)
    return given[0] if node.op == "div" else _Zeros.NONE
