"""Powers in the form that is cheapest to enclose."""

import math

import jax.numpy as jnp
from jax import Array, lax

from pdmpjax.program.graphs.builder import Replacement
from pdmpjax.program.graphs.graph import Node
from pdmpjax.program.rewrites import composites
from pdmpjax.program.rewrites.guards import value_range
from pdmpjax.program.rewrites.registry import (
    is_real,
    literal,
    rewrite,
    unbroadcast,
    unchanged,
)

_LARGEST_UNROLLED = 16


@rewrite("mul", "integer_pow")
def _square(node: Node) -> Replacement | None:
    base = node.inputs[0]
    squares = node.inputs[1] is base if node.op == "mul" else node.params["y"] == 2
    return Replacement(lax.square, base) if squares and is_real(base) else None


@rewrite("square", "sqrt", "rsqrt", "integer_pow")
def _power_of_exponential(node: Node) -> Replacement | None:
    (inner,) = node.inputs
    if inner.op != "exp" or not is_real(node):
        return None
    exponent = {"square": 2, "sqrt": 0.5, "rsqrt": -0.5}.get(node.op) or node.params[
        "y"
    ]
    if exponent == 0:
        return None
    return Replacement(lambda x: lax.exp(exponent * x), *inner.inputs)


@rewrite("sqrt")
def _root_of_square(node: Node) -> Replacement | None:
    (inner,) = node.inputs
    squared = inner.op == "square" and is_real(node)
    return Replacement(lax.abs, *inner.inputs) if squared else None


@rewrite("square")
def _square_of_size(node: Node) -> Replacement | None:
    (inner,) = node.inputs
    signless = inner.op == "abs" and is_real(inner.inputs[0])
    return Replacement(lax.square, *inner.inputs) if signless else None


@rewrite("square")
def _square_of_root(node: Node) -> Replacement | None:
    """A variance, from the scale that was made of it."""
    (inner,) = node.inputs
    if not (inner.uses_input and is_real(node) and _holds_root(inner)):
        return None
    if inner.op != "sqrt":
        return Replacement(lambda *xs: inner.apply(*map(lax.square, xs)), *inner.inputs)
    if value_range(inner.inputs[0])[0] >= 0:
        return unchanged(*inner.inputs)
    return Replacement(lambda x: jnp.where(x >= 0, x, jnp.nan), *inner.inputs)


def _holds_root(node: Node) -> bool:
    moves = node.op in ("slice", "concatenate", "reshape", "squeeze")
    return node.op == "sqrt" or (moves and any(map(_holds_root, node.inputs)))


@rewrite("pow")
def _power(node: Node) -> Replacement | None:
    if node.primitive is not lax.pow_p or not node.uses_input or not is_real(node):
        return None
    base, exponent = node.inputs
    number = literal(exponent)
    if number is not None and abs(number) <= _LARGEST_UNROLLED and number % 1 == 0:
        return Replacement(lambda x: lax.integer_pow(x, int(number)), base)
    if number == 0.5:
        return Replacement(lax.sqrt, base)

    def by_logarithm(x: Array, y: Array) -> Array:
        return jnp.exp(y.astype(x.dtype) * jnp.log(x))

    def whole(x: Array, y: Array) -> Array:
        return composites.power(*jnp.broadcast_arrays(x, y.astype(x.dtype)))

    # Data may be exactly zero, where the logarithm would spoil the derivative.
    moving = base.uses_input and unbroadcast(base).op in ("exp", "logistic")
    positive = moving or 0 < (literal(base) or 0) < math.inf
    return Replacement(by_logarithm if positive else whole, base, exponent)
