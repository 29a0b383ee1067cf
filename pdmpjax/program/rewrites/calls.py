"""Replace a call to one of JAX's own functions, which is known by its name.

The name survives `vmap` and differentiation, so it alone proves little. The call must
also do the operations that the function does, and its axes are followed through it.
"""

from collections import Counter
from collections.abc import Callable, Sequence
from functools import cache
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from pdmpjax.program.graphs import compat
from pdmpjax.program.graphs.builder import Replacement
from pdmpjax.program.graphs.graph import Node
from pdmpjax.program.rewrites.registry import REWRITES, is_real

_CALLS = compat.PLAIN_CALLS | compat.CUSTOM_DERIVATIVES
# What `vmap` and weak types add to a function.
_LAYOUT = frozenset({"broadcast_in_dim", "convert_element_type", "transpose"})

Axes = tuple[int, ...]


def replace_elementwise(
    names: str, original: Callable[..., Any], function: Callable[..., Any], arity: int
) -> None:
    """Use `function` for `original`, whose trace goes by one of `names`.

    `function` gets operands that have the shape and the type of the result.
    """

    @cache
    def expected(dtype: Any) -> Counter[str]:
        spec = jax.ShapeDtypeStruct((2,), dtype)
        return operations(jax.make_jaxpr(original)(*[spec] * arity))

    def replacement(operands: Sequence[Node], closed: Any) -> Replacement | None:
        jaxpr = compat.opened(closed)[0]
        # Tables of coefficients come first.
        tables = len(operands) - arity
        if tables < 0 or any(table.uses_input for table in operands[:tables]):
            return None
        if len(jaxpr.outvars) != 1:
            return None
        operands = operands[tables:]
        out = jaxpr.outvars[0].aval
        if out.dtype == jnp.bool_ and is_real(operands[0]):
            dtype = operands[0].dtype
        elif jnp.issubdtype(out.dtype, jnp.floating):
            dtype = out.dtype
        else:
            return None
        if operations(jaxpr) != expected(dtype):
            return None
        if arity == 1 and operands[0].shape == out.shape and not _transposes(jaxpr):
            return Replacement(lambda x: function(x.astype(dtype)), *operands)
        places = [output_axes(jaxpr, tables + i) for i in range(arity)]
        if None in places:
            return None

        def aligned(*xs: Array) -> Array:
            pairs = zip(xs, places, strict=True)
            return function(*(placed(x.astype(dtype), a, out.shape) for x, a in pairs))

        return Replacement(aligned, *operands)

    REWRITES.by_call.update(dict.fromkeys(names.split(), replacement))


def operations(closed: Any) -> Counter[str]:
    """How often each operation occurs, in nested calls too, leaving layout aside."""
    counts: Counter[str] = Counter()
    for eqn in compat.opened(closed)[0].eqns:
        if eqn.primitive.name in _CALLS:
            counts += operations(compat.callee(eqn.params))
        elif eqn.primitive.name not in _LAYOUT:
            counts[eqn.primitive.name] += 1
    return counts


def _transposes(jaxpr: Any) -> bool:
    return any(eqn.primitive.name == "transpose" for eqn in compat.equations(jaxpr))


def output_axes(jaxpr: Any, index: int) -> Any:
    """Where an elementwise call puts the axes of one operand, or None if not known."""
    return _follow(jaxpr, index, tuple(range(jaxpr.invars[index].aval.ndim)))[0]


def _follow(closed: Any, index: int, axes: Axes) -> list[Any]:
    """Where the `axes` of one operand end up in each output, or None if nowhere."""
    jaxpr = compat.opened(closed)[0]
    places = {id(jaxpr.invars[index]): axes}
    for eqn in jaxpr.eqns:
        op = eqn.primitive.name
        for i, var in enumerate(eqn.invars):
            if (known := places.get(id(var))) is None:
                continue
            if op in _CALLS:
                found = _follow(compat.callee(eqn.params), i, known)
            elif op == "broadcast_in_dim":
                found = [tuple(eqn.params["broadcast_dimensions"][a] for a in known)]
            elif op == "transpose":
                found = [tuple(eqn.params["permutation"].index(a) for a in known)]
            else:
                found = [
                    known if var.aval.ndim in (0, out.aval.ndim) else None
                    for out in eqn.outvars
                ]
            for out, place in zip(eqn.outvars, found, strict=True):
                if place is not None:
                    places[id(out)] = place
            if None not in found:
                break
    return [places.get(id(var)) for var in jaxpr.outvars]


def placed(x: Array, axes: Axes, shape: tuple[int, ...]) -> Array:
    """`x` in this shape, with its axis i as axis `axes[i]`."""
    order = sorted(range(x.ndim), key=axes.__getitem__)
    return lax.broadcast_in_dim(jnp.transpose(x, order), shape, sorted(axes))
