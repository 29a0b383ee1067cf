"""`expectation`: a Monte Carlo average that JAX can differentiate."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from pdmpjax.api.in_trace import is_in_trace, sampled_in_trace
from pdmpjax.api.on_host import sampled_on_host
from pdmpjax.api.weighting import weighted_average
from pdmpjax.arguments import (
    Layout,
    as_count,
    as_key,
    is_traced,
    require_positive_number,
)
from pdmpjax.diagnostics import reporting
from pdmpjax.diagnostics.rounding import TOLERABLE_NOISE, grain
from pdmpjax.driver.fit import Fit, typed
from pdmpjax.driver.placement import Placement
from pdmpjax.engines.base import Tuning
from pdmpjax.engines.plan import Plan
from pdmpjax.errors import FewDigitsError
from pdmpjax.planning.building import placement_for
from pdmpjax.planning.call import Call, Goal
from pdmpjax.planning.precision import Precision
from pdmpjax.planning.warm_start import WarmStart
from pdmpjax.process import Status
from pdmpjax.results.result import Result, as_warm_start
from pdmpjax.settings import computing_in, usual_settings
from pdmpjax.targets import Model, Target, as_model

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


@usual_settings()
def expectation(
    f: Callable[[Any, Any], Any],
    logdensity: Callable[[Any, Any], Any] | Target,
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
    gradient. The density need not be normalised. A failure raises `SamplingError`, or
    under `jit` gives NaN. So does the gradient, with a `ValueError`, if a jump or a
    wall moves with `params`.

    Args:
        f: returns an array or a pytree of arrays.
        logdensity: a function, or a `Target` whose function takes `(x, params)`.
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
    if not (callable(f) and (callable(logdensity) or isinstance(logdensity, Target))):
        raise TypeError(
            "f must be a function of (position, params), and logdensity such a "
            "function or a pdmp.Target that holds one."
        )
    target = logdensity if isinstance(logdensity, Target) else Target(logdensity)
    key, goal = as_key(key), Goal(as_count("num_draws", num_draws))
    warm, count = as_warm_start(warm_start), as_count("num_chains", num_chains)
    require_positive_number("warmup", warmup)
    if isinstance(carried := init, WarmChains):
        x = lax.stop_gradient(carried.flat_positions)
        warm = WarmStart(carried.plan, carried.tuning, carried.layout, x[0], x)
        init, count = None, len(x)
    goes_on = warm is not None and warm.chains is not None
    start = warm.layout.unflatten(warm.start) if warm and init is None else init
    fixed = target.given(_held(params))

    def sampled(model: Model, precision: Precision) -> Result:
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
            precision=precision,
        )
        if in_trace:
            return sampled_in_trace(call, goal, key, _held, prefers_proof=True)
        return sampled_on_host(call, goal, key)

    model = as_model(fixed, start, is_position=init is None)
    in_trace = goes_on or is_in_trace(model, key, warm, sampler, bound)
    try:
        result = sampled(model, Precision(may_widen=not in_trace))
    except FewDigitsError as error:
        with computing_in(np.float64):
            wide = as_model(fixed, start, init is None, np.float64)
            result = sampled(wide, Precision(np.float64, error.reason))
    dtype = model.start.dtype
    chains = _chains_of(result, carried if goes_on else None, dtype)
    if not is_traced(chains):
        _report(result, chains, in_trace)

    live, layout, draws = target.given(params), model.layout, result._fit.positions
    reported = target.report or target.parameters_at
    value = weighted_average(
        lambda x: f(reported(layout.unflatten(x)), params),
        lambda x: -live.potential_at(layout.unflatten(x)),
        live.domain(layout, dtype),
        jnp.asarray(draws.reshape(-1, layout.size), dtype),
        jnp.all(chains.stats.status == 0),
    )
    return (value, chains) if return_chains else value


def _chains_of(result: Result, carried: WarmChains | None, dtype: Any) -> WarmChains:
    """The chains in the caller's precision, in which `f` will see the draws."""
    fit: Fit = result._fit
    if carried and result.engine != carried.engine:
        raise ValueError(
            f"These chains were tuned for the {carried.engine} engine, but this call "
            f"needs the {result.engine} one. Pass one position as init instead."
        )
    is_apart = (fit.findings.mixing.rhat > _HOPELESS_RHAT) & (fit.status == 0)
    is_apart &= fit.findings.mixing.disagreeing >= 0
    noise = fit.findings.noise
    if fit.start.dtype != dtype:
        noise = grain(fit.tuning.frame, fit.ends, dtype)
    lacks_digits = (noise > TOLERABLE_NOISE) & (fit.status == 0)
    status = jnp.where(is_apart, Status.NOT_MIXED.value, fit.status)
    stats = replace(
        result.stats, status=jnp.where(lacks_digits, Status.FEW_DIGITS.value, status)
    )
    plan = Plan.from_traits(fit.facts.traits, fit.tuning.frame)
    # A loop can then carry the chains of a plain call, and those that it makes of them.
    parts = fit.ends, fit.tuning, stats, fit.findings.ok
    chains = WarmChains(*parts, fit.facts.layout, carried.plan if carried else plan)
    return typed(chains, dtype)


def _report(result: Result, chains: WarmChains, was_in_trace: bool) -> None:
    """Raise or warn as a plain call would have."""
    if status := chains.stats.status.max():
        raise reporting.failure(status)
    for problem in result.problems * was_in_trace:
        reporting.warn(problem)


def _held(tree: Any) -> Any:
    return jax.tree.map(lambda x: lax.stop_gradient(x) if is_traced(x) else x, tree)
