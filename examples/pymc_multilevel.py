"""Radon in homes, with an intercept for each county, on simulated data."""

from typing import Any

import arviz as az
import numpy as np
import pymc as pm

import pdmpjax as pdmp

RNG = np.random.default_rng(0)
COUNTIES = ["Ash", "Birch", "Cedar", "Elm", "Fir", "Hazel", "Larch", "Oak", "Pine"]
COUNTY, FLOOR = RNG.integers(9, size=150), RNG.integers(2, size=150)
LOG_RADON = RNG.normal(RNG.normal(1.5, 0.4, 9)[COUNTY] - 0.6 * FLOOR, 0.7)


def build() -> pm.Model:
    with pm.Model(coords={"county": COUNTIES, "home": range(150)}) as model:
        mean, spread = pm.Normal("mean", 0, 5), pm.Exponential("spread", 1)
        z = pm.Normal("z", dims="county")
        level = pm.Deterministic("level", mean + spread * z, dims="county")
        expected = level[COUNTY] + pm.Normal("floor", 0, 5) * FLOOR
        sigma = pm.Exponential("sigma", 1)
        pm.Normal("log_radon", expected, sigma, observed=LOG_RADON, dims="home")
    return model


def fit() -> Any:
    with build():
        return pdmp.sample(pdmp.from_pymc(), key=0).to_arviz()  # Was: pm.sample()


if __name__ == "__main__":
    print(az.summary(fit()))
