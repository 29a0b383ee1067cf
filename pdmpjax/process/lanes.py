"""Control flow that stays cheap under `vmap`.

With a batched condition JAX copies a loop's whole state on every pass, and runs both
branches of every `cond`. These conditions are shared by all lanes of a batch instead.
"""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.extend.core import Primitive
from jax.interpreters import mlir

from pdmpjax.arrays import cond
from pdmpjax.program.graphs.compat import define_batching

_any_lane = Primitive("any_lane")
_any_lane.def_impl(lambda x: x)
_any_lane.def_abstract_eval(lambda x: x)
mlir.register_lowering(_any_lane, mlir.lower_fun(lambda x: x, multiple_results=False))


def _batched(operands: Sequence[Array], axes: Sequence[int]) -> tuple[Array, None]:
    return any_lane(jnp.any(operands[0], axis=axes[0])), None


define_batching(_any_lane, _batched)


def any_lane(condition: Array) -> Array:
    """The condition itself or, under `vmap`, whether it holds for any lane."""
    return _any_lane.bind(condition)


def select(condition: Array, if_true: Any, if_false: Any) -> Any:
    """`jnp.where` over two pytrees.

    A leaf that both share stays the same array, so work done on it is not repeated.
    """
    return jax.tree.map(
        lambda a, b: a if a is b else jnp.where(condition, a, b), if_true, if_false
    )


def only_if(condition: Array, compute: Callable[[], Any], otherwise: Any) -> Any:
    """`compute()` if the condition holds, with no work done if it holds in no lane."""
    chosen = lambda: select(condition, compute(), otherwise)  # noqa: E731
    return cond(jnp, any_lane(condition), chosen, otherwise)
