"""An average over fixed draws, with the derivatives of the expectation.

Each draw carries a weight of one whose derivative is that of its density. The weighted
average then has the derivative `E[∂f] + Cov(f, ∂ log p)`.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero

from pdmpjax.arguments import is_traced
from pdmpjax.diagnostics.moving_jumps import has_moving_jump
from pdmpjax.program import REWRITES, trace
from pdmpjax.program.compiling.compiled import run_compiled
from pdmpjax.program.graphs import compat
from pdmpjax.program.graphs.graph import Node
from pdmpjax.program.rewrites.continuity import may_jump
from pdmpjax.program.rewrites.guards import is_positive
from pdmpjax.settings import usual_settings
from pdmpjax.targets.domain import Domain

_PARTIAL = "sqrt", "pow", "log", "log1p", "asin", "acos", "acosh", "atanh"
_MOVING_JUMP = (
    "{} has a jump or a wall that moves with the parameters, so the gradient would "
    "miss a term and be wrong. Put a steep sigmoid in place of the step, or sample a "
    "transformed position in which it stays put, such as x - t for a jump at t."
)


def weighted_average(
    f: Callable[[Array], Any],
    logdensity: Callable[[Array], Array],
    domain: Domain | None,
    points: Array,
    is_sound: Array,
) -> Any:
    """That of `f` over rows of flat draws. Unless `is_sound`, it is NaN throughout."""
    values, densities = jax.vmap(lambda x: (f(x), logdensity(x)))(points)
    # Multiplying by NaN spoils the gradient too.
    factor = jnp.where(is_sound, 1, jnp.nan)
    factor *= _without_moving_jump(partial(_scalar, f), points, False)

    def within_limits(x: Array) -> Array:
        is_inside = domain is None or jnp.all(domain.gaps(x) >= 0)
        return jnp.where(is_inside, logdensity(x), -jnp.inf)

    limited = logdensity if domain is None else within_limits
    factor *= _without_moving_jump(limited, points, True)
    weights = _weight(densities)
    weights /= jnp.sum(weights)

    def average(y: Array) -> Array:
        # Far from zero, the covariance would be a difference of two large sums.
        centre = lax.stop_gradient(jnp.mean(y, axis=0))
        centre = jnp.where(jnp.isfinite(centre), centre, 0)
        offset = jnp.tensordot(weights, y - centre, 1, precision="highest")
        return (centre + offset) * factor.astype(offset.dtype)

    return jax.tree.map(average, values)


def _scalar(f: Callable[[Array], Any], x: Array) -> Array:
    """A mixture of all that `f` returns, which jumps wherever any of it does."""
    rng, leaves = np.random.default_rng(0), jax.tree.leaves(f(x))
    parts = (jnp.sum(jnp.real(y) * rng.uniform(1, 2, jnp.shape(y))) for y in leaves)
    return sum(parts, jnp.zeros(())).astype(x.dtype)


def _may_end(node: Node) -> bool:
    """Whether the operation is undefined beyond some position, which makes a wall."""
    return node.op in _PARTIAL and node.uses_input and not is_positive(node.inputs[0])


def _without_moving_jump(
    function: Callable[[Array], Array], points: Array, is_density: bool
) -> Any:
    """One. To differentiate it is an error, or gives NaN, if a jump moves."""
    jaxpr, consts = compat.opened(jax.make_jaxpr(lambda x: function(x))(points[0]))
    if not is_traced(consts):
        return 1
    graph = trace(function, points[0], rewrites=REWRITES).graph
    if not (may_jump(graph) or (is_density and any(map(_may_end, graph.nodes)))):
        return 1

    def of(x: Array, consts: Any) -> Array:
        return jax.core.eval_jaxpr(jaxpr, consts, x)[0]

    @jax.custom_jvp
    def one(points: Array, consts: list[Any]) -> Array:
        return jnp.ones((), points.dtype)

    @usual_settings()
    def derivative(primals: Any, tangents: Any) -> tuple[Array, Array]:
        moving = [
            not isinstance(t, SymbolicZero) and jnp.issubdtype(t.dtype, jnp.floating)
            for t in tangents[1]
        ]

        def searched(points: Array, consts: list[Any]) -> Array:
            return has_moving_jump(of, consts, moving, points, is_density)

        found = run_compiled(searched, *lax.stop_gradient(primals))
        if not is_traced(found) and found:
            raise ValueError(_MOVING_JUMP.format("The density" if is_density else "f"))
        value = one(*primals)
        total = sum(t.sum() for t, m in zip(tangents[1], moving, strict=True) if m)
        return value, (jnp.where(found, jnp.nan, 0) * total).astype(value.dtype)

    one.defjvp(derivative, symbolic_zeros=True)
    return one(points, list(consts))


@jax.custom_jvp
def _weight(logdensity: Array) -> Array:
    """A density over its present value: one, or NaN outside the support."""
    return jnp.where(jnp.isfinite(logdensity), jnp.ones_like(logdensity), jnp.nan)


@_weight.defjvp
def _weight_derivative(primals: Any, tangents: Any) -> tuple[Array, Array]:
    weight = _weight(*primals)
    return weight, weight * tangents[0]
