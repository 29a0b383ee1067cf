"""A straight line with Student-t errors, which outliers do not pull."""

from typing import Any

import arviz as az
import numpy as np
import pymc as pm

import pdmpjax as pdmp

RNG = np.random.default_rng(0)
X = np.linspace(0, 1, 100)
Y = 1 + 2 * X + 0.5 * RNG.standard_t(3, 100)


def build() -> pm.Model:
    with pm.Model() as model:
        x = pm.Data("x", X)
        intercept, slope = pm.Normal("intercept", 0, 5), pm.Normal("slope", 0, 5)
        sigma, nu = pm.HalfCauchy("sigma", 2), pm.Gamma("nu", 2, 0.5)
        pm.StudentT("y", nu=nu, mu=intercept + slope * x, sigma=sigma, observed=Y)
    return model


def fit() -> Any:
    with build():
        return pdmp.sample(pdmp.from_pymc(), key=0).to_arviz()  # Was: pm.sample()


if __name__ == "__main__":
    print(az.summary(fit()))
