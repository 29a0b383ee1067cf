"""Logarithms that undo exponentials, and softplus in its many spellings."""

import math

import jax.numpy as jnp
from jax import Array, lax

from pdmpjax.program.graphs.builder import Replacement
from pdmpjax.program.graphs.graph import Node
from pdmpjax.program.rewrites import composites
from pdmpjax.program.rewrites.registry import (
    either_way,
    literal,
    rewrite,
    unbroadcast,
    unchanged,
)


@rewrite("logaddexp")
def _softplus(node: Node) -> Replacement | None:
    for x, other in either_way(node):
        if literal(other) == 0:
            return Replacement(composites.softplus, x)
    return None


@rewrite("log")
def _logarithm(node: Node) -> Replacement | None:
    (inner,) = node.inputs
    if inner.op == "exp":
        return unchanged(inner.inputs[0])
    if inner.op == "logistic":
        return Replacement(lambda x: -composites.softplus(-x), *inner.inputs)
    if inner.op == "ndtr":
        return Replacement(composites.log_ndtr, *inner.inputs)
    if inner.op == "sub" and literal(inner.inputs[0]) == 1:
        return Replacement(lambda x: lax.log1p(-x), inner.inputs[1])
    if (exponent := _one_plus_exp(inner)) is not None:
        return Replacement(composites.softplus, exponent)
    for factor, other in either_way(inner) if inner.op == "mul" else ():
        if factor.op == "exp" and (literal(other) or 0) > 0:
            return Replacement(lambda x, c: x + lax.log(c), *factor.inputs, other)
    return None


@rewrite("log1p")
def _logarithm_of_one_plus(node: Node) -> Replacement | None:
    (inner,) = node.inputs
    if inner.op == "exp":
        return Replacement(composites.softplus, *inner.inputs)
    if inner.op == "neg" and inner.inputs[0].op == "logistic":
        return Replacement(lambda x: -composites.softplus(x), *inner.inputs[0].inputs)
    if inner.op == "neg" and inner.inputs[0].op == "ndtr":
        return Replacement(lambda x: composites.log_ndtr(-x), *inner.inputs[0].inputs)
    return None


@rewrite("add")
def _stable_softplus(node: Node) -> Replacement | None:
    """`n max(x, 0) + n log1p(exp(-|x|))`, where the two kinks cancel."""
    for ramp, rest in either_way(node):
        if (x := _softplus_argument(ramp, rest)) is not None:
            return Replacement(composites.softplus, x)
        if ramp.op != "mul" or rest.op != "weighted_log":
            continue
        count, logarithm, _ = rest.inputs
        for factor, other in either_way(ramp):
            x = _softplus_argument(other, logarithm)
            if x is not None and _same_vector(factor, count):
                return Replacement(lambda n, x: n * composites.softplus(x), factor, x)
    return None


def _softplus_argument(ramp: Node, rest: Node) -> Node | None:
    """The x for which `ramp` is `max(x, 0)` and `rest` is `softplus(-|x|)`."""
    if ramp.op != "max":
        return None
    for op in ("softplus", "neg", "abs"):
        if rest.op != op:
            return None
        (rest,) = rest.inputs
    matches = any(x is rest and literal(zero) == 0 for x, zero in either_way(ramp))
    return rest if matches else None


@rewrite("add")
def _both_outcomes(node: Node) -> Replacement | None:
    """`k log σ(z) + m log σ(-z)`, whose derivative needs only one logistic function."""
    for yes, no in either_way(node):
        first, second = _counted_log_logistic(yes), _counted_log_logistic(no)
        if first and second and _is_negation(first[1], second[1]):

            def joined(a: Array, b: Array, k: Array, m: Array, z: Array) -> Array:
                # Written as a difference, so that this rewrite does not match it again.
                return composites.log_outcomes(*jnp.broadcast_arrays(a - -b, k, m, z))

            return Replacement(joined, yes, no, first[0], *second)
    return None


def _counted_log_logistic(node: Node) -> tuple[Node, Node] | None:
    """The data k and the x of `k log σ(-x)`."""
    orders = either_way(node) if node.op == "mul" else ()
    for count, log in [node.inputs[:2]] if node.op == "weighted_log" else orders:
        if not count.uses_input and (x := _of_log_logistic(log)) is not None:
            return count, x
    return None


def _of_log_logistic(node: Node) -> Node | None:
    """The x of `log σ(-x)`."""
    found = node.op == "neg" and node.inputs[0].op == "softplus"
    return node.inputs[0].inputs[0] if found else None


def _is_negation(a: Node, b: Node) -> bool:
    return a.op == "neg" and a.inputs[0] is b


@rewrite("select_n")
def _either_outcome(node: Node) -> Replacement | None:
    """A choice by data between `log σ(x)` and `log σ(y)`, made before the logarithm."""
    which, *cases = node.inputs
    arguments = [x for case in cases if (x := _of_log_logistic(case)) is not None]
    if which.uses_input or len(arguments) < len(cases):
        return None
    return Replacement(
        lambda *xs: -composites.softplus(lax.select_n(*xs)), which, *arguments
    )


def _same_vector(a: Node, b: Node) -> bool:
    same_number = literal(a) is not None and literal(a) == literal(b)
    scalar = unbroadcast(a).shape == () and unbroadcast(a) is unbroadcast(b)
    return a is b or same_number or scalar


@rewrite("max", "min")
def _clipped_probability(node: Node) -> Replacement | None:
    """Clip the logit in place of the probability, whose logarithm then simplifies."""
    for p, limit in either_way(node):
        level = literal(limit)
        if p.op == "logistic" and level is not None and 0 < level < 1:
            logit = math.log(level) - math.log1p(-level)
            # Rounding must not take the smallest normal number down to zero.
            logit *= 1 - 2 * float(jnp.finfo(node.dtype).eps)
            clip = jnp.maximum if node.op == "max" else jnp.minimum
            return Replacement(
                lambda x, clip=clip, at=logit, p=p: p.apply(clip(x, at)), *p.inputs
            )
    return None


@rewrite("div")
def _quotient(node: Node) -> Replacement | None:
    top, bottom = node.inputs
    if bottom.op == "exp":
        return Replacement(lambda a, x: a * lax.exp(-x), top, *bottom.inputs)
    exponent = _one_plus_exp(bottom)
    if exponent is None:
        return None
    if top.op == "exp" and top.inputs[0] is exponent:
        return Replacement(composites.logistic, exponent)
    return Replacement(lambda a, x: a * composites.logistic(-x), top, exponent)


def _one_plus_exp(node: Node) -> Node | None:
    """The x of `1 + exp(x)`."""
    for one, other in either_way(node) if node.op == "add" else ():
        if literal(one) == 1 and other.op == "exp":
            return other.inputs[0]
    return None
