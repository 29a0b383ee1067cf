"""The weights of modes and the evidence, beside BlackJAX's adaptive tempered SMC.

Errors are root mean squares over the seeds. Seconds are those of a first call in a new
process, with its compilation. SMC moves by HMC, with the particles' variances and a
step that follows the acceptance rate. It gets four times the particles until it has
matched both of our errors, or has taken twice our time.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import blackjax
import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from blackjax.smc import extend_params, resampling
from jax import Array, lax
from jax.scipy.stats import norm
from scipy.special import logsumexp, softmax
from scipy.stats import multivariate_normal

import pdmpjax as pdmp
from benchmarks import common
from benchmarks.processes import apart

# The seconds that a contestant's process may take.
_LIMIT = 7200
# SMC's start where the density has no prior of its own.
_WIDTH = 10.0
_MOVES, _LEAPFROG_STEPS, _ESS_KEPT = 5, 10, 0.5


class Case(NamedTuple):
    """`prior` and `likelihood` are SMC's form of it, on an unconstrained vector."""

    sampled: Callable[[int], pdmp.Result]
    in_draws: Callable[[Any], Any]
    prior: dist.Distribution
    likelihood: Callable[[Array], Array]
    in_particles: Callable[[Array], Array]
    weight: float
    log_evidence: float


def two_normals(
    size: int, weight: float, means: tuple, sds: tuple, tempering: bool
) -> Case:
    def density(x: Array) -> Array:
        logs = norm.logpdf(x[:, None], np.array(means), np.array(sds)).sum(axis=0)
        return jax.nn.logsumexp(logs + np.log([1 - weight, weight]))

    def in_second(x: Any) -> Any:
        return (x.mean(axis=-1) - means[0]) / sds[0] > (means[1] - x.mean(-1)) / sds[1]

    prior = dist.Normal(jnp.zeros(size), _WIDTH).to_event(1)
    return Case(
        lambda key: pdmp.sample(density, np.zeros(size), key, tempering=tempering),
        in_second,
        prior,
        lambda x: density(x) - prior.log_prob(x),
        in_second,
        weight,
        0.0,
    )


def aliases() -> Case:
    """A wave that is seen about once a night has six likely frequencies."""
    rng = np.random.default_rng(3)
    nights = np.arange(25) + rng.normal(0, 0.012, 25)
    seen = np.sin(0.6 * np.pi * nights) + rng.normal(0, 0.4, 25)

    def observed(frequency: Any, sizes: Array) -> dist.Distribution:
        phases = 2 * np.pi * frequency * nights
        wave = sizes[0] * jnp.sin(phases) + sizes[1] * jnp.cos(phases)
        return dist.Normal(wave, 0.4).to_event(1)

    def model() -> None:
        frequency = numpyro.sample("frequency", dist.Uniform(0, 3))
        sizes = numpyro.sample("sizes", dist.Normal().expand([2]).to_event(1))
        numpyro.sample("seen", observed(frequency, sizes), obs=seen)

    grid, lags = (np.arange(3000) + 0.5) / 1000, nights[:, None] - nights
    covariances = np.cos(2 * np.pi * grid[:, None, None] * lags) + 0.16 * np.eye(25)
    logs = np.array([multivariate_normal(cov=c).logpdf(seen) for c in covariances])
    return Case(
        lambda key: pdmp.sample(pdmp.from_numpyro(model), key=key, tempering=True),
        lambda draws: draws["frequency"] < 1,
        dist.Normal(jnp.zeros(3)).to_event(1),
        lambda x: observed(3 * norm.cdf(x[0]), x[1:]).log_prob(seen),
        lambda x: 3 * norm.cdf(x[:, 0]) < 1,
        softmax(logs)[grid < 1].sum(),
        logsumexp(logs) - np.log(len(grid)),
    )


CASES = {
    "near and unequal": lambda: two_normals(2, 0.9, (-2, 2), (0.3, 0.3), False),
    "far and heavy": lambda: two_normals(2, 0.95, (0, 9), (0.5, 0.5), True),
    "narrow beside wide": lambda: two_normals(2, 0.5, (-1, 1), (0.03, 0.4), True),
    "two widths, 30 dimensions": lambda: two_normals(
        30, 0.3, (-1, 1), (0.25, 0.35), True
    ),
    "aliased frequency": aliases,
}


def ours(case: Case, key: int) -> tuple[float, float]:
    result = case.sampled(key)
    return float(np.mean(case.in_draws(result.draws))), result.log_evidence().value


def smc(case: Case, count: int) -> Callable[[int], tuple[Array, Array]]:
    def stage(carry: tuple) -> tuple:
        key, state, step_size, evidence = carry
        key, own = jax.random.split(key)
        settings = {
            "step_size": step_size,
            "inverse_mass_matrix": state.particles.var(axis=0),
            "num_integration_steps": _LEAPFROG_STEPS,
        }
        state, info = blackjax.adaptive_tempered_smc(
            case.prior.log_prob,
            case.likelihood,
            blackjax.hmc.build_kernel(),
            blackjax.hmc.init,
            extend_params(settings),
            resampling.systematic,
            _ESS_KEPT,
            num_mcmc_steps=_MOVES,
        ).step(own, state)
        step_size *= jnp.exp(2 * (info.update_info.acceptance_rate.mean() - 0.75))
        return key, state, step_size, evidence + info.log_likelihood_increment

    @jax.jit
    def run(seed: int) -> tuple[Array, Array]:
        key, first = jax.random.split(jax.random.key(seed))
        state = blackjax.smc.tempered.init(case.prior.sample(first, (count,)))
        _, state, _, evidence = lax.while_loop(
            lambda carry: carry[1].tempering_param < 1, stage, (key, state, 0.25, 0.0)
        )
        return state.weights @ case.in_particles(state.particles), evidence

    return run


def measured(name: str, particles: int | None, seeds: int) -> np.ndarray:
    """The first call's seconds, and the errors in the weight and in the evidence.

    The sampler is SMC if it has `particles`.
    """
    case = CASES[name]()
    run = smc(case, particles) if particles else partial(ours, case)
    first, seconds = common.timed(lambda: run(0))
    found = np.array([first, *map(run, range(1, seeds))], float)
    errors = np.sqrt(np.mean((found - [case.weight, case.log_evidence]) ** 2, axis=0))
    return np.append(seconds, errors)


def main() -> None:
    options = common.parser(__doc__)
    options.add_argument("--seeds", type=int, default=6)
    options.add_argument("--only", nargs="+", choices=CASES, default=list(CASES))
    args = common.set_up(options)
    seeds = 1 if args.quick else args.seeds
    common.header("case", "sampler", "seconds", "error in weight", "in log evidence")
    for name in args.only[: 1 if args.quick else None]:
        own = apart(_LIMIT, measured, name, None, seeds)
        common.row(name, "pdmpjax", *own)
        for count in 1000 * 4 ** np.arange(1 if args.quick else 6):
            peer = apart(_LIMIT, measured, name, int(count), seeds)
            common.row("", f"SMC, {count:,} particles", *peer)
            if peer[0] > 2 * own[0] or np.all(peer[1:] <= own[1:]):
                break


if __name__ == "__main__":
    main()
