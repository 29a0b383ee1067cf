import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy import stats as jstats
from scipy import stats

import pdmpjax as pdmp
from tests.samplers.test_moments import GLOBAL, name
from tests.statistics import assert_mean, assert_moments, assert_same_moments


@pytest.mark.parametrize("sampler", GLOBAL, ids=name)
@pytest.mark.one_in(3)
def test_walls_under_a_dense_preconditioner(sampler):
    covariance = np.array([[1.0, 0.8], [0.8, 1.0]])
    precision = np.linalg.inv(covariance)
    target = pdmp.Target(
        lambda x: -x @ precision @ x / 2,
        lower=[0.0, -np.inf],
        upper=[np.inf, 1.0],
        inequalities=([[1.0, -1.0]], [0.7]),
    )
    draws = pdmp.sample(target, [0, 0], key=0, sampler=sampler, num_draws=5000).draws

    def inside(x):
        return (x[..., 0] >= 0) & (x[..., 1] <= 1) & (x[..., 0] - x[..., 1] <= 0.7)

    assert inside(draws).all()
    free = np.random.default_rng(0).multivariate_normal([0, 0], covariance, 400_000)
    assert_same_moments(draws, free[inside(free)][None])


@pytest.mark.parametrize("sampler", [None, pdmp.ZigZag()])
def test_a_flat_density_on_a_simplex(sampler):
    target = pdmp.Target(lambda x: 0.0, lower=0, inequalities=(np.ones(3), 1))
    result = pdmp.sample(target, np.zeros(3), key=0, sampler=sampler, num_draws=5000)
    assert_moments(result.draws, 1 / 4, 3 / 80)


# Paths that graze a wall where the density vanishes give this warning on some keys.
@pytest.mark.filterwarnings("ignore:The chains stalled")
def test_limits_as_pytrees_with_the_mode_on_a_wall():
    target = pdmp.Target(
        lambda p: -1000 * p["rate"] + jnp.log(p["share"]),
        lower=0.0,
        upper={"rate": np.inf, "share": 1.0},
    )
    draws = pdmp.sample(target, {"rate": 0, "share": 0}, key=0, num_draws=10_000).draws
    assert_moments(draws["rate"], 1e-3, 1e-6)
    assert_moments(draws["share"], 2 / 3, 1 / 18)


@pytest.mark.parametrize("sampler", [None, pdmp.ZigZag()])
@pytest.mark.parametrize(
    ("logdensity", "law"),
    [
        (lambda x: jstats.gamma.logpdf(x, 3.0), stats.gamma(3)),
        (lambda x: 0.05 * jnp.log(x - 5) - x, stats.gamma(1.05, 5)),
        (lambda x: -x - 1 / x - 2 * jnp.log(x), stats.geninvgauss(-1, 2)),
    ],
    ids=["gamma", "weak pole", "generalised inverse Gaussian"],
)
@pytest.mark.one_in(3)
def test_poles_need_no_declaration(logdensity, law, sampler):
    result = pdmp.sample(logdensity, 6.0, key=0, sampler=sampler, num_draws=5000)
    assert result.stats.certified
    assert_mean(result.draws, law.mean())
    assert_mean(result.draws < law.ppf(0.1), 0.1, within=0.02)


def test_kinks_sample_exactly():
    def huber(x):
        return jnp.where(jnp.abs(x) < 1, x**2 / 2, jnp.abs(x) - 0.5)

    result = pdmp.sample(
        lambda x: -jnp.abs(x[0]) - huber(x[1]), [0, 0], key=0, num_draws=10_000
    )
    assert result.stats.certified
    grid = np.linspace(-40, 40, 400_001)
    variance = np.average(grid**2, weights=np.exp(-huber(grid)))
    assert_moments(result.draws, 0.0, [2.0, variance])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"lower": 1.0}, "outside the target's limits"),
        ({"lower": 0.0, "upper": [1.0, 0.0]}, r"below upper.*x\[1\]"),
        ({"lower": [0, 0, 0]}, "shaped like the position"),
        ({"inequalities": (np.ones((2, 3)), np.ones(2))}, "2 columns"),
    ],
)
def test_bad_limits(options, message):
    with pytest.raises(ValueError, match=message):
        pdmp.sample(pdmp.Target(jnp.sum, **options), np.zeros(2), key=0)
