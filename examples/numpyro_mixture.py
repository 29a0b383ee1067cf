"""A mixture of two normals, whose discrete labels are summed out."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from numpyro.infer import MCMC

import pdmpjax as pdmp

RNG = np.random.default_rng(0)
DATA = RNG.normal(np.where(RNG.random(100) < 0.3, -2.0, 2.0), 0.8)


def model(data: Any) -> None:
    weights = numpyro.sample("weights", dist.Dirichlet(jnp.ones(2)))
    scale = numpyro.sample("scale", dist.LogNormal(0, 0.3))
    first = numpyro.sample("first", dist.Normal(-2, 1))
    locs = jnp.stack([first, first + numpyro.sample("gap", dist.LogNormal(1.5, 0.3))])
    with numpyro.plate("rows", len(data)):
        label = numpyro.sample(
            "label", dist.Categorical(weights), infer={"enumerate": "parallel"}
        )
        numpyro.sample("data", dist.Normal(locs[label], scale), obs=data)


def fit(kernel: Any = pdmp.NumPyroKernel) -> MCMC:  # Was: numpyro.infer.NUTS
    mcmc = MCMC(kernel(model), num_warmup=1000, num_samples=4000)
    mcmc.run(jax.random.key(0), DATA)
    return mcmc


if __name__ == "__main__":
    fit().print_summary()
