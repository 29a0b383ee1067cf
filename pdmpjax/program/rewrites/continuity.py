"""Whether a function is known to be continuous, from a list of operations that are.

A division counts only if its divisor is data or is sure to be positive, since
`x / abs(x)` jumps.
"""

import math
from collections.abc import Collection

import jax.numpy as jnp

from pdmpjax.program.graphs.graph import Graph, Node
from pdmpjax.program.rewrites.guards import is_positive, value_range
from pdmpjax.program.rewrites.registry import literal

# Continuous in their real operands wherever they are defined, with a derivative that is
# their own. An index or a condition can only come from an operation that is not listed.
_CONTINUOUS = frozenset(
    {"add", "add_any", "sub", "neg", "mul", "square", "dot_general", "reduce_sum"}
    | {"reduce_prod", "cumsum", "cumprod", "reduce_window_sum", "conv_general_dilated"}
    | {"broadcast_in_dim", "concatenate", "copy", "pad", "reshape", "rev", "slice"}
    | {"split", "squeeze", "stack", "tile", "transpose", "unstack", "nextafter"}
    | {"gather", "dynamic_slice", "dynamic_update_slice", "scatter", "scatter-add"}
    | {"scatter-sub", "select_n", "guard", "scan", "cond", "convert_element_type"}
    | {"bcoo_dot_general", "bcoo_dot_general_sampled", "bcsr_dot_general"}
    | {"bcoo_extract", "bcoo_todense", "bcoo_transpose"}
    | {"abs", "max", "min", "clamp", "reduce_max", "reduce_min", "cummax", "cummin"}
    | {"exp", "exp2", "expm1", "log1p", "logistic", "softplus", "logaddexp", "tanh"}
    | {"logsumexp", "log_softmax", "cumlogsumexp", "weighted_mean", "weighted_log"}
    | {"log_outcomes", "surrogate", "sqrt", "cbrt", "hypot", "sin", "cos", "sinc"}
    | {"sinh", "cosh", "asin", "acos", "atan", "asinh", "acosh", "atanh", "lgamma"}
    | {"erf", "erfc", "erfcx", "erf_inv", "ndtr", "log_ndtr", "ndtri", "betaln"}
    | {"igamma", "igammac", "regularized_incomplete_beta", "bessel_i0e", "bessel_i1e"}
    | {"cholesky", "pd_logdet", "pd_form", "logabsdet"}
)
# The operand at whose zero each has a pole. A function can jump across a pole and stay
# finite, as `x / abs(x)` and `arctan(1 / x)` do.
_POLES = {"div": 1, "pow": 0, "integer_pow": 0, "digamma": 0, "polygamma": 1}
# Undefined below zero, so the pole can be crossed only by an operand such as `abs(x)`.
_ONE_SIDED_POLES = frozenset({"log", "rsqrt"})
# Finite where their operands are, and far from overflow.
_POLYNOMIAL = frozenset(
    {"input", "add", "sub", "neg", "mul", "dot_general", "reduce_sum", "gather"}
    | {"broadcast_in_dim", "concatenate", "reshape", "slice", "squeeze", "transpose"}
)


def may_jump(graph: Graph, walls: Collection[Node] = ()) -> bool:
    """Whether any operation on the position is not known to be continuous.

    The guards in `walls` are allowed: the caller looks out for those.
    """
    finite: set[Node] = set()
    for node in graph.nodes:
        polynomial = node.op in _POLYNOMIAL and finite.issuperset(node.inputs)
        if polynomial or not node.uses_input:
            finite.add(node)
    needed = set(graph.outputs)
    for node in reversed(graph.nodes):
        if node not in needed or _checks_for_overflow(node, finite):
            continue
        if _reads_reals(node) and not _is_continuous(node):
            return True
        if node in walls:
            needed.add(node.inputs[1])
        elif _selects_finite_values(node, finite):
            needed.add(node.inputs[2])
        else:
            needed.update(node.inputs)
    return False


def _checks_for_overflow(node: Node, finite: Collection[Node]) -> bool:
    """Whether it is a test that only overflow or underflow could change."""
    if node.op in ("gt", "ge") and literal(node.inputs[1]) == 0:
        return is_positive(node.inputs[0])
    if node.op not in ("is_finite", "eq", "ne") or node.inputs[0] not in finite:
        return False
    first, last = node.inputs[0], node.inputs[-1]
    return first is last or literal(last) in (math.inf, -math.inf)


def _selects_finite_values(node: Node, finite: Collection[Node]) -> bool:
    """`where(isfinite(x), a, b)`, where b serves only for data that are not finite."""
    if node.op != "select_n" or node.inputs[0].op != "is_finite":
        return False
    return node.inputs[0].inputs[0] in finite


def _body_may_jump(graph: Graph) -> bool:
    return not all(map(_is_continuous, filter(_reads_reals, graph.nodes)))


def _reads_reals(node: Node) -> bool:
    return any(
        i.uses_input and i.aval is not None and jnp.issubdtype(i.dtype, jnp.inexact)
        for i in node.inputs
    )


def _is_continuous(node: Node) -> bool:
    # Whole numbers are steps, and so in effect are floats of 16 bits or fewer.
    if node.aval is not None and node.dtype not in (jnp.float32, jnp.float64):
        return False
    if node.op == "integer_pow" and node.params["y"] >= 0:
        return True
    if node.op == "pow" and value_range(node.inputs[1])[0] > 0:
        return True
    if node.op == "sign":
        return is_positive(node.inputs[0])
    if node.op in _POLES:
        operand = node.inputs[_POLES[node.op]]
        fixed = not operand.uses_input and node.op != "pow"
        return fixed or is_positive(operand)
    if node.op in _ONE_SIDED_POLES:
        (operand,) = node.inputs
        return is_positive(operand) or value_range(operand)[0] < 0
    if node.op in ("solve", "triangular_solve"):
        return not node.inputs[0].uses_input or node.inputs[0].op == "cholesky"
    return node.op in _CONTINUOUS and not any(map(_body_may_jump, node.graphs))
