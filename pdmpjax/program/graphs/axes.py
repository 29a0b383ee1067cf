"""Which operations treat each place along an axis by itself, and how the axis moves."""

import math
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

from pdmpjax.program.graphs.graph import Node

ELEMENTWISE = frozenset(
    {"add", "add_any", "sub", "neg", "mul", "div", "rem", "square", "integer_pow"}
    | {"pow", "power_log", "sqrt", "rsqrt", "cbrt", "hypot", "abs", "sign", "signbit"}
    | {"max", "min", "clamp", "floor", "ceil", "round", "is_finite", "select_n"}
    | {"eq", "ne", "lt", "le", "gt", "ge", "and", "or", "not", "xor", "guard", "copy"}
    | {"convert_element_type", "stop_gradient", "anchor", "surrogate", "registered"}
    | {"exp", "exp2", "expm1", "log", "log1p", "logistic", "logistic_complement"}
    | {"softplus", "logaddexp", "log_outcomes", "outcomes_slope", "weighted_log"}
    | {"sin", "cos", "tan", "sinc", "asin", "acos", "atan", "atan2", "sinh", "cosh"}
    | {"tanh", "asinh", "acosh", "atanh", "erf", "erfc", "erfcx", "erf_inv", "ndtr"}
    | {"log_ndtr", "ndtri", "inverse_mills", "lgamma", "gammasgn", "digamma", "betaln"}
    | {"digamma_step", "polygamma", "igamma", "igammac", "bessel_i0e", "bessel_i1e"}
    | {"inline_lgamma", "inline_digamma", "regularized_incomplete_beta", "zeta"}
)


class Passage(NamedTuple):
    """How an axis of a node's output comes from its inputs.

    Attributes:
        axes: for each input that axis, or None if all places read the same values.
        sizes: the parameter that holds the axis's length, and at which entry.
    """

    axes: tuple[int | None, ...]
    sizes: tuple[str, int] | None = None

    def params(self, node: Node, length: int) -> Mapping[str, Any]:
        """The node's parameters, were the axis of this length."""
        if self.sizes is None:
            return node.params
        name, place = self.sizes
        old = tuple(node.params[name])
        return {**node.params, name: (*old[:place], length, *old[place + 1 :])}


def passage(node: Node, axis: int) -> Passage | None:
    """None unless each place along the axis is known to depend on that place alone."""
    rule = _elementwise if node.op in ELEMENTWISE else _RULES.get(node.op)
    return rule(node, axis) if rule else None


def has_rule(node: Node) -> bool:
    """Whether the operation is plain arithmetic or indexing, with no body or effect."""
    return node.op in ELEMENTWISE or node.op in _RULES


def _elementwise(node: Node, axis: int) -> Passage:
    length = node.shape[axis : axis + 1]
    along = (i.shape[axis : axis + 1] == length for i in node.inputs)
    return Passage(tuple(axis if flag else None for flag in along))


def _broadcast(node: Node, axis: int) -> Passage:
    places, (operand,) = list(node.params["broadcast_dimensions"]), node.inputs
    source = places.index(axis) if axis in places else None
    is_whole = source is not None and operand.shape[source] == node.shape[axis]
    return Passage((source if is_whole else None,), ("shape", axis))


def _iota(node: Node, axis: int) -> Passage | None:
    return None if node.params["dimension"] == axis else Passage((), ("shape", axis))


def _reshape(node: Node, axis: int) -> Passage | None:
    old, before = node.inputs[0].shape, math.prod(node.shape[:axis])
    for source, length in enumerate(old if node.params["dimensions"] is None else ()):
        if length == node.shape[axis] and math.prod(old[:source]) == before:
            return Passage((source,), ("new_sizes", axis))
    return None


def _without(name: str) -> Callable[[Node, int], Passage]:
    """The rule of an operation that removes the axes which a parameter names."""

    def rule(node: Node, axis: int) -> Passage:
        return Passage((_others(node.inputs[0], node.params[name])[axis],))

    return rule


def _across(name: str) -> Callable[[Node, int], Passage | None]:
    """The rule of one that mixes the places along the axis which a parameter names."""

    def rule(node: Node, axis: int) -> Passage | None:
        mixed = node.params[name]
        is_mixed = axis in mixed if isinstance(mixed, tuple) else axis == mixed
        return None if is_mixed else Passage((axis,) * len(node.inputs))

    return rule


def _over_last(node: Node, axis: int) -> Passage | None:
    is_last = axis == len(node.inputs[0].shape) - 1
    return None if is_last else _elementwise(node, axis)


def _stack(node: Node, axis: int) -> Passage | None:
    new = node.params["axis"]
    return None if axis == new else Passage((axis - (axis > new),) * len(node.inputs))


def _slice(node: Node, axis: int) -> Passage | None:
    is_whole = node.inputs[0].shape[axis] == node.shape[axis]
    return Passage((axis,), ("limit_indices", axis)) if is_whole else None


def _pad(node: Node, axis: int) -> Passage | None:
    return None if any(node.params["padding_config"][axis]) else Passage((axis, None))


def _dot(node: Node, axis: int) -> Passage:
    contracted, batch = node.params["dimension_numbers"]
    left, right = (
        _others(operand, (*contracted[side], *batch[side]))
        for side, operand in enumerate(node.inputs)
    )
    sources = [
        *zip(*batch, strict=True),
        *((i, None) for i in left),
        *((None, i) for i in right),
    ]
    return Passage(sources[axis])


def _gather(node: Node, axis: int) -> Passage | None:
    numbers, (operand, _) = node.params["dimension_numbers"], node.inputs
    if axis in numbers.offset_dims:
        dropped = *numbers.collapsed_slice_dims, *numbers.operand_batching_dims
        source = _others(operand, dropped)[numbers.offset_dims.index(axis)]
        is_whole = operand.shape[source] == node.shape[axis]
        if not is_whole or source in numbers.start_index_map:
            return None
        return Passage((source, None), ("slice_sizes", source))
    index = _others(node, numbers.offset_dims).index(axis)
    pairs = zip(
        numbers.start_indices_batching_dims, numbers.operand_batching_dims, strict=True
    )
    return Passage((dict(pairs).get(index), index))


def _others(node: Node, axes: Any) -> list[int]:
    return [axis for axis in range(len(node.shape)) if axis not in axes]


_REDUCTIONS = "sum", "prod", "max", "min", "and", "or"
_CUMULATIVE = "sum", "prod", "max", "min", "logsumexp"
_RULES: dict[str, Callable[[Node, int], Passage | None]] = {
    "broadcast_in_dim": _broadcast,
    "iota": _iota,
    "reshape": _reshape,
    "squeeze": _without("dimensions"),
    "transpose": lambda node, axis: Passage((node.params["permutation"][axis],)),
    "rev": _across("dimensions"),
    "concatenate": _across("dimension"),
    "stack": _stack,
    "slice": _slice,
    "pad": _pad,
    "dot_general": _dot,
    "gather": _gather,
    **dict.fromkeys(("logsumexp", "log_softmax", "weighted_mean"), _over_last),
    **dict.fromkeys(("argmax", "argmin"), _without("axes")),
    **{f"reduce_{name}": _without("axes") for name in _REDUCTIONS},
    **{f"cum{name}": _across("axis") for name in _CUMULATIVE},
}
