"""The gamma functions as arithmetic, which suits a CPU's event loop.

From JAX 0.12 on they are calls to a library. One of those, even on the data alone,
would keep the event loop from being one function.
"""

from collections.abc import Callable
from typing import Any

from jax import Array, lax
from jax.extend.core import Primitive
from jax.extend.mlir.dialects import chlo
from jax.interpreters import batching, mlir
from jax.scipy import special

from pdmpjax.program.graphs import compat
from pdmpjax.program.graphs.builder import Replacement
from pdmpjax.program.graphs.graph import Node
from pdmpjax.program.rewrites.composites.special import digamma_difference


def _expanded_by_xla(name: str) -> Callable[[Array], Array]:
    primitive = Primitive(f"inline_{name}")
    compat.vouch_for(primitive)
    primitive.def_impl(getattr(lax, name))
    primitive.def_abstract_eval(lambda x: x)
    batching.defvectorized(primitive)
    mlir.register_lowering(primitive, lambda _, x: [getattr(chlo, name)(x)])
    return primitive.bind


def _replaced_by(function: Callable[..., Any]) -> Callable[[Node], Replacement | None]:
    return lambda node: Replacement(function, *node.inputs)


INLINE_GAMMA = {
    "lgamma": [_replaced_by(_expanded_by_xla("lgamma"))],
    "digamma": [_replaced_by(_expanded_by_xla("digamma"))],
    # These hold some, which are replaced in turn.
    "betaln": [_replaced_by(special.betaln)],
    "digamma_step": [_replaced_by(digamma_difference)],
}
