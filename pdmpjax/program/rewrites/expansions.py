"""Operations that are written in terms of others, and so need no rule."""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from pdmpjax.program.graphs.builder import Replacement
from pdmpjax.program.graphs.graph import Node
from pdmpjax.program.rewrites import composites
from pdmpjax.program.rewrites.composites.definition import merged_last
from pdmpjax.program.rewrites.registry import EXPANDED, expand, rewrite, unchanged

_LOG_TWO = math.log(2)

_ELEMENTWISE: dict[str, Callable[..., Array]] = {
    "acospi": lambda x: lax.acos(x) / math.pi,
    "asinpi": lambda x: lax.asin(x) / math.pi,
    "atan2pi": lambda y, x: lax.atan2(y, x) / math.pi,
    "atanpi": lambda x: lax.atan(x) / math.pi,
    "clamp": lambda low, x, high: jnp.minimum(jnp.maximum(x, low), high),
    "cospi": lambda x: lax.cos(math.pi * x),
    "exp2": lambda x: lax.exp(_LOG_TWO * x),
    "exp2m1": lambda x: composites.expm1(_LOG_TWO * x),
    "fma": lambda a, b, c: a * b + c,
    "fmuladd": lambda a, b, c: a * b + c,
    "log2": lambda x: lax.log(x) / _LOG_TWO,
    "log2p1": lambda x: lax.log1p(x) / _LOG_TWO,
    "one_minus_square": lambda x: (1 - x) * (1 + x),
    "sinpi": lambda x: lax.sin(math.pi * x),
    "tanpi": lambda x: lax.tan(math.pi * x),
}
for _op, _function in _ELEMENTWISE.items():
    expand(_op, lambda *xs, f=_function, **_: f(*xs))


def _polynomial(x: Array, *coefficients: Array, **_: Any) -> Array:
    value = coefficients[-1]
    for coefficient in reversed(coefficients[:-1]):
        value = value * x + coefficient
    return value


def _product(x: Array, axes: tuple[int, ...], **_: Any) -> Array:
    if x.size == 0:
        return jnp.ones((), x.dtype)
    x = merged_last(x, axes)
    while (size := x.shape[-1]) > 1:
        half = size // 2
        pairs = x[..., :half] * x[..., half : 2 * half]
        x = jnp.concatenate([pairs, x[..., -1:]], axis=-1) if size % 2 else pairs
    return x[..., 0]


def _cumulative(combine: Callable[[Array, Array], Array]) -> Callable[..., Array]:
    def accumulate(x: Array, axis: int, reverse: bool) -> Array:
        # By doubling: it takes the fewest operations, and those are what a pass costs.
        x = jnp.flip(x, axis) if reverse else x
        size, reach = x.shape[axis], 1
        while reach < size:
            done, rest = jnp.split(x, [reach], axis)
            earlier = lax.slice_in_dim(x, 0, size - reach, axis=axis)
            x = jnp.concatenate([done, combine(earlier, rest)], axis)
            reach *= 2
        return jnp.flip(x, axis) if reverse else x

    return accumulate


expand("polynomial", _polynomial)
expand("reduce_prod", _product)
expand("cumprod", _cumulative(lax.mul))
expand("cummax", _cumulative(lax.max))
expand("cummin", _cumulative(lax.min))
expand("cumlogsumexp", _cumulative(composites.logaddexp))

EXPANDED.add("scatter-mul")


@rewrite("scatter-mul")
def _multiply_at(node: Node) -> Replacement | None:
    params = node.params
    if not node.uses_input or not params["unique_indices"]:
        return None

    def multiplied(x: Array, indices: Array, factors: Array) -> Array:
        numbers, mode = params["dimension_numbers"], params["mode"]
        ones = jnp.ones_like(x)
        return x * lax.scatter(
            ones, indices, factors, numbers, unique_indices=True, mode=mode
        )

    return Replacement(multiplied, *node.inputs)


_NO_EFFECT = (
    "copy",
    "device_put",
    "name",
    "optimization_barrier",
    "sharding_constraint",
    "stage",
)
EXPANDED.update(_NO_EFFECT)


@rewrite(*_NO_EFFECT)
def _no_effect(node: Node) -> Replacement:
    return unchanged(*node.inputs)


EXPANDED.add("custom_lin")


@rewrite("custom_lin")
def _forward_custom_vjp(node: Node) -> Replacement | None:
    """The slope of a `custom_vjp` function, by transposing its backward rule."""
    count = node.params["num_res"]

    def forward(*operands: Array) -> Any:
        residuals, tangents = operands[:count], operands[count:]

        def opaque(*xs: Array) -> Any:
            return node.apply(*residuals, *xs)

        backward = jax.linear_transpose(opaque, *tangents)
        outputs = jax.eval_shape(opaque, *tangents)
        return jax.linear_transpose(backward, outputs)(tangents)

    specs = [jax.ShapeDtypeStruct(n.shape, n.dtype) for n in node.inputs]
    try:
        jax.eval_shape(forward, *specs)
    except Exception:  # noqa: BLE001
        # A rule that is not linear to JAX fails in many ways. The node is then refused.
        return None
    return Replacement(forward, *node.inputs)
