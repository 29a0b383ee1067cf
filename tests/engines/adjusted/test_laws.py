"""Known laws that thinning refuses, cannot prove or finds slow, with no warning."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import pdmpjax as pdmp
from tests.awkward import UNCOVERED, miswritten, rotated
from tests.statistics import assert_mean, assert_moments, normal


def draws_of(target, init, engine="auto", **options):
    result = pdmp.sample(target, init, key=0, engine=engine, **options)
    assert result.engine == "adjusted"
    assert result.stats.certified is True
    return result.draws


@pytest.mark.parametrize("case", UNCOVERED)
@pytest.mark.one_in(3)
def test_operations_with_no_enclosure(case):
    assert_moments(draws_of(UNCOVERED[case][0], 0.5, num_draws=2000), 0.0, 1.0)


def test_a_wrong_gradient():
    assert_moments(draws_of(miswritten, np.zeros(2), num_draws=2500), 0.0, 1.0)


def test_a_hopeless_enclosure():
    assert_moments(np.sinh(draws_of(rotated, np.zeros(2), num_draws=2500)), 0.0, 1.0)


def test_a_jump():
    target = lambda x: normal(x) + jnp.where(x[3] > 1, 1.5, 0)  # noqa: E731
    x = draws_of(target, np.zeros(10), num_draws=2500)
    above = stats.norm.sf(1) * np.exp(1.5)
    assert_mean(x[..., 3] > 1, above / (above + stats.norm.cdf(1)), within=0.06)


WALLS = {
    "-inf": (lambda x: jnp.where(x > -1, normal(x), -jnp.inf), stats.truncnorm(-1, 9)),
    "NaN": (lambda x: normal(x) + 0 * jnp.log(x + 1), stats.truncnorm(-1, 9)),
    "mode on the wall": (jax.scipy.stats.expon.logpdf, stats.expon()),
}


@pytest.mark.parametrize("case", WALLS)
@pytest.mark.one_in(3)
def test_an_undeclared_wall(case):
    target, law = WALLS[case]
    shares = law.cdf(draws_of(target, 0.5, num_draws=2000))
    assert shares.min() > 0
    assert_moments(shares, 1 / 2, 1 / 12)


def test_a_flat_density_between_undeclared_walls():
    x = draws_of(lambda x: jax.scipy.stats.uniform.logpdf(x).sum(), np.full(3, 0.5))
    assert_moments(x, 1 / 2, 1 / 12)
    assert_mean((x[..., 0] - 0.5) * (x[..., 1] - 0.5), 0.0, within=0.015)


def test_limits_in_twenty_dimensions():
    scales = np.logspace(-1, 1, 20)
    target = pdmp.Target(lambda x: normal(x / scales), 0.0, 1.5 * scales)
    shares = stats.truncnorm(0, 1.5).cdf(draws_of(target, scales, "adjusted") / scales)
    assert 0 <= shares.min() < shares.max() <= 1
    assert_moments(shares, 1 / 2, 1 / 12)


def test_a_flat_simplex_in_twenty_dimensions():
    target = pdmp.Target(lambda x: 0 * x[0], 0.0, inequalities=(np.ones(20), 1.0))
    x = draws_of(target, np.full(20, 0.04), "adjusted")
    assert_moments(stats.beta(1, 20).cdf(x), 1 / 2, 1 / 12)


@pytest.mark.slow
def test_two_thousand_dimensions_of_all_scales():
    scales = np.logspace(-2, 2, 2000)
    y = draws_of(lambda x: normal(x / scales - 1), np.zeros(2000)) / scales - 1
    for part in np.split(y, 4, axis=-1):
        assert_mean(part.mean(axis=-1), 0.0, within=0.01)
        assert_mean(np.mean(part**2, axis=-1), 1.0, within=0.01)
    # Of 2,000 variances from 1,000 or more effective draws, none is 6 sds off.
    assert np.abs(y.var(axis=(0, 1)) - 1).max() < 6 * np.sqrt(2 / 1000)


def test_a_heavy_tail():
    target = lambda x: jax.scipy.stats.t.logpdf(x, 2).sum()  # noqa: E731
    x = draws_of(target, np.zeros(3), "adjusted", num_draws=5000)
    assert_moments(stats.t(2).cdf(x), 1 / 2, 1 / 12)
    assert_mean(np.abs(x) > stats.t(2).isf(0.01), 0.02, within=0.01)


def test_a_step_far_wider_than_the_density_does_not_freeze_it():
    kernel = pdmp.kernel(lambda x: normal(x / 0.02), engine="adjusted")

    def step(state, key):
        state, _ = kernel.step(key, state)
        return state, state.position

    keys = jax.random.split(jax.random.key(0), 20_000)
    _, x = jax.jit(lambda: jax.lax.scan(step, kernel.init(0.0, 0), keys))()
    assert_moments(np.asarray(x)[None] / 0.02, 0.0, 1.0)
