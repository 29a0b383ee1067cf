"""How far rounding can move a program's results, found by rounding at random.

This is Monte Carlo arithmetic: every inexact operation errs by about one unit in the
last place, in a direction that changes from trial to trial.
"""

import itertools
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from pdmpjax.program.graphs.graph import Node, run
from pdmpjax.program.graphs.program import Program

# They only move, pick or count entries. JAX's derivative of `max` relies on that.
_EXACT = frozenset(
    {"broadcast_in_dim", "concatenate", "copy", "pad", "reshape", "rev", "slice"}
    | {"squeeze", "stack", "tile", "transpose", "gather", "scatter", "dynamic_slice"}
    | {"dynamic_update_slice", "select_n", "stop_gradient", "neg", "abs", "max", "min"}
    | {"clamp", "reduce_max", "reduce_min", "cummax", "cummin", "sign", "floor", "ceil"}
    | {"round", "bitcast_convert_type", "scatter-max", "scatter-min"}
)
# Their error follows the sizes of their terms, which may cancel in the result.
_SUMS = frozenset({"reduce_sum", "cumsum", "dot_general", "scatter-add"})
# Always positive and finite, but for underflow and overflow.
_POSITIVE = frozenset({"exp", "exp2", "erfc", "logistic"})


def with_random_rounding(program: Program) -> Callable[[Array, Array, Array], Any]:
    """The function of `(x, seed, tamed)`, for a program of one argument.

    Where `tamed` is true, exponentials are also kept far from zero and infinity. The
    results then tell only whether an infinity or a NaN came from leaving that range.
    """

    def function(x: Array, seed: Array, tamed: Array) -> Any:
        numbers = itertools.count(1)

        def step(node: Node, operands: list[Any]) -> Any:
            out = run(node, program.consts, operands, step)
            if node.aval is None or node.op in _EXACT or not _is_float(node):
                return out
            if node.op in _POSITIVE:
                out = jnp.where(tamed, _tamed(out), out)
            if not node.uses_input:
                return out
            size = jnp.abs(out)
            if node.op in _SUMS:
                pairs = zip(node.inputs, operands, strict=True)
                sizes = (jnp.abs(x) if _is_float(i) else x for i, x in pairs)
                size = jnp.abs(node.apply(*sizes))
            # The second term stands for underflow, which takes all of a tiny result.
            limits = jnp.finfo(node.dtype)
            unit = size * limits.eps + 4 * limits.tiny
            error = unit * _noise(node, seed, next(numbers))
            return jnp.where(jnp.isfinite(error), out + error, out)

        return program.interpreted(step)(x)

    return function


def _is_float(node: Node) -> bool:
    return jnp.issubdtype(node.dtype, jnp.inexact)


def _tamed(x: Array) -> Array:
    if not jnp.issubdtype(x.dtype, jnp.floating):
        return x
    # An eighth root leaves room for the powers and products that may follow.
    reach = float(jnp.finfo(x.dtype).max) ** 0.125
    return jnp.clip(x, 1 / reach, reach)


def _noise(node: Node, seed: Array, number: int) -> Array:
    """A part that all entries share, as equal ones round alike, and one of each."""
    phase = seed.astype(jnp.float32) * (1 + number * 0.6180339887 % 1) * 97 + number
    places = lax.iota(jnp.float32, node.aval.size).reshape(node.shape) % 1009
    return (jnp.cos(phase) + jnp.cos(3 * phase + places**2)).astype(node.dtype)
