import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special

import pdmpjax as pdmp
from tests.statistics import (
    BANANA_MEAN,
    BANANA_VARIANCE,
    assert_mean,
    assert_moments,
    banana,
    normal,
)

GLOBAL = [
    pdmp.ZigZag(),
    pdmp.BouncyParticle(),
    pdmp.ForwardEventChain(),
    pdmp.Boomerang(),
    pdmp.CoordinateSampler(),
    pdmp.SpeedUpZigZag(),
]
VARIANTS = [
    pdmp.ZigZag(speeds=[0.5, 1, 2], excess_rate=[0.0, 0.3, 1.0]),
    pdmp.BouncyParticle(0.5, velocity="sphere"),
    pdmp.ForwardEventChain(0.0, refresh_rate=0.5),
    pdmp.ForwardEventChain(antithetic=False),
]


def name(sampler):
    return type(sampler).__name__


def log_gamma(x):
    """Skewed: exp(x) is Gamma(2)."""
    return jnp.sum(2 * x - jnp.exp(x))


def long_run(target, size, sampler):
    path = pdmp.simulate(
        target, jnp.zeros(size), key=0, sampler=sampler, num_events=200_000
    )
    assert path.stats.violations == 0
    assert path.stats.certified
    return np.asarray(path.discretize(50_000))[None]


def slow_if_it_orbits(sampler):
    """Orbits seldom reach the banana's tail, so warm-up spaces their draws widely."""
    orbits = isinstance(sampler, pdmp.Boomerang)
    return pytest.param(sampler, marks=[pytest.mark.slow] * orbits)


@pytest.mark.parametrize("sampler", [*map(slow_if_it_orbits, GLOBAL)], ids=name)
def test_banana_through_sample(sampler):
    result = pdmp.sample(banana, jnp.zeros(2), key=0, sampler=sampler, num_draws=20_000)
    assert result.stats.certified
    assert_moments(result.draws, BANANA_MEAN, BANANA_VARIANCE)
    assert_mean(np.prod(result.draws - BANANA_MEAN, axis=-1), 1.0)


@pytest.mark.parametrize("sampler", GLOBAL + VARIANTS, ids=name)
@pytest.mark.one_in(3)
def test_skewed_target(sampler):
    draws = long_run(log_gamma, 3, sampler)
    assert_moments(draws, special.digamma(2), special.polygamma(1, 2))


@pytest.mark.parametrize("size", [1, 2, 20])
@pytest.mark.one_in(3)
def test_forward_event_chain_in_any_dimension(size):
    draws = long_run(normal, size, pdmp.ForwardEventChain())
    assert_moments(draws, 0.0, 1.0)
    assert_mean(np.sum(draws**2, axis=-1) ** 2, size * (size + 2))


@pytest.mark.parametrize("factor", [0.8, 1.2])
def test_a_rate_that_is_a_fifth_off_fails(factor):
    draws = long_run(lambda x: factor * log_gamma(x), 3, pdmp.ZigZag())
    with pytest.raises(AssertionError):
        assert_mean((draws - special.digamma(2)) ** 2, special.polygamma(1, 2))


@pytest.mark.parametrize("sampler", GLOBAL[:3], ids=name)
def test_a_gaussian_has_no_shadow_events(sampler):
    precision = jnp.array([[2.0, 0.9], [0.9, 1.0]])
    target = lambda x: -x @ precision @ x / 2  # noqa: E731
    path = pdmp.simulate(target, jnp.ones(2), key=0, sampler=sampler)
    # The last iteration only settles the last event.
    assert path.stats.iterations == path.stats.events + 1


def test_boomerang_never_bounces_on_its_own_gaussian():
    path = pdmp.simulate(normal, jnp.ones(2), key=0, sampler=pdmp.Boomerang(1.0))
    assert path.durations.min() >= 0.5


@pytest.mark.slow
def test_a_long_float32_run_stays_accurate():
    with jax.enable_x64(False):
        target = lambda x: log_gamma(x - 100)  # noqa: E731
        path = pdmp.simulate(target, jnp.full(2, 100.0), key=0, num_events=3_000_000)
        mean, variance, ess = path.mean() - 100, jnp.diag(path.cov()), path.ess()
        draws = np.asarray(path.discretize(500_000))[None] - 100
    assert mean.dtype == np.float32
    assert path.stats.violations == 0
    exact_mean, exact_variance = special.digamma(2), special.polygamma(1, 2)
    assert np.all(np.abs(mean - exact_mean) < 4.5 * np.sqrt(exact_variance / ess))
    assert_mean((draws - exact_mean) ** 2, exact_variance, within=0.015)
    np.testing.assert_allclose(variance, exact_variance, atol=0.015)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: pdmp.ZigZag(speeds=0), "speeds"),
        (lambda: pdmp.BouncyParticle(-1), "refresh_rate"),
        (lambda: pdmp.BouncyParticle(velocity="cube"), "sphere"),
        (
            lambda: pdmp.simulate(normal, np.zeros(2), 0, pdmp.ZigZag([1, 2, 3])),
            "shaped",
        ),
    ],
)
def test_bad_settings(make, message):
    with pytest.raises(ValueError, match=message):
        make()
