import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special

import pdmpjax as pdmp
from tests.engines.local import graphs
from tests.statistics import assert_same_moments

# All are large enough for the parallel scheduler, and the star's centre is a hub.
GRAPHS = {
    "chain": graphs.chain(50),
    "lattice": graphs.lattice(10),
    "star": graphs.star(130),
}
SAMPLERS = {
    "zigzag": None,
    "blocks": pdmp.LocalBouncyParticle(blocks=3),
    "factors": pdmp.LocalBouncyParticle(blocks="factors"),
}


def draws_of(target, init, sampler=None, num_draws=1500, **options):
    result = pdmp.sample(
        target, init, 0, 2, num_draws, sampler, **{"warmup": 0.3, **options}
    )
    assert result.stats.certified
    assert not result.stats.violations.any()
    return result.draws


@pytest.mark.parametrize("sampler", SAMPLERS)
@pytest.mark.parametrize("graph", GRAPHS)
@pytest.mark.one_in(4)
def test_sparse_gaussian(graph, sampler):
    model = graphs.gaussian(GRAPHS[graph])
    draws = draws_of(model.target, 0 * model.mean, SAMPLERS[sampler])
    graphs.assert_gaussian(draws, model)


@pytest.mark.parametrize(
    ("sampler", "size"),
    [
        (None, 120),
        (pdmp.LocalBouncyParticle(np.arange(40) ** 2 % 7), 40),
        (SAMPLERS["factors"], 40),
    ],
    ids=["zigzag", "labels", "factors"],
)
@pytest.mark.slow
def test_irregular_graph_with_repeated_indices(sampler, size):
    model = graphs.gaussian(graphs.irregular(size))
    graphs.assert_gaussian(draws_of(model.target, 0 * model.mean, sampler), model)


@pytest.mark.slow
def test_large_chain_in_float32_with_a_digested_warm_up():
    model = graphs.gaussian(graphs.chain(600))
    with jax.enable_x64(False):
        target, _ = graphs.field(model.edges)
        result = pdmp.sample(target, np.zeros(600), 0, 2, 1000, warmup=0.5)
    assert result.draws.dtype == np.float32
    assert not result.stats.violations.any()
    graphs.assert_gaussian(result.draws, model)
    # The fit's limit: the geometric mean of the marginal and the conditional sd.
    precision = np.linalg.inv(model.covariance)
    expected = (np.diag(model.covariance) / np.diag(precision)) ** 0.25
    np.testing.assert_allclose(result.tuning.frame.scale, expected, rtol=0.15)


@pytest.mark.slow
def test_poisson_chain_agrees_with_a_global_sampler():
    counts = np.array([0.0, 3, 1, 0, 12, 40, 2, 0])
    target = pdmp.FactorTarget(
        [
            pdmp.Factor(
                lambda x, y: y * x[0] - jnp.exp(x[0]), np.arange(8)[:, None], counts
            ),
            pdmp.Factor(
                lambda x: -jnp.logaddexp(x[1] - x[0], x[0] - x[1]), graphs.chain(8)
            ),
        ]
    )
    reference = draws_of(target, np.zeros(8), pdmp.ForwardEventChain(), 8000)
    for sampler in (None, SAMPLERS["blocks"]):
        assert_same_moments(draws_of(target, np.zeros(8), sampler, 8000), reference)


@pytest.mark.slow
def test_kinks_and_poles():
    """Gamma increments, with a pole at zero, and Laplace ones, with a kink."""
    first, second = np.arange(60).reshape(30, 2).T
    target = pdmp.FactorTarget(
        [
            pdmp.Factor(lambda x: 2 * jnp.log(x[0]) - x[0], first[:, None]),
            pdmp.Factor(lambda x: -jnp.abs(x[1] - x[0]), np.stack([first, second], 1)),
        ]
    )
    draws = draws_of(target, np.ones(60))
    graphs.assert_means(np.log(draws[..., first]), special.digamma(3))
    graphs.assert_means(np.abs(draws[..., second] - draws[..., first]), 1.0)
