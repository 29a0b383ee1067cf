"""Side effects, which a graph of values cannot hold: kept whole, dropped or refused."""

from collections.abc import Iterable
from typing import Any

import jax

from pdmpjax.program.graphs import compat

# They only report, so the function's value is the same without them.
_REPORTS = frozenset({"debug_callback", "debug_print", "debug_effect"})
# They may return something else each time, so the function would not be a density.
_IMPURE = frozenset({"io_callback", "rng_uniform", "infeed"})


def _is_ref(variable: Any) -> bool:
    return isinstance(variable.aval, jax.ref.AbstractRef)


def makes_ref(equation: Any) -> bool:
    """Whether the equation creates a `Ref`, whose reads and writes keep an order.

    A scan counts if its body does, as JAX cannot differentiate that body as a call.
    """
    bodies = compat.bodies(equation) if equation.primitive.name == "scan" else ()
    inner = (eqn for body in bodies for eqn in compat.equations(body))
    return any(_is_ref(var) for eqn in (equation, *inner) for var in eqn.outvars)


def require_no_outer_refs(jaxpr: Any) -> None:
    """Refuse a jaxpr that uses a `Ref` which it did not create."""
    if any(map(_is_ref, (*jaxpr.constvars, *jaxpr.invars))):
        raise TypeError(
            "The function uses a Ref (jax.new_ref) that was created outside it, so its "
            "value can change from one call to the next. Create the Ref inside the "
            "function, or read it once with `ref[...]` and use that array."
        )


def require_pure(equations: Iterable[Any]) -> None:
    """Refuse an operation whose result is not known to depend on its operands alone."""
    for eqn in equations:
        op = eqn.primitive.name
        if op in _REPORTS or (op == "io_callback" and not eqn.outvars):
            continue
        # A call or a loop has the effects of its body, whose equations are judged too.
        own = eqn.effects and not compat.bodies(eqn)
        on_refs = any(map(_is_ref, (*eqn.invars, *eqn.outvars)))
        if op in _IMPURE or (own and not on_refs and eqn.outvars):
            raise TypeError(
                f"`{op}` at {compat.user_line(eqn.source_info.traceback)} has a side "
                "effect, so the function may return another value each time. Compute "
                "that value beforehand and pass it as data, or use jax.pure_callback "
                "if it depends only on its arguments."
            )
