"""Exact ranges for quantities of which only limits are known, as over a box.

An expansion about the middle of a wide range is far looser than its two ends are.
"""

from functools import reduce
from typing import Any

import jax.numpy as jnp
from jax import Array

from pdmpjax.enclosure.values import Taylor, between, varies
from pdmpjax.program import Node

_MONOTONE = frozenset(
    {"exp", "expm1", "log", "log1p", "sqrt", "rsqrt", "logistic", "softplus", "tanh"}
    | {"erf", "erfc", "ndtr", "log_ndtr", "atan", "logistic_complement"}
)


def _is_box(value: Any) -> bool:
    return isinstance(value, Taylor) and all(term is None for term in value[1:4])


def _ends(value: Any) -> tuple[Array, ...]:
    if not varies(value) or value.slack is None:
        return (value.c0 if varies(value) else value,)
    return value.c0 - value.slack, value.c0 + value.slack


def over_boxes(node: Node, operands: list[Any]) -> Taylor | None:
    """The node's range, if its operands are boxes whose corners settle it."""
    moving = [x for x in operands if varies(x)]
    if not all(map(_is_box, moving)):
        return None
    is_power = node.op in ("square", "integer_pow")
    if node.op in _MONOTONE or is_power:
        corners = [node.apply(end) for end in _ends(operands[0])]
    elif (node.op == "mul" and len(moving) == 2) or (
        node.op == "div" and varies(operands[1])
    ):
        corners = [
            node.apply(a, b) for a in _ends(operands[0]) for b in _ends(operands[1])
        ]
    else:
        return None
    if is_power or node.op == "div":
        # At zero a power turns, and a quotient or a negative power has a pole.
        ends = _ends(operands[-1])
        inner = jnp.clip(0, ends[0], ends[-1])
        pole = node.op == "div" or node.params.get("y", 2) < 0
        corners.append(
            jnp.where(inner == 0, jnp.nan, corners[0]) if pole else node.apply(inner)
        )
    return between(reduce(jnp.minimum, corners), reduce(jnp.maximum, corners))
