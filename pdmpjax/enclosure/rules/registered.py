"""`register_rule`: proven bounds through a function that cannot be looked into."""

import contextlib
from collections.abc import Callable, Sequence
from dataclasses import InitVar, dataclass
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from pdmpjax.enclosure.arithmetic import compose
from pdmpjax.enclosure.registry import Context, rule
from pdmpjax.enclosure.values import Taylor, as_taylor
from pdmpjax.program.graphs.graph import frozen
from pdmpjax.program.rewrites.composites import composite

Elementwise = Callable[[Array], Array]
Limits = Callable[[int, Array, Array], tuple[ArrayLike, ArrayLike]]


@dataclass(frozen=True, eq=False)
class _Registration:
    """A function and the derivatives that came with it, as of one call.

    Two are equal only if they also traced alike. So no cache serves compiled code after
    a value that the function reads has changed.
    """

    given: tuple[Elementwise, ...]
    limits: Limits
    at: InitVar[jax.ShapeDtypeStruct]

    def __post_init__(self, at: jax.ShapeDtypeStruct) -> None:
        traces = [jax.make_jaxpr(partial(self.derivative, 0))(at)]
        # A missing derivative is reported if and when it is needed.
        with contextlib.suppress(ValueError):
            for order in range(1, max(3, len(self.given))):
                traces.append(jax.make_jaxpr(partial(self.derivative, order))(at))
        functions = tuple(map(id, (*self.given, self.limits)))
        object.__setattr__(self, "_key", (functions, frozen(traces, with_rules=False)))

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Registration) and vars(self) == vars(other)

    def __hash__(self) -> int:
        return hash(vars(self)["_key"])

    def derivative(self, order: int, x: Array) -> Array:
        if order < len(self.given):
            out = jnp.asarray(self.given[order](x))
            if out.shape != x.shape:
                raise ValueError(
                    "register_rule is for functions that act on each entry, "
                    f"but shape {x.shape} went in and {out.shape} came out. Wrap a "
                    "function of one number in jnp.vectorize."
                )
            return out.astype(x.dtype)

        def previous(x: Array) -> Array:
            return self.derivative(order - 1, x)

        jax.eval_shape(previous, x)  # Its own faults keep their own messages.
        try:
            return jax.jvp(previous, (x,), (jnp.ones_like(x),))[1]
        except (TypeError, ValueError, NotImplementedError) as error:
            raise ValueError(
                f"JAX cannot take derivative {order} of a function given to "
                f"register_rule. Pass the first {order} as `derivatives`."
            ) from error


_registered: Callable[..., Array] = composite(
    "registered",
    lambda x, of, order: of.derivative(order, x),
    [lambda dx, out, x, of, order: _registered(x, of=of, order=order + 1) * dx],
)


def register_rule(
    function: Elementwise, limits: Limits, *, derivatives: Sequence[Elementwise] = ()
) -> Callable[[ArrayLike], Array]:
    """Give an elementwise function a rule. Use the result in its place in the density.

    `limits(order, low, high)` returns numbers or arrays `(least, most)` between which
    the derivative of that order stays on `[low, high]`, or NaN where nothing is known.
    Samplers ask for orders 2 and 3. They take the limits on trust.

    JAX finds the first two derivatives in forward mode. Where it cannot, as through a
    callback, pass them in order as `derivatives`.

    >>> sine = register_rule(jnp.sin, lambda order, low, high: (-1.0, 1.0))
    >>> float(jax.grad(sine)(0.0))
    1.0
    """
    if callable(derivatives):
        raise TypeError("derivatives must be a sequence, such as (first, second).")
    if not all(map(callable, (function, limits, *derivatives))):
        raise TypeError("function, limits and each of derivatives must be functions.")
    given = (function, *derivatives)

    def with_rule(x: ArrayLike) -> Array:
        x = jnp.asarray(x)
        x = x.astype(jnp.result_type(x, 1.0))
        at = jax.ShapeDtypeStruct(x.shape, x.dtype)
        return _registered(x, of=_Registration(given, limits, at), order=0)

    return with_rule


@rule("registered")
def _enclose_registered(context: Context, x: Any) -> Taylor:
    u = as_taylor(x, context.horizon)
    of, order = context.node.params["of"], context.node.params["order"]

    def curvature(down: Array, up: Array) -> tuple[Array, Array]:
        limits = of.limits(order + 2, u.c0 + down, u.c0 + up)
        if not isinstance(limits, tuple | list) or len(limits) != 2:
            raise TypeError(
                "The limits given to register_rule must return a pair (least, most), "
                f"but for order {order + 2} they returned {type(limits).__name__}."
            )
        least, most = (jnp.asarray(end, u.c0.dtype) for end in limits)
        # Limits in the wrong order prove nothing, nor do any on an unknown interval.
        valid = (least <= most) & (down <= up)
        return jnp.where(valid, least / 2, jnp.nan), jnp.where(valid, most / 2, jnp.nan)

    value, slope = (_registered(u.c0, of=of, order=order + k) for k in range(2))
    return compose(u, context.horizon, value, slope, curvature)
