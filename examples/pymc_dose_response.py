"""Deaths by dose as a binomial regression, with the dose that kills half."""

from typing import Any

import arviz as az
import numpy as np
import pymc as pm

import pdmpjax as pdmp

RNG = np.random.default_rng(0)
LOG_DOSE = np.linspace(-2, 2, 8)
DEATHS = RNG.binomial(20, 1 / (1 + np.exp(-0.4 - 1.5 * LOG_DOSE)))


def build() -> pm.Model:
    with pm.Model(coords={"dose": LOG_DOSE}) as model:
        alpha, beta = pm.Normal("alpha", 0, 2), pm.LogNormal("beta", 0, 1)
        p = pm.Deterministic(
            "p", pm.math.invlogit(alpha + beta * LOG_DOSE), dims="dose"
        )
        pm.Deterministic("log_ld50", -alpha / beta)
        pm.Binomial("deaths", n=20, p=p, observed=DEATHS, dims="dose")
    return model


def fit() -> Any:
    with build():
        return pdmp.sample(pdmp.from_pymc(), key=0).to_arviz()  # Was: pm.sample()


if __name__ == "__main__":
    print(az.summary(fit()))
