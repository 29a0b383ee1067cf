"""`expectation`: a Monte Carlo average that JAX can differentiate.

The draws are held fixed, and each carries a weight of one whose derivative is that of
its density. The weighted average then has the derivative `E[∂f] + Cov(f, ∂ log p)`.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from pdmpjax.api.simulation import Simulation
from pdmpjax.arguments import as_count, as_key, is_traced
from pdmpjax.diagnostics import reporting
from pdmpjax.diagnostics.mixing import warn_of_poor_mixing
from pdmpjax.engines.request import as_bound
from pdmpjax.program.compiling.compiled import run_compiled
from pdmpjax.samplers import ForwardEventChain
from pdmpjax.targets.target import as_scalar
from pdmpjax.warmup.traced import COLD_WINDOWS, WarmChains, cold_chains, run_chains

_LARGEST_DENSE = 128


def expectation(
    f: Callable[[Any, Any], Any],
    logdensity: Callable[[Any, Any], Any],
    params: Any,
    init: Any,
    key: Any = None,
    *,
    num_chains: int = 4,
    num_draws: int = 1000,
    sampler: Any = None,
    bound: Any = None,
    return_chains: bool = False,
    engine: str = "auto",
) -> Any:
    """Estimate `E[f(x, params)]` under the density `exp(logdensity(x, params))`.

    It works under `jit`, `vmap` and `grad`, which gives a consistent estimate of the
    gradient. The density need not be normalised, but its support must not depend on
    `params`. A failure raises `SamplingError`, or under `jit` gives NaN.

    Args:
        f: returns an array or a pytree of arrays.
        params: any pytree.
        init: one position, or the chains of an earlier call, which then need no
            warm-up. That suits `params` that move by small steps.
        return_chains: return `(value, chains)`, as `has_aux=True` wants it. The counts
            and the status of the run are in `chains.stats`.
        engine: "thinning", "adjusted", or "auto" for thinning wherever it is proven.

    >>> logdensity = lambda x, mean: -((x - mean) ** 2) / 2
    >>> square = lambda x, mean: x**2
    >>> second = lambda mean: expectation(square, logdensity, mean, 0.0, key=0)
    >>> bool(abs(jax.grad(second)(1.0) - 2) < 0.5)
    True
    """
    if not (callable(f) and callable(logdensity)):
        raise TypeError("f and logdensity must be functions of (position, params).")
    key, count = as_key(key), as_count("num_draws", num_draws)
    warm = init if isinstance(init, WarmChains) else None
    number = len(warm.flat_positions) if warm else as_count("num_chains", num_chains)
    fixed = jax.tree.map(lambda p: lax.stop_gradient(p) if is_traced(p) else p, params)
    simulation = Simulation(
        lambda x: logdensity(x, fixed),
        warm.layout.unflatten(warm.flat_positions[0]) if warm else init,
        sampler,
        bound,
        engine=warm.engine if warm and engine == "auto" else engine,
        general=ForwardEventChain(),
    )
    if warm and simulation.plan.engine != warm.engine:
        raise ValueError(
            f"These chains were tuned for the {warm.engine} engine, but this call "
            f"needs the {simulation.plan.engine} one. Pass one position as init."
        )
    if warm is None:
        simulation.require_finite_start()

    runs_on, dense = simulation.engine(), simulation.layout.size <= _LARGEST_DENSE
    assert runs_on is not None
    dense &= not runs_on.sampler.keeps_axes(as_bound(bound))

    def draw(key: Array, warm: WarmChains | None) -> tuple[Array, WarmChains, Any]:
        first, second = jax.random.split(key)
        start = functools.partial(cold_chains, runs_on, count=number, dense=dense)
        chains = warm or run_compiled(start, first, guard=list)
        return run_chains(runs_on, second, chains, count, 0 if warm else COLD_WINDOWS)

    draws, chains, counts = run_compiled(draw, key, warm, guard=_without_derivatives)
    if not is_traced(draws):
        _report(np.asarray(draws), chains, runs_on.warnings(chains.tuning, counts))

    def weighted(x: Array) -> tuple[Any, Array]:
        position = simulation.layout.unflatten(x)
        density = as_scalar(logdensity(position, params), "The log density")
        return f(position, params), _weight(density)

    values, weights = jax.vmap(weighted)(draws.reshape(-1, draws.shape[-1]))
    # Multiplying by NaN spoils the gradient too.
    sound = jnp.where(jnp.all(chains.stats.status == 0), 1, jnp.nan)
    weights = weights / jnp.sum(weights) * sound
    value = jax.tree.map(
        lambda y: jnp.tensordot(weights, y, 1, precision="highest"), values
    )
    return (value, chains) if return_chains else value


@jax.custom_jvp
def _weight(logdensity: Array) -> Array:
    """A density over its present value: one, or NaN outside the support."""
    return jnp.where(jnp.isfinite(logdensity), jnp.ones_like(logdensity), jnp.nan)


@_weight.defjvp
def _weight_derivative(primals: Any, tangents: Any) -> tuple[Array, Array]:
    weight = _weight(*primals)
    return weight, weight * tangents[0]


def _without_derivatives(leaves: list[Any]) -> list[Any]:
    return [lax.stop_gradient(x) if is_traced(x) else x for x in leaves]


def _report(draws: np.ndarray, chains: WarmChains, doubts: list[str]) -> None:
    for chain in np.flatnonzero(chains.stats.status):
        raise reporting.failure(chains.stats.status[chain], f"Chain {chain}")
    reporting.warn_of_violations(chains.stats)
    for doubt in doubts:
        reporting.warn(doubt)
    warn_of_poor_mixing(draws, chains.layout)
