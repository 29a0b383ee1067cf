"""Sparse Gaussians whose moments are known exactly."""

from typing import NamedTuple

import numpy as np

import pdmpjax as pdmp
from tests.statistics import standard_error


class Gaussian(NamedTuple):
    target: pdmp.FactorTarget
    edges: np.ndarray
    mean: np.ndarray
    covariance: np.ndarray


def chain(size):
    return np.stack([np.arange(size - 1), np.arange(1, size)], axis=1)


def lattice(side):
    grid = np.arange(side * side).reshape(side, side)
    pairs = (grid[:-1], grid[1:]), (grid[:, :-1], grid[:, 1:])
    return np.concatenate([np.stack(pair, axis=-1).reshape(-1, 2) for pair in pairs])


def star(size):
    return np.stack([np.zeros(size - 1, int), np.arange(1, size)], axis=1)


def irregular(size):
    """Degrees that follow a power law, with loops and repeated edges."""
    rng = np.random.default_rng(1)
    ends = (size * rng.random(size) ** 3).astype(int)
    edges = np.stack([rng.permutation(size), ends], axis=1)
    return np.concatenate([edges, edges[:3], [[2, 2], [5, 5]]])


def field(edges):
    """The target: sites of uneven scales, and links that pull x[j] to 0.8 x[i]."""
    size, rng = edges.max() + 1, np.random.default_rng(0)
    sites = {"centre": rng.normal(size=size), "weight": rng.uniform(0.5, 3, size)}
    target = pdmp.FactorTarget(
        [
            pdmp.Factor(
                lambda x, site: -site["weight"] * (x[0] - site["centre"]) ** 2 / 2,
                np.arange(size)[:, None],
                sites,
            ),
            pdmp.Factor(lambda x: -((x[1] - 0.8 * x[0]) ** 2) / 2, edges),
        ]
    )
    return target, sites


def gaussian(edges):
    target, sites = field(edges)
    unit = np.eye(edges.max() + 1)
    links = unit[edges[:, 1]] - 0.8 * unit[edges[:, 0]]
    covariance = np.linalg.inv(np.diag(sites["weight"]) + links.T @ links)
    mean = covariance @ (sites["weight"] * sites["centre"])
    return Gaussian(target, edges, mean, covariance)


def assert_means(values, expected):
    """Each of many means agrees, and so does their average, which is far sharper.

    Among a thousand comparisons, one is 5.3 standard errors off once in 9,000 runs.
    """
    errors = values - expected
    assert np.all(np.abs(errors.mean((0, 1))) < 5.3 * standard_error(errors))
    pooled = errors.mean(axis=-1)
    assert abs(pooled.mean()) < 4.5 * standard_error(pooled)
    assert 4.5 * standard_error(pooled) < 0.06, "too few draws to tell"


def assert_gaussian(draws, model):
    """Means, variances and neighbours' covariances agree."""
    sd = np.sqrt(np.diag(model.covariance))
    z, (i, j) = (np.asarray(draws, float) - model.mean) / sd, model.edges.T
    assert_means(z, 0.0)
    assert_means(z * z, 1.0)
    assert_means(z[..., i] * z[..., j], model.covariance[i, j] / (sd[i] * sd[j]))
