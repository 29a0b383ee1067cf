"""Batting averages with partial pooling, on simulated seasons."""

from typing import Any

import jax
import numpy as np
import numpyro
import numpyro.distributions as dist
from numpyro.infer import MCMC

import pdmpjax as pdmp

RNG = np.random.default_rng(0)
AT_BATS = RNG.integers(100, 500, 18)
HITS = RNG.binomial(AT_BATS, RNG.beta(16, 44, 18))


def model(at_bats: Any, hits: Any = None) -> None:
    mean = numpyro.sample("mean", dist.Uniform(0, 1))
    kappa = numpyro.sample("kappa", dist.Pareto(1, 1.5))
    with numpyro.plate("players", len(at_bats)):
        skill = numpyro.sample("skill", dist.Beta(mean * kappa, (1 - mean) * kappa))
        numpyro.sample("hits", dist.Binomial(at_bats, skill), obs=hits)


def fit(kernel: Any = pdmp.NumPyroKernel) -> MCMC:  # Was: numpyro.infer.NUTS
    mcmc = MCMC(kernel(model), num_warmup=1000, num_samples=4000)
    mcmc.run(jax.random.key(0), AT_BATS, HITS)
    return mcmc


if __name__ == "__main__":
    fit().print_summary()
