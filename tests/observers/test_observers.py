import jax
import jax.numpy as jnp
import numpy as np
import pytest

import pdmpjax as pdmp
from pdmpjax import observers
from tests.statistics import BANANA_MEAN, Z, banana, normal


class Highest(observers.Observer):
    def init(self, segment):
        return segment.x

    def update(self, state, segment):
        return jnp.maximum(state, segment.at(segment.duration))


def wave(x):
    return jnp.sin(x[0] * x[1])


OBSERVERS = {
    "mean": observers.Mean(),
    "cov": observers.Covariance(),
    "variance": observers.Covariance(diagonal=True),
    "wave": observers.Expectation(wave, order=24),
    "lags": observers.Autocorrelation(0.7, lags=5),
    "batches": observers.BatchMeans(batches=8),
    "own": Highest(),
}


@pytest.mark.parametrize("sampler", [pdmp.ZigZag(), pdmp.Boomerang()])
@pytest.mark.one_in(9)
def test_observers_agree_with_the_stored_path(sampler):
    options = {"centre": [1, 1], "preconditioner": [0.8, 1.5], "observers": OBSERVERS}
    path = pdmp.simulate(banana, [0, 0], 0, sampler, 3000, **options)
    seen = path.observed
    np.testing.assert_allclose(seen["mean"], path.mean(), rtol=1e-9)
    np.testing.assert_allclose(seen["cov"], path.cov(), rtol=1e-9)
    np.testing.assert_allclose(seen["variance"], np.diag(path.cov()), rtol=1e-9)
    np.testing.assert_allclose(seen["wave"], path.expectation(wave, 96), atol=1e-5)
    assert np.all(seen["own"] >= path.positions.max(axis=0) - 1e-9)

    grid = path.at(np.arange(0.7, path.times[-1], 0.7))
    grid -= grid.mean(axis=0)
    sums = np.array([np.sum(grid[k:] * grid[: len(grid) - k], 0) for k in range(6)])
    np.testing.assert_allclose(seen["lags"], sums / sums[0], atol=1e-7)

    batches = seen["batches"]
    count, length = int(batches.batches), float(batches.batch_length)
    assert 8 <= count == path.times[-1] // length < 16
    fine = path.at((np.arange(count * 50_000) + 0.5) * length / 50_000)
    asymptotic = length * fine.reshape(count, -1, 2).mean(axis=1).var(axis=0, ddof=1)
    np.testing.assert_allclose(batches.asymptotic_variance, asymptotic, rtol=1e-4)
    np.testing.assert_allclose(batches.mean, path.mean(), rtol=1e-9)
    ess = path.times[-1] * np.diag(path.cov()) / asymptotic
    np.testing.assert_allclose(batches.ess, ess, rtol=1e-4)


@pytest.mark.slow
def test_observe_runs_the_same_path_without_storing_it():
    path = pdmp.simulate(banana, [0, 0], key=0, num_events=100)
    seen = pdmp.observe(banana, [0, 0], key=0, num_events=100, observers=OBSERVERS)
    np.testing.assert_allclose(seen.observed["mean"], path.mean(), rtol=1e-7)
    np.testing.assert_allclose(seen.position, path.positions[-1], rtol=1e-7)
    timed = pdmp.observe(banana, [0, 0], key=0, duration=50.0, observers=OBSERVERS)
    np.testing.assert_allclose(timed.time, 50.0)
    np.testing.assert_allclose(timed.position, path.at(50.0), rtol=1e-6)


def test_observers_keep_their_digits_in_float32():
    with jax.enable_x64(False):
        watching = [observers.Mean(), observers.Covariance(), observers.BatchMeans()]
        target = lambda x: normal(x - 1000)  # noqa: E731
        seen = pdmp.observe(target, 1000.0, 0, num_events=5_000_000, observers=watching)
    mean, covariance, batches = seen.observed
    # Zig-Zag's asymptotic variances are 2 √(2/π) for the mean and twice that here.
    error = np.sqrt(2 * np.sqrt(2 / np.pi) / seen.time)
    assert abs(mean - 1000) < Z * error
    assert abs(covariance[0, 0] - 1) < Z * error * np.sqrt(2)
    assert abs(batches.asymptotic_variance / seen.time / error**2 - 1) < Z * np.sqrt(
        2 / 64
    )


def test_sample_observes_without_keeping_draws():
    watching = {"batches": observers.BatchMeans()}
    result = pdmp.sample(banana, [0, 0], key=0, observers=watching, keep_draws=False)
    result = result.extend(20_000)
    assert result.draws.shape == (4, 0, 2)
    batches = result.observed["batches"]
    errors = np.sqrt(batches.variance / batches.ess)
    assert np.all(np.abs(batches.mean - BANANA_MEAN) < Z * errors)
    assert errors.max() < 0.03
    with pytest.raises(ValueError, match="keep_draws"):
        result.summary()
