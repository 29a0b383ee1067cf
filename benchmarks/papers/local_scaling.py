"""Figure 5 of Sutton and Fearnhead (2023): how efficiency scales with the dimension.

Run it with `python -m benchmarks.papers.local_scaling`. As in the paper, the model is
the Poisson AR(1), ESS is that of the first coordinate, nothing is preconditioned, and
MALA and HMC are tuned to accept 0.5 and 0.6. Each figure is from one chain, after
warm-up, where the paper averages 50. A step is an event or an MCMC iteration.
"""

import warnings
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import blackjax
import jax
import jax.numpy as jnp
import numpy as np
from arviz_stats.base import array_stats
from jax import Array, lax

import pdmpjax as pdmp
from benchmarks import common
from benchmarks.poisson_fields import Field, chain

# About a quarter of a period of the widest coordinates.
HMC_TIME = 1.3
TUNING_STEPS = 3000


class Run(NamedTuple):
    first: np.ndarray
    steps: float
    seconds: float

    def efficiencies(self) -> tuple[float, float, float]:
        """Steps per second, ESS per step, and ESS per second."""
        ess = float(array_stats.ess(self.first[None], method="mean"))
        return self.steps / self.seconds, ess / self.steps, ess / self.seconds


def piecewise(sampler: pdmp.Sampler, field: Field, draws: int) -> Run:
    """Draws are close enough in time not to cap the ESS."""
    is_global = isinstance(sampler, pdmp.BouncyParticle)
    target = field.logdensity if is_global else field.target
    options: Any = {"preconditioner": None, "warmup": 0.1, "spacing": 1.0}
    first = pdmp.sample(
        target, field.init, 0, 1, 1, sampler, engine="thinning", **options
    )
    result, seconds = common.timed(lambda: first.extend(draws))
    events = result.stats.events[0] - first.stats.events[0]
    return Run(result.draws[0, 1:, 0], float(events), seconds)


def mala(logdensity: Callable, size: Array) -> Any:
    return blackjax.mala(logdensity, size**2 / 2)


def hmc(logdensity: Callable, size: Array, dimension: int) -> Any:
    leaps = jnp.clip(jnp.round(HMC_TIME / size), 1, 1000).astype(int)
    return blackjax.hmc(logdensity, size, jnp.ones(dimension), leaps)


def metropolis(name: str, field: Field, draws: int) -> Run:
    """MALA or HMC, with a step size from stochastic approximation."""
    if name == "MALA":
        kernel, aim, steps = partial(mala, field.logdensity), 0.5, 25 * draws
    else:
        kernel = partial(hmc, field.logdensity, dimension=field.init.size)
        aim, steps = 0.6, 2 * draws

    def tune(carry: Any, inputs: Any) -> Any:
        (state, log_size), (key, number) = carry, inputs
        state, info = kernel(jnp.exp(log_size)).step(key, state)
        gain = 2 * (number + 10.0) ** -0.7
        return (state, log_size + gain * (info.acceptance_rate - aim)), None

    def run(state: Any, size: Array, keys: Array) -> Array:
        def step(state: Any, key: Array) -> Any:
            state = kernel(size).step(key, state)[0]
            return state, state.position[0]

        return lax.scan(step, state, keys)[1]

    keys = jax.random.split(jax.random.key(0), TUNING_STEPS + steps)
    start = kernel(jnp.asarray(0.02)).init(jnp.asarray(field.init)), jnp.log(0.02)
    schedule = keys[:TUNING_STEPS], jnp.arange(TUNING_STEPS)
    (state, log_size), _ = lax.scan(tune, start, schedule)
    arguments = jax.block_until_ready((state, jnp.exp(log_size), keys[TUNING_STEPS:]))
    compiled = jax.jit(run).lower(*arguments).compile()
    first, seconds = common.timed(lambda: compiled(*arguments))
    return Run(np.asarray(first), steps, seconds)


def main() -> None:
    args = common.set_up(common.parser(__doc__))
    warnings.filterwarnings("ignore", "The (chains disagree|ESS)|Warm-up did not")
    sizes, blocks, draws = (
        ((16, 64), (), 300) if args.quick else ((64, 256, 1024, 2048), (2, 8, 32), 3000)
    )
    local = "steps/s about 0; ESS/s about -1 or better"
    methods: list[tuple[str, Callable[[Field, int], Run], str]] = [
        ("Zig-Zag", partial(piecewise, pdmp.LocalZigZag()), local),
        *(
            (
                f"BPS, blocks of {b}",
                partial(piecewise, pdmp.LocalBouncyParticle(b)),
                local,
            )
            for b in blocks
        ),
        ("global BPS", partial(piecewise, pdmp.BouncyParticle()), "steps/s about -1"),
        ("MALA", partial(metropolis, "MALA"), "steps/s about -1; ESS/step about -1/3"),
        ("HMC", partial(metropolis, "HMC"), "steps/s below -1"),
    ]

    columns, slopes = ("steps/s", "ESS/step", "ESS/s"), []
    common.header("method", "d", *columns)
    for name, method, stated in methods:
        found = []
        for size in sizes:
            found.append(method(chain(size), draws).efficiencies())
            common.row(name, f"{size:,}", *found[-1])
        fitted = (common.log_log_slope(sizes, y) for y in zip(*found, strict=True))
        slopes.append((name, *(f"{slope:.2f}" for slope in fitted), stated))
    print("\nSlopes against d, on log-log axes:\n")
    common.header("method", *columns, "the paper's text")
    for cells in slopes:
        common.row(*cells)


if __name__ == "__main__":
    main()
