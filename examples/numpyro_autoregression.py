"""A second-order autoregression, written with `scan`."""

from typing import Any

import jax
import numpy as np
import numpyro
import numpyro.distributions as dist
from numpyro.contrib.control_flow import scan
from numpyro.infer import MCMC
from scipy.signal import lfilter

import pdmpjax as pdmp

SERIES = lfilter([1], [1, -0.6, 0.3], np.random.default_rng(0).normal(0.5, 1, 150))


def model(y: Any) -> None:
    level = numpyro.sample("level", dist.Normal(0, 1))
    lags = numpyro.sample("lags", dist.Normal(0, 1).expand([2]).to_event(1))
    sigma = numpyro.sample("sigma", dist.HalfNormal(1))

    def transition(past: Any, now: Any) -> tuple[Any, None]:
        mean = level + lags[0] * past[0] + lags[1] * past[1]
        now = numpyro.sample("y", dist.Normal(mean, sigma), obs=now)
        return (now, past[0]), None

    scan(transition, (y[1], y[0]), y[2:])


def fit(kernel: Any = pdmp.NumPyroKernel) -> MCMC:  # Was: numpyro.infer.NUTS
    mcmc = MCMC(kernel(model), num_warmup=1000, num_samples=4000)
    mcmc.run(jax.random.key(0), y=SERIES)
    return mcmc


if __name__ == "__main__":
    fit().print_summary()
