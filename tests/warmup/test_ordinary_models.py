"""Models of kinds that often give samplers trouble, with defaults and in float32."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from jax.scipy.stats import norm
from scipy import stats

import pdmpjax as pdmp
from tests.statistics import assert_mean


@pytest.fixture(autouse=True)
def float32():
    with jax.enable_x64(False):
        yield


def grid_mean(logs, values):
    return np.average(values, weights=np.exp(logs - logs.max()))


@pytest.mark.parametrize("engine", ["auto", "thinning"])
def test_rounding_in_large_counts_is_no_jump(engine):
    n, k = np.array([30_000, 30_000]), np.array([12_000, 12_020])

    def model():
        p = numpyro.sample("p", dist.Beta(1, 1).expand([2]))
        numpyro.sample("k", dist.Binomial(n, p), obs=k)

    p = pdmp.sample(pdmp.from_numpyro(model), key=0, engine=engine).draws["p"]
    assert_mean(p, (k + 1) / (n + 2), within=5e-4)


def test_a_jump_is_still_found_beside_that_rounding():
    def target(x):
        return (2e5 - x**2 / 2) - 2e5 + jnp.where(x > 0.5, 0.5, 0)

    with pytest.raises(pdmp.SamplingError, match="jump"):
        pdmp.sample(target, 0.0, key=0, engine="thinning")


def test_weights_near_zero():
    k = np.array([40, 12, 0, 0, 3, 0, 0, 1])

    def model():
        p = numpyro.sample("p", dist.Dirichlet(np.full(8, 0.3)))
        numpyro.sample("k", dist.Multinomial(56, p), obs=k)

    p = pdmp.sample(pdmp.from_numpyro(model), key=0).draws["p"]
    assert_mean(p, (k + 0.3) / 58.4, within=0.01)


@pytest.mark.slow
def test_a_removable_singularity():
    grid = np.linspace(-8, 8, 4000)
    x = pdmp.sample(lambda x: -(x**2) / 2 - jnp.expm1(x) / x, 0.5, key=0).draws
    assert_mean(x, grid_mean(-(grid**2) / 2 - np.expm1(grid) / grid, grid), within=0.1)


def test_a_default_start_that_gives_nan_is_moved():
    y = stats.genextreme(0.2).rvs(50, random_state=0)

    def model():
        xi = numpyro.sample("xi", dist.Uniform(-0.6, 0.6))
        t = 1 + xi * y
        numpyro.factor("y", jnp.sum(-(1 + 1 / xi) * jnp.log(t) - t ** (-1 / xi)))

    grid = np.linspace(-0.6, 0.6, 2000)
    logs = stats.genextreme.logpdf(y[:, None], -grid).sum(axis=0)
    target = pdmp.from_numpyro(model)
    assert_mean(
        pdmp.sample(target, key=0).draws["xi"], grid_mean(logs, grid), within=0.02
    )
    with pytest.raises(ValueError, match="at init"):
        pdmp.sample(target, {"xi": 0.0}, key=0)


@pytest.mark.parametrize("start", [(-3.0, 5.0), (9.0, 20.0), (1.0, 0.05)])
@pytest.mark.one_in(3)
def test_the_search_stays_on_the_side_of_init(start):
    y = np.array([1.2, 0.4, 2.2, 1.9, 0.7, 1.4, 0.1, 1.1])

    def logdensity(p):
        return norm.logpdf(y, p[0], p[1]).sum() - p[1]

    s = pdmp.sample(logdensity, list(start), key=0).draws[..., 1]
    grid = np.linspace(0.05, 20, 20_000)
    assert s.min() > 0
    logs = -7 * np.log(grid) - 4 * y.var() / grid**2 - grid
    assert_mean(s, grid_mean(logs, grid), within=0.06)


@pytest.mark.slow
def test_a_censored_gamma():
    t = np.random.default_rng(0).gamma(2, 2, 60)

    def model():
        shape = numpyro.sample("shape", dist.LogNormal(0, 1))
        law = dist.RightCensoredDistribution(dist.Gamma(shape, 0.5), t > 6)
        numpyro.sample("t", law, obs=np.minimum(t, 6))

    result = pdmp.sample(pdmp.from_numpyro(model), key=0)
    grid = np.linspace(0.5, 5, 2000)
    law = stats.gamma(grid, scale=2)
    logs = law.logpdf(t[t <= 6, None]).sum(0) + np.sum(t > 6) * law.logsf(6)
    expected = grid_mean(logs + stats.lognorm.logpdf(grid, 1), grid)
    assert_mean(result.draws["shape"], expected, within=0.03)


@pytest.mark.slow
def test_determinants_and_solves_are_certified():
    b = np.array([1.0, -1.0])

    def target(x, xp=jnp):
        a = xp.array([[2.0, 0.5], [-0.3, 1.0]]) + xp.exp(x) * xp.eye(2)
        terms = xp.linalg.slogdet(a)[1] - xp.linalg.det(a) / 9
        return terms - xp.sum(xp.linalg.solve(a, b) ** 2) - x**2 / 2

    result = pdmp.sample(target, 0.0, key=0, engine="thinning")
    grid = np.linspace(-6, 4, 500)
    assert result.stats.certified
    logs = np.array([target(x, np) for x in grid])
    assert_mean(result.draws, grid_mean(logs, grid), within=0.12)
