"""Models with discrete unknowns, in PyMC and NumPyro, and their exact means."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pymc as pm
from numpyro import plate, sample
from scipy import linalg, special, stats


class Case(NamedTuple):
    """`means` holds, by name, a variable's mean and the error that must show."""

    pymc: Callable[[], Any]
    numpyro: Callable[[], Any]
    means: dict[str, tuple[Any, float]]


def change_point(length=111):
    rng, years = np.random.default_rng(0), np.arange(length)
    y = rng.poisson(np.where(years < 0.36 * length, 3, 1.5))

    def in_pymc():
        first = pm.DiscreteUniform("first", 1, length - 1)
        rates = pm.Exponential("early", 1), pm.Exponential("late", 1)
        pm.Poisson("y", pm.math.switch(years < first, *rates), observed=y)

    def in_numpyro():
        first = sample("first", dist.DiscreteUniform(1, length - 1))
        rates = (sample(name, dist.Exponential()) for name in ("early", "late"))
        sample("y", dist.Poisson(jnp.where(years < first, *rates)), obs=y)

    first, before = years[1:], np.cumsum(y)[:-1]
    shapes = 1 + np.stack([before, y.sum() - before])
    rates = 1 + np.stack([first, length - first])
    weights = special.softmax((special.gammaln(shapes) - shapes * np.log(rates)).sum(0))
    early, late = shapes / rates @ weights
    means = {
        "first": (first @ weights, 1.5),
        "early": (early, 0.05),
        "late": (late, 0.03),
    }
    return Case(in_pymc, in_numpyro, means)


def missing_counts(length=100):
    rng, is_missing = np.random.default_rng(0), np.arange(length) % 5 == 0
    exposure = rng.uniform(0.5, 4, length)
    y = rng.poisson(3 * exposure)

    def in_pymc():
        rate = pm.Gamma("rate", 2, 1)
        pm.Poisson("y", rate * exposure, observed=np.ma.masked_array(y, is_missing))

    def in_numpyro():
        rate = sample("rate", dist.Gamma(2.0, 1.0))
        with plate("rows", length):
            sample("y", dist.Poisson(rate * exposure), obs=y, obs_mask=~is_missing)

    rate = (2 + y[~is_missing].sum()) / (1 + exposure[~is_missing].sum())
    means = {"rate": (rate, 0.02), "y": (np.where(is_missing, rate * exposure, y), 0.7)}
    return Case(in_pymc, in_numpyro, means)


def unknown_size():
    """The prior's mean is below the counts, so the usual start has no density."""
    y = np.array([40, 35, 42, 38])

    def in_pymc():
        pm.Binomial("y", pm.Poisson("size", 38), pm.Beta("p", 2, 2), observed=y)

    def in_numpyro():
        size, p = sample("size", dist.Poisson(38.0)), sample("p", dist.Beta(2, 2))
        sample("y", dist.Binomial(size, p), obs=y)

    size = np.arange(y.max(), 200)
    a, b = 2 + y.sum(), 2 + len(y) * size - y.sum()
    ways = np.log(special.comb(size[:, None], y)).sum(axis=1)
    weights = special.softmax(
        stats.poisson.logpmf(size, 38) + ways + special.betaln(a, b)
    )
    means = {"size": (size @ weights, 0.6), "p": (a / (a + b) @ weights, 0.012)}
    return Case(in_pymc, in_numpyro, means)


def indicators():
    """Thirty, in pairs of correlated columns. Other pairs' columns are orthogonal."""
    rng, count = np.random.default_rng(0), 30
    basis = np.linalg.qr(rng.normal(size=(60, count)))[0]
    x = 3 * basis @ linalg.block_diag(*[[[1, 0.6], [0, 0.8]]] * (count // 2))
    y = x @ (rng.normal(size=count) * (rng.random(count) < 0.4)) + rng.normal(size=60)

    def in_pymc():
        slopes = pm.Bernoulli("z", 0.3, shape=count) * pm.Normal("b", shape=count)
        pm.Normal("y", pm.math.dot(x, slopes), 1, observed=y)

    def in_numpyro():
        with plate("columns", count):
            slopes = sample("z", dist.Bernoulli(0.3)) * sample("b", dist.Normal())
        with plate("rows", len(y)):
            sample("y", dist.Normal(x @ slopes), obs=y)

    states, included = np.array([[0, 0], [0, 1], [1, 0], [1, 1]]), []
    for pair in np.split(x, count // 2, axis=1):
        covariances = (np.eye(len(y)) + pair * z @ pair.T for z in states)
        evidence = [stats.multivariate_normal.logpdf(y, cov=c) for c in covariances]
        priors = stats.bernoulli.logpmf(states, 0.3).sum(axis=1)
        included.append(special.softmax(evidence + priors) @ states)
    return Case(in_pymc, in_numpyro, {"z": (np.concatenate(included), 0.08)})


def markov_chain(length=12):
    """Hidden states with no continuous unknown. Neighbours must not move together."""
    y = np.random.default_rng(0).normal(0.5, 1, length)

    def log_weight(z):
        return 1.5 * (z[..., 1:] == z[..., :-1]).sum(-1) - ((y - z) ** 2).sum(-1) / 2

    def in_pymc():
        z = pm.Bernoulli("z", 0.5, shape=length)
        pm.Potential("ties", 1.5 * pm.math.eq(z[1:], z[:-1]).sum())
        pm.Normal("y", z, 1, observed=y)
        pm.Deterministic("alike", pm.math.eq(z[1:], z[:-1]).sum())

    def in_numpyro():
        z = sample("z", dist.Bernoulli(0.5).expand([length]).to_event())
        numpyro.factor("ties", log_weight(z))
        numpyro.deterministic("alike", (z[1:] == z[:-1]).sum())

    states = np.indices([2] * length).reshape(length, -1).T
    weights, alike = special.softmax(log_weight(states)), np.diff(states) == 0
    means = {"z": (weights @ states, 0.08), "alike": (weights @ alike.sum(1), 0.2)}
    return Case(in_pymc, in_numpyro, means)
