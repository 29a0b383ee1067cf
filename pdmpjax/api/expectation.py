"""`expectation`: a Monte Carlo average that JAX can differentiate.

The draws are those of `sample`, held fixed. Each carries a weight of one whose
derivative is that of its density. The weighted average then has the derivative
`E[∂f] + Cov(f, ∂ log p)`.
"""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from pdmpjax.api.in_trace import is_in_trace, sampled_in_trace
from pdmpjax.api.on_host import sampled_on_host
from pdmpjax.arguments import Layout, as_count, as_key, is_traced
from pdmpjax.diagnostics import reporting
from pdmpjax.driver.fit import Fit, typed
from pdmpjax.driver.placement import Placement
from pdmpjax.engines.base import Tuning
from pdmpjax.engines.plan import Plan
from pdmpjax.planning.building import placement_for
from pdmpjax.planning.call import Call, Goal
from pdmpjax.planning.warm_start import WarmStart
from pdmpjax.process import Status
from pdmpjax.results.result import Result, as_warm_start
from pdmpjax.targets import as_model
from pdmpjax.targets.target import as_scalar

# Under `jit` no warning can be given, so chains this far apart are a failure.
_HOPELESS_RHAT = 1.5


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class WarmChains:
    """Chains as one call of `expectation` leaves them. A pytree, to pass as `init`.

    Attributes:
        ok: as for a `Result`.
    """

    flat_positions: Array
    tuning: Tuning
    stats: Any
    ok: Array
    layout: Layout = field(metadata={"static": True})
    plan: Plan = field(metadata={"static": True})

    @property
    def position(self) -> Any:
        """A pytree like `init`, with the chain as the first axis."""
        return self.layout.unflatten(self.flat_positions)

    @property
    def engine(self) -> str:
        return self.plan.engine


def expectation(
    f: Callable[[Any, Any], Any],
    logdensity: Callable[[Any, Any], Any],
    params: Any,
    init: Any = None,
    key: Any = None,
    *,
    num_chains: int = 4,
    num_draws: int = 1000,
    sampler: Any = None,
    bound: Any = None,
    return_chains: bool = False,
    engine: str = "auto",
    preconditioner: str | None = "auto",
    warmup: float = 1.0,
    warm_start: Result | None = None,
) -> Any:
    """Estimate `E[f(x, params)]` under the density `exp(logdensity(x, params))`.

    It works under `jit`, `vmap` and `grad`, which gives a consistent estimate of the
    gradient. The density need not be normalised, but its support must not depend on
    `params`. A failure raises `SamplingError`, or under `jit` gives NaN.

    Args:
        f: returns an array or a pytree of arrays.
        params: any pytree.
        init: one position, or the chains of an earlier call, which then go on with
            their tuning. That suits `params` that move by small steps.
        return_chains: return `(value, chains)`, as `has_aux=True` wants it. The run's
            verdict is `chains.ok`, and its counts are `chains.stats`.
        engine, preconditioner, warmup, warm_start: as for `sample`.

    >>> logdensity = lambda x, mean: -((x - mean) ** 2) / 2
    >>> square = lambda x, mean: x**2
    >>> second = lambda mean: expectation(square, logdensity, mean, 0.0, key=0)
    >>> bool(abs(jax.grad(second)(1.0) - 2) < 0.5)
    True
    """
    if not (callable(f) and callable(logdensity)):
        raise TypeError("f and logdensity must be functions of (position, params).")
    key, goal = as_key(key), Goal(as_count("num_draws", num_draws))
    warm, count = as_warm_start(warm_start), as_count("num_chains", num_chains)
    if isinstance(carried := init, WarmChains):
        x = lax.stop_gradient(carried.flat_positions)
        warm = WarmStart(carried.plan, carried.tuning, carried.layout, x[0], x)
        init, count = None, len(x)
    fixed = _held(params)
    start = warm.layout.unflatten(warm.start) if warm and init is None else init
    model = as_model(lambda x: logdensity(x, fixed), start)
    goes_on = warm is not None and warm.chains is not None
    in_trace = goes_on or is_in_trace(model, key, warm, sampler, bound)
    call = Call.of(
        model,
        Placement.in_trace(count) if in_trace else placement_for(model, count),
        carried.engine if goes_on and engine == "auto" else engine,
        sampler,
        bound,
        preconditioner=preconditioner,
        effort=warmup,
        expected_draws=goal.expected_draws(count),
        subsample="auto" if sampler else False,
        warm_start=warm,
    )
    if in_trace:
        result = sampled_in_trace(call, goal, key, _held, prefers_proof=True)
    else:
        result = sampled_on_host(call, goal, key)
    chains = _chains_of(result, carried if goes_on else None)
    if not is_traced(chains):
        _report(result, chains, in_trace)

    def weighted(x: Array) -> tuple[Any, Array]:
        position = model.layout.unflatten(x)
        density = as_scalar(logdensity(position, params), "The log density")
        return f(position, params), _weight(density)

    draws = result._fit.positions
    values, weights = jax.vmap(weighted)(draws.reshape(-1, draws.shape[-1]))
    # Multiplying by NaN spoils the gradient too.
    sound = jnp.where(jnp.all(chains.stats.status == 0), 1, jnp.nan)
    weights = weights / jnp.sum(weights) * sound
    value = jax.tree.map(
        lambda y: jnp.tensordot(weights, y, 1, precision="highest"), values
    )
    return (value, chains) if return_chains else value


def _chains_of(result: Result, carried: WarmChains | None) -> WarmChains:
    fit: Fit = result._fit
    if carried and result.engine != carried.engine:
        raise ValueError(
            f"These chains were tuned for the {carried.engine} engine, but this call "
            f"needs the {result.engine} one. Pass one position as init instead."
        )
    is_apart = (fit.findings.mixing.rhat > _HOPELESS_RHAT) & (fit.status == 0)
    is_apart &= fit.findings.mixing.disagreeing >= 0
    stats = replace(
        result.stats, status=jnp.where(is_apart, Status.NOT_MIXED.value, fit.status)
    )
    plan = Plan.from_traits(fit.facts.traits, fit.tuning.frame)
    # A loop can then carry the chains of a plain call, and those that it makes of them.
    parts = fit.ends, fit.tuning, stats, fit.findings.ok
    chains = WarmChains(*parts, fit.facts.layout, carried.plan if carried else plan)
    return typed(chains, fit.start.dtype)


def _report(result: Result, chains: WarmChains, was_in_trace: bool) -> None:
    """Raise or warn as a plain call would have."""
    if status := chains.stats.status.max():
        raise reporting.failure(status)
    for problem in result.problems * was_in_trace:
        reporting.warn(problem)


@jax.custom_jvp
def _weight(logdensity: Array) -> Array:
    """A density over its present value: one, or NaN outside the support."""
    return jnp.where(jnp.isfinite(logdensity), jnp.ones_like(logdensity), jnp.nan)


@_weight.defjvp
def _weight_derivative(primals: Any, tangents: Any) -> tuple[Array, Array]:
    weight = _weight(*primals)
    return weight, weight * tangents[0]


def _held(tree: Any) -> Any:
    return jax.tree.map(lambda x: lax.stop_gradient(x) if is_traced(x) else x, tree)
