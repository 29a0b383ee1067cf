"""The coalescent sampler's marginal likelihood against quadrature over genealogies."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

from examples.coalescent import smc
from examples.coalescent_passage import Sites

RATES = np.array([0.3, 0.5, 0.8, 1.2])
EQUILIBRIUM = np.tile([0.5, 0.3, 0.2], (4, 1))
GENOTYPES = np.array([[0, 1, 2, 0], [0, 1, 0, 0], [1, 1, 2, 2]])
# Nodes and weights for an expectation under the standard exponential.
NODES, WEIGHTS = np.polynomial.laguerre.laggauss(100)


def carried(likelihoods, time):
    """Likelihoods of each site's states, at the top of a branch of this length."""
    kept = np.exp(-RATES * time[..., None])[..., None]
    fresh = np.sum(EQUILIBRIUM * likelihoods, axis=-1, keepdims=True)
    return kept * likelihoods + (1 - kept) * fresh


def at_root(likelihoods):
    return np.prod(np.sum(EQUILIBRIUM * likelihoods, axis=-1), axis=-1)


def marginal_likelihood(genotypes):
    leaves = np.eye(3)[genotypes]
    if len(leaves) == 2:
        return WEIGHTS @ at_root(carried(leaves[0], NODES) * carried(leaves[1], NODES))
    first, second = np.meshgrid(NODES / 3, NODES, indexing="ij")
    total = 0
    for a, b, c in (np.roll(leaves, shift, axis=0) for shift in range(3)):
        pair = carried(carried(a, first) * carried(b, first), second)
        total += WEIGHTS @ at_root(pair * carried(c, first + second)) @ WEIGHTS / 3
    return total


@pytest.mark.parametrize("leaves", [2, 3])
@pytest.mark.slow
def test_marginal_likelihood(leaves):
    sites, genotypes = Sites(RATES, EQUILIBRIUM), GENOTYPES[:leaves]
    runs = [smc(sites, genotypes, jax.random.key(seed), 100) for seed in range(30)]
    estimates = jnp.exp(jnp.array([run.log_marginal_likelihood for run in runs]))
    ratios = np.asarray(estimates) / marginal_likelihood(genotypes)
    assert stats.sem(ratios) < 0.01
    assert abs(ratios.mean() - 1) < 4 * stats.sem(ratios)
