"""The values that a PyTensor variable can take, in exact arithmetic.

PyMC guards each density with comparisons such as `sigmoid(x) <= 1`. Most can never
fail, and dropping those saves their work and leaves a smooth graph.
"""

import math
from collections.abc import Sequence
from functools import reduce
from typing import Any, NamedTuple

import numpy as np
from pytensor.graph.basic import Constant
from pytensor.tensor.elemwise import Elemwise


class Range(NamedTuple):
    """From `low` to `high`. If `is_open`, neither end is ever reached."""

    low: float
    high: float
    is_open: bool = False

    @property
    def is_finite(self) -> bool:
        return self.is_open or (math.isfinite(self.low) and math.isfinite(self.high))

    def is_below(self, other: "Range") -> bool:
        touches = self.high == other.low and (self.is_open or other.is_open)
        return self.high < other.low or touches


_ANY, _FINITE = Range(-math.inf, math.inf), Range(-math.inf, math.inf, True)
_ZERO = Range(0.0, 0.0)
# Functions of a finite number that never reach these limits.
_LIMITS = {
    "Exp": (0.0, math.inf),
    "Softplus": (0.0, math.inf),
    "Sigmoid": (0.0, 1.0),
    "Tanh": (-1.0, 1.0),
}
# Operations that only pick and arrange the entries of their first input.
_REARRANGEMENTS = {
    *("DimShuffle", "Reshape", "SpecifyShape", "Alloc"),
    *("Subtensor", "AdvancedSubtensor", "AdvancedSubtensor1"),
}


def ranges(nodes: list[Any]) -> dict[Any, Range]:
    """The range of each variable of these nodes, which come in topological order."""
    found: dict[Any, Range] = {}
    for node in nodes:
        for variable in node.inputs:
            if variable.owner is None and variable not in found:
                found[variable] = _of_leaf(variable)
        # Integers wrap around, and a cast may round, so nothing is claimed of them.
        inputs = [found[variable] for variable in node.inputs]
        result = (
            _of_operation(name_of(node), inputs) if is_real(node.outputs[0]) else _ANY
        )
        found.update(dict.fromkeys(node.outputs, result))
    return found


def name_of(node: Any) -> str:
    """The class of a node's operation, or of the scalar one that it maps."""
    op = node.op.scalar_op if isinstance(node.op, Elemwise) else node.op
    own = type(op).__module__.startswith("pytensor.")
    return type(op).__name__ if own else ""


def is_real(variable: Any) -> bool:
    return getattr(variable, "dtype", "").startswith("float")


def reached(nodes: list[Any], sources: Sequence[Any], stops: Any = ()) -> set[Any]:
    """The sources and all that depends on them, but not by way of the `stops`."""
    found = set(sources)
    for node in nodes:
        if not found.isdisjoint(node.inputs) and not isinstance(node.op, stops):
            found.update(node.outputs)
    return found


def settled(comparison: str, a: Range, b: Range) -> bool | None:
    """The outcome of a comparison, if the ranges decide it."""
    if comparison in ("GT", "GE"):
        return settled({"GT": "LT", "GE": "LE"}[comparison], b, a)
    if comparison == "LT":
        return True if a.is_below(b) else False if b.high <= a.low else None
    if comparison == "LE":
        return True if a.high <= b.low else False if b.is_below(a) else None
    return comparison == "NEQ" if a.is_below(b) or b.is_below(a) else None


def _of_leaf(variable: Any) -> Range:
    if not isinstance(variable, Constant):
        return _FINITE if getattr(variable.tag, "is_finite", True) else _ANY
    data = variable.data
    if not isinstance(data, np.ndarray | np.generic) or data.dtype.kind not in "biuf":
        return _ANY
    if not data.size or np.isnan(data).any():
        return _ANY
    return Range(float(data.min()), float(data.max()))


def _of_operation(name: str, inputs: list[Range]) -> Range:
    if name in _REARRANGEMENTS:
        return inputs[0]
    if not inputs or not all(x.is_finite for x in inputs):
        return Range(*_LIMITS[name]) if name in _LIMITS else _ANY
    first = inputs[0]
    if name in _LIMITS:
        return Range(*_LIMITS[name], True)
    if name == "Neg":
        return _negated(first)
    if name == "Add":
        return reduce(_sum, inputs)
    if name == "Sub":
        return _sum(first, _negated(inputs[1]))
    if name == "Mul":
        return reduce(_product, inputs)
    if name == "Softmax":
        return Range(0.0, 1.0)
    positive = [_ZERO.is_below(x) for x in inputs]
    if name in ("Sqr", "Sqrt", "Abs", "Reciprocal", "TrueDiv", "Pow") and all(positive):
        return Range(0.0, math.inf, True)
    if name in ("Dot", "Sum", "Sqr", "Abs", "CumOp"):
        return _FINITE
    if name in ("Log", "TrueDiv") and positive[-1]:
        return _FINITE
    return _ANY


def _negated(a: Range) -> Range:
    return Range(-a.high, -a.low, a.is_open)


def _sum(a: Range, b: Range) -> Range:
    return Range(a.low + b.low, a.high + b.high, a.is_open or b.is_open)


def _product(a: Range, b: Range) -> Range:
    signs = [_ZERO.is_below(x) - x.is_below(_ZERO) for x in (a, b)]
    if 0 in signs:
        return _FINITE
    high = max(-a.low, a.high) * max(-b.low, b.high)
    size = Range(0.0, high if a.is_open or b.is_open else math.inf, True)
    return size if signs[0] == signs[1] else _negated(size)
