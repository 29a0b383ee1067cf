"""logsumexp, softmax and log_softmax, without the maximum that JAX shifts them by."""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from pdmpjax.program.graphs.builder import Replacement
from pdmpjax.program.graphs.graph import Node
from pdmpjax.program.rewrites import composites
from pdmpjax.program.rewrites.composites.definition import merged_last
from pdmpjax.program.rewrites.registry import REWRITES, either_way, literal, rewrite

REWRITES.inlined.update({"_logsumexp_impl", "_softmax"})


class _Spread(NamedTuple):
    """`core`, broadcast so that its axis i becomes axis `axes[i]`."""

    core: Node
    axes: tuple[int, ...]


def _spread(node: Node) -> _Spread:
    if node.op != "broadcast_in_dim":
        return _Spread(node, tuple(range(len(node.shape))))
    core, axes = _spread(node.inputs[0])
    return _Spread(core, tuple(node.params["broadcast_dimensions"][i] for i in axes))


def _maximum(node: Node) -> _Spread | None:
    """The `reduce_max` under JAX's guards against an infinite shift."""
    core, axes = _spread(node)
    if core.op == "reduce_max":
        return _Spread(core, axes)
    if core.op == "stop_gradient":
        inner = _maximum(core.inputs[0])
    elif core.op == "max" and literal(core.inputs[0]) == -math.inf:
        inner = _maximum(core.inputs[1])
    elif core.op == "select_n" and core.inputs[0].op == "is_finite":
        guarded = core.inputs[0].inputs[0] is core.inputs[2]
        inner = _maximum(core.inputs[2]) if guarded else None
    else:
        return None
    return inner and _Spread(inner.core, tuple(axes[i] for i in inner.axes))


def _kept_axes(reduction: Node) -> tuple[int, ...]:
    rank = len(reduction.inputs[0].shape)
    return tuple(i for i in range(rank) if i not in reduction.params["axes"])


def _logsumexp(x: Array, axes: tuple[int, ...]) -> Array:
    return composites.logsumexp(merged_last(x, axes))


def _log_softmax_over(x: Array, axes: tuple[int, ...]) -> Array:
    last = tuple(range(-len(axes), 0))
    shape = jnp.moveaxis(x, axes, last).shape
    normalised = composites.log_softmax(merged_last(x, axes))
    return jnp.moveaxis(normalised.reshape(shape), last, axes)


def _exponent_of_sum(node: Node) -> Node | None:
    """The z of `sum(exp(z))`."""
    if node.op == "reduce_sum" and node.inputs[0].op == "exp" and node.params["axes"]:
        return node.inputs[0].inputs[0]
    return None


def _logarithm_of_sum(node: Node) -> _Spread | None:
    """The sum in `log(sum(exp(z)))`."""
    logarithm, outer = _spread(node)
    if logarithm.op != "log":
        return None
    inner = logarithm.inputs[0]
    total, axes = _spread(inner.inputs[0] if inner.op == "abs" else inner)
    if _exponent_of_sum(total) is None:
        return None
    return _Spread(total, tuple(outer[i] for i in axes))


def _shift(total: Node) -> tuple[Node, Node] | None:
    """The x and its maximum in `sum(exp(x - max(x)))`, both over the same axes."""
    z = _exponent_of_sum(total)
    found = _maximum(z.inputs[1]) if z is not None and z.op == "sub" else None
    if z is None or found is None or found.core.inputs[0] is not z.inputs[0]:
        return None
    aligned = found.axes == _kept_axes(total) == _kept_axes(found.core)
    return (z.inputs[0], found.core) if aligned else None


@rewrite("add")
def _shifted_logsumexp(node: Node) -> Replacement | None:
    for logarithm, offset in either_way(node):
        found = _logarithm_of_sum(logarithm)
        shift = found and _shift(found.core)
        if found and shift and _maximum(offset) == (shift[1], found.axes):
            return _spread_logsumexp(shift[0], found, node.shape)
    return None


def _spread_logsumexp(x: Node, total: _Spread, shape: tuple[int, ...]) -> Replacement:
    axes = total.core.params["axes"]
    return Replacement(
        lambda x: lax.broadcast_in_dim(_logsumexp(x, axes), shape, total.axes), x
    )


@rewrite("log")
def _unshifted_logsumexp(node: Node) -> Replacement | None:
    found = _logarithm_of_sum(node)
    z = found and _exponent_of_sum(found.core)
    if found is None or z is None or _shift(found.core):
        return None
    return _spread_logsumexp(z, found, node.shape)


@rewrite("sub")
def _log_softmax(node: Node) -> Replacement | None:
    return _normalised(node.inputs[0], _logarithm_of_sum(node.inputs[1]), lambda y: y)


@rewrite("div")
def _softmax(node: Node) -> Replacement | None:
    top, bottom = node.inputs
    if top.op != "exp":
        return None
    return _normalised(top.inputs[0], _spread(bottom), lax.exp)


def _normalised(
    z: Node, total: _Spread | None, finish: Callable[[Array], Array]
) -> Replacement | None:
    """`finish(z - logsumexp(z))`, if `total` is the sum of `exp(z)` in its place."""
    if total is None or _exponent_of_sum(total.core) is not z:
        return None
    if total.axes != _kept_axes(total.core):
        return None
    axes, shift = total.core.params["axes"], _shift(total.core)
    return Replacement(
        lambda x: finish(_log_softmax_over(x, axes)), shift[0] if shift else z
    )


@rewrite("sub")
def _less_logsumexp(node: Node) -> Replacement | None:
    x, (total, axes) = node.inputs[0], _spread(node.inputs[1])
    if total.op != "logsumexp" or total.inputs[0] is not x or x.shape != node.shape:
        return None
    aligned = axes == tuple(range(len(total.shape)))
    return Replacement(composites.log_softmax, x) if aligned else None


@rewrite("reduce_sum")
def _weighted_mean(node: Node) -> Replacement | None:
    (terms,) = node.inputs
    if terms.op != "mul" or tuple(node.params["axes"]) != (len(node.shape),):
        return None
    for weights, x in either_way(terms):
        softmax = weights.op == "exp" and weights.inputs[0].op == "log_softmax"
        if softmax and weights.shape == x.shape and x.uses_input:
            return Replacement(composites.weighted_mean, weights, x)
    return None
