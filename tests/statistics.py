"""Comparisons whose tolerances come from Monte Carlo error."""

import jax.numpy as jnp
import numpy as np
from arviz_stats.base import array_stats
from scipy.stats import kstest

# A correct sampler is this many standard errors off once in 150,000 comparisons.
Z = 4.5
# The least p-value that a test of a law accepts.
P = 1e-4
# With this ESS, a mean that is off by a third of a standard deviation shows.
LEAST_ESS = 200


def standard_error(values):
    """Of the mean of values shaped (chains, draws, ...)."""
    columns = np.moveaxis(np.asarray(values, float), (0, 1), (-2, -1))
    return np.asarray(array_stats.mcse(columns, method="mean"))


def assert_mean(values, expected, expected_error=0.0, within=None):
    """The mean agrees, and with `within`, an error of that size would have shown."""
    error = np.hypot(standard_error(values), expected_error)
    mean = np.mean(np.asarray(values, float), axis=(0, 1))
    assert np.all(np.abs(mean - expected) <= Z * error), (mean, expected, error)
    if within is not None:
        assert np.all(Z * error < within), "too few draws to tell"


def assert_moments(draws, mean, variance):
    """Means and variances agree, closely enough that a rate off by 20% would fail."""
    assert_mean(draws, mean)
    assert_mean((draws - mean) ** 2, variance, within=0.12 * np.asarray(variance))


def assert_same_moments(draws, reference):
    """Two runs agree on means and variances, and both mix well enough to tell."""
    for run in (draws, reference):
        columns = np.moveaxis(np.asarray(run, float), (0, 1), (-2, -1))
        moving = columns[columns.std(axis=(-2, -1)) > 0]
        assert np.all(array_stats.ess(moving) > LEAST_ESS), "too few draws to tell"
    centre = np.mean(reference, axis=(0, 1))
    for power in (1, 2):
        theirs = (reference - centre) ** power
        assert_mean(
            (draws - centre) ** power, theirs.mean((0, 1)), standard_error(theirs)
        )


def assert_calibrated(draws, truth):
    """The true values' ranks are uniform, over fits on the first axis of each array."""
    ranks = [
        np.mean(draws[name] < np.expand_dims(truth[name], (1, 2)), axis=(1, 2))
        for name in draws
    ]
    columns = np.column_stack(ranks).T
    assert len(columns) * min(kstest(c, "uniform").pvalue for c in columns) > 1e-3


def normal(x):
    return -jnp.sum(x**2) / 2


def banana(x):
    return -((x[0] - 1) ** 2) - (x[1] - x[0] ** 2) ** 2


BANANA_MEAN, BANANA_VARIANCE = np.array([1.0, 1.5]), np.array([0.5, 3.0])
