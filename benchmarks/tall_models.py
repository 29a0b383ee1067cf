"""Regressions on simulated tall data, as plain densities and in other forms."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from jax import Array
from jax.scipy import special, stats

import pdmpjax as pdmp

BETA = np.array([-1.0, 0.5, -0.4, 0.3, 0.2])
GROUPS = 20


class Regression(NamedTuple):
    """A `likelihood(parameters, x, y, ...)` serves for one row or for all of them."""

    likelihood: Callable[..., Array]
    data: tuple[np.ndarray, ...]
    size: int = len(BETA)

    def prior(self, p: Array) -> Array:
        if self.likelihood is not grouped:
            return -p @ p / 200
        effects = stats.norm.logpdf(p[6:], 0, jnp.exp(p[5])).sum()
        return -p[:5] @ p[:5] / 200 - p[5] ** 2 / 2 + effects

    def logdensity(self, p: Array) -> Array:
        return self.prior(p) + jnp.sum(self.likelihood(p, *map(jnp.asarray, self.data)))

    def data_target(self) -> pdmp.DataTarget:
        row_likelihood = lambda p, row: self.likelihood(p, *row)  # noqa: E731
        return pdmp.DataTarget(self.prior, row_likelihood, self.data)

    def numpyro_model(self, x: Any, y: Any) -> None:
        beta = numpyro.sample("beta", dist.Normal(0, 10).expand([5]).to_event(1))
        outcome = {
            logistic: lambda eta: dist.Bernoulli(logits=eta),
            poisson: lambda eta: dist.Poisson(jnp.exp(eta)),
        }[self.likelihood]
        with numpyro.plate("rows", len(y)):
            numpyro.sample("y", outcome(x @ beta), obs=y)


def logistic(p: Array, x: Array, y: Array) -> Array:
    eta = x @ p
    return y * eta - jax.nn.softplus(eta)


def poisson(p: Array, x: Array, y: Array) -> Array:
    eta = x @ p
    return y * eta - jnp.exp(eta)


def probit(p: Array, x: Array, y: Array) -> Array:
    return special.log_ndtr((2 * y - 1) * (x @ p))


def negative_binomial(p: Array, x: Array, y: Array) -> Array:
    return dist.NegativeBinomial2(jnp.exp(x @ p[:5]), jnp.exp(p[5])).log_prob(y)


def student(p: Array, x: Array, y: Array) -> Array:
    return stats.t.logpdf(y, 4, x @ p[:5], jnp.exp(p[5]))


def grouped(p: Array, x: Array, y: Array, group: Array) -> Array:
    eta = x @ p[:5] + p[6:][group]
    return y * eta - jax.nn.softplus(eta)


def load(name: str, rows: int) -> Regression:
    rng = np.random.default_rng(0)
    x = rng.normal(size=(rows, 5))
    x[:, 0] = 1
    eta = x @ BETA

    def coins(logits: np.ndarray) -> np.ndarray:
        return 1.0 * (rng.logistic(size=rows) < logits)

    match name:
        case "logistic":
            return Regression(logistic, (x, coins(eta)))
        case "Poisson":
            return Regression(poisson, (x, 1.0 * rng.poisson(np.exp(eta))))
        case "probit":
            return Regression(probit, (x, 1.0 * (rng.normal(size=rows) < eta)))
        case "negative binomial":
            y = rng.negative_binomial(3, 3 / (3 + np.exp(eta)))
            return Regression(negative_binomial, (x, y), 6)
        case "Student-t":
            return Regression(student, (x, eta + 0.7 * rng.standard_t(4, rows)), 6)
        case "20 groups":
            group = rng.integers(GROUPS, size=rows)
            y = coins(eta + rng.normal(0, 0.5, GROUPS)[group])
            return Regression(grouped, (x, y, group), 6 + GROUPS)
        case "rare events":
            return Regression(logistic, (x, coins(eta - 6.5)))
        case "outlying row":
            y = coins(eta)
            x[0, 1], y[0] = 300, 0
            return Regression(logistic, (x, y))
    raise ValueError(f"There is no model named {name!r}.")
