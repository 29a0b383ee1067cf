"""Checks that can never fire, such as `exp(x) < 0`, and operations that do nothing.

Library densities are full of both. An enclosure may not see that a check is idle.
"""

import math

import jax.numpy as jnp

from pdmpjax.program.graphs.builder import Replacement
from pdmpjax.program.graphs.graph import Node
from pdmpjax.program.rewrites import composites
from pdmpjax.program.rewrites.registry import either_way, literal, rewrite, unchanged

_RANGES = {
    "exp": (0.0, math.inf),
    "softplus": (0.0, math.inf),
    "square": (0.0, math.inf),
    "sqrt": (0.0, math.inf),
    "pd_form": (0.0, math.inf),
    "abs": (0.0, math.inf),
    "logistic": (0.0, 1.0),
    "ndtr": (0.0, 1.0),
    "tanh": (-1.0, 1.0),
}
_REARRANGEMENTS = frozenset(
    {"broadcast_in_dim", "reshape", "squeeze", "slice", "transpose", "rev", "copy"}
)
_ARITHMETIC = frozenset({"add", "sub", "mul", "div", "max", "min"})
_POSITIVE = frozenset({"exp", "softplus", "logistic", "ndtr", "cosh"})
_KEEP_POSITIVE = (_REARRANGEMENTS | _ARITHMETIC) - {"sub"} | frozenset(
    {"sqrt", "rsqrt", "square", "integer_pow", "reduce_sum", "concatenate", "sign"}
)
_DEPTH = 8


def value_range(node: Node, depth: int = _DEPTH) -> tuple[float, float]:
    """Limits on every entry of `node` that is a number, whatever the inputs are."""
    if (value := literal(node)) is not None:
        return value, value
    # A whole number can wrap around, and a complex one has no order.
    if node.op in _RANGES and node.dtype.kind == "f":
        return _RANGES[node.op]
    if node.op in _REARRANGEMENTS:
        return value_range(node.inputs[0], depth)
    if depth and node.op == "reduce_sum" and node.dtype.kind == "f":
        positive = value_range(node.inputs[0], depth - 1)[0] >= 0
        return 0.0 if positive else -math.inf, math.inf
    if depth and node.op in _ARITHMETIC and node.dtype.kind == "f":
        (a, b), (c, d) = (value_range(i, depth - 1) for i in node.inputs)
        if node.op in ("max", "min"):
            extreme = max if node.op == "max" else min
            return extreme(a, c), extreme(b, d)
        if node.op == "add":
            return a + c, b + d
        if node.op == "sub":
            return a - d, b - c
        if a >= 0 and c >= 0:
            return 0.0, b * d if node.op == "mul" and b and d else math.inf
    return -math.inf, math.inf


def is_positive(node: Node, depth: int = _DEPTH) -> bool:
    """Whether every entry is above zero in exact arithmetic, whatever the inputs."""
    if node.op in _POSITIVE or value_range(node)[0] > 0:
        return True
    if not depth or node.op not in _KEEP_POSITIVE:
        return False
    signs = [is_positive(i, depth - 1) for i in node.inputs]
    if node.op in ("add", "max"):
        return any(signs) and all(value_range(i)[0] >= 0 for i in node.inputs)
    return all(signs)


@rewrite("lt", "gt")
def _impossible_comparison(node: Node) -> Replacement | None:
    small, large = node.inputs if node.op == "lt" else reversed(node.inputs)
    if value_range(small)[0] >= value_range(large)[1]:
        return Replacement(lambda: False)
    return None


@rewrite("or", "and")
def _settled_logic(node: Node) -> Replacement | None:
    for known, other in either_way(node):
        value = _truth(known)
        if value is not None:
            decides = value == (node.op == "or")
            return unchanged(known if decides else other)
    return None


@rewrite("select_n")
def _settled_selection(node: Node) -> Replacement | None:
    value = _truth(node.inputs[0])
    return None if value is None else unchanged(node.inputs[1 + value])


@rewrite("add", "sub", "mul", "div")
def _neutral_operand(node: Node) -> Replacement | None:
    neutral = 0 if node.op in ("add", "sub") else 1
    orders = either_way(node)[: 2 if node.op in ("add", "mul") else 1]
    for kept, other in orders:
        if literal(other) == neutral and kept.dtype == node.dtype:
            return unchanged(kept)
    return None


@rewrite("convert_element_type")
def _same_type(node: Node) -> Replacement | None:
    return unchanged(node.inputs[0]) if node.inputs[0].dtype == node.dtype else None


@rewrite("neg")
def _double_negation(node: Node) -> Replacement | None:
    (inner,) = node.inputs
    return unchanged(inner.inputs[0]) if inner.op == "neg" else None


@rewrite("abs")
def _already_positive(node: Node) -> Replacement | None:
    return unchanged(node.inputs[0]) if value_range(node.inputs[0])[0] >= 0 else None


@rewrite("select_n")
def _support_check(node: Node) -> Replacement | None:
    which, *cases = node.inputs
    if not which.uses_input or which.dtype != jnp.bool_ or len(cases) != 2:
        return None
    no, yes = cases
    if which.shape != node.shape:
        return None
    if _is_not_finite(no):
        return Replacement(composites.guard, which, yes, no)
    if _is_not_finite(yes):
        return Replacement(lambda c, x, y: composites.guard(~c, x, y), which, no, yes)
    return None


def _is_not_finite(node: Node) -> bool:
    value = literal(node)
    return value is not None and not math.isfinite(value)


def _truth(node: Node) -> bool | None:
    value = literal(node) if node.dtype == jnp.bool_ else None
    return None if value is None else bool(value)
