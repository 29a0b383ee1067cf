"""How a function becomes a primitive that JAX can transform and compile."""

from collections.abc import Callable, Sequence
from functools import lru_cache, partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.extend.core import Primitive
from jax.interpreters import ad, mlir

from pdmpjax.program.graphs import compat

Partials = Sequence[Callable[..., Array] | None]


def composite(
    name: str,
    value: Callable[..., Array],
    derivative: Partials | Callable[..., Array | None] | None,
    transpose: Callable[..., Any] | None = None,
) -> Callable[..., Array]:
    """Define a primitive that `value` computes, on operands of equal leading axes.

    `derivative[i](tangent, output, *operands)` is operand i's share of the output's
    tangent, and None stands for no share. Or else `derivative(tangents, output,
    *operands)` is the whole of it, with None for a tangent that is zero. The function
    must treat leading axes as a batch; only a parameter called `axes` may count them.
    """
    primitive = Primitive(name)
    compat.vouch_for(primitive)

    @lru_cache(maxsize=256)
    def result(specs: tuple, params: tuple) -> Any:
        out = jax.eval_shape(partial(value, **dict(params)), *specs)
        return jax.core.ShapedArray(out.shape, out.dtype)

    def abstract(*avals: Any, **params: Any) -> Any:
        specs = tuple(jax.ShapeDtypeStruct(a.shape, a.dtype) for a in avals)
        return result(specs, tuple(params.items()))

    def jvp(operands: Sequence[Array], tangents: Sequence[Any], **params: Any) -> tuple:
        output = primitive.bind(*operands, **params)
        given = [None if isinstance(t, ad.Zero) else t for t in tangents]
        if callable(derivative):
            tangent = derivative(given, output, *operands, **params)
        else:
            shares = [
                share(t, output, *operands, **params)
                for share, t in zip(derivative or (), given, strict=False)
                if share is not None and t is not None
            ]
            tangent = sum(shares[1:], shares[0]) if shares else None
        if tangent is None:
            return output, ad.Zero(jax.typeof(output).to_tangent_aval())
        return output, tangent

    def batched(operands: Sequence[Array], dims: Sequence[Any], **params: Any) -> tuple:
        pairs = list(zip(operands, dims, strict=True))
        size = next(x.shape[dim] for x, dim in pairs if dim is not None)
        leading = [
            lax.broadcast(x, (size,)) if dim is None else jnp.moveaxis(x, dim, 0)
            for x, dim in pairs
        ]
        if "axes" in params:
            params["axes"] = tuple(axis + 1 for axis in params["axes"])
        return primitive.bind(*leading, **params), 0

    primitive.def_impl(value)
    primitive.def_abstract_eval(abstract)
    ad.primitive_jvps[primitive] = jvp
    if transpose is not None:
        ad.primitive_transposes[primitive] = transpose
    compat.define_batching(primitive, batched)
    mlir.register_lowering(primitive, mlir.lower_fun(value, multiple_results=False))
    return primitive.bind


def merged_last(x: Array, axes: Sequence[int]) -> Array:
    """`x` with `axes` made into one, the last."""
    x = jnp.moveaxis(x, tuple(axes), tuple(range(-len(axes), 0)))
    return x.reshape(*x.shape[: x.ndim - len(axes)], -1)
