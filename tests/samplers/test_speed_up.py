import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import integrate, stats

import pdmpjax as pdmp
from pdmpjax.samplers.speed_up import SpeedUpFlow
from tests.statistics import Z, assert_mean

TAILS = np.array([0.3, 0.1, 0.01, 0.001])


def student(degrees):
    return lambda x: -(degrees + x.size) / 2 * jnp.log1p(jnp.sum(x**2) / degrees)


def test_the_flow_solves_its_equation_from_far_out():
    x, v = np.array([-3e4, -2e4, 5.0]), np.array([1.0, 1.0, -0.5])
    exact = integrate.solve_ivp(
        lambda _, x: v * np.sqrt(1 + x @ x), (0, 2), x, rtol=1e-11
    ).y[:, -1]
    np.testing.assert_allclose(SpeedUpFlow()(x, v, 2.0)[0], exact, rtol=1e-7)


# A million events take a Cauchy path out to where float32 underflows in the bound.
@pytest.mark.parametrize(
    ("degrees", "dtype"), [(5, "f4"), (2, "f4"), (5, "f8"), (2, "f8"), (1, "f8")]
)
@pytest.mark.parametrize("size", [1, 3])
@pytest.mark.one_in(10)
def test_tails_of_a_student_t(degrees, size, dtype):
    cuts = stats.t.isf(TAILS, degrees)

    def tails(key):
        x, sampler = jnp.zeros(size, dtype), pdmp.SpeedUpZigZag()
        path = pdmp.simulate(student(degrees), x, key, sampler, 20_000)
        return (path.discretize(20_000)[:, :1] > cuts).mean(0), path.stats

    found, counts = jax.vmap(tails)(jnp.arange(64 * size))
    assert counts.certified
    assert not (counts.violations.any() or counts.status.any())
    error = np.std(found, axis=0, ddof=1) / np.sqrt(len(found))
    assert np.all(np.abs(found.mean(0) - TAILS) < Z * error)
    assert np.all(Z * error < 0.3 * TAILS)


@pytest.mark.slow
@pytest.mark.parametrize("degrees", [1, 2, 5])
def test_a_student_t_through_sample(degrees):
    def logdensity(x):
        return student(degrees)((x - 50) / 3)

    result = pdmp.sample(logdensity, 0.0, 0, 4, 20_000, pdmp.SpeedUpZigZag())
    assert result.stats.certified
    beyond = result.draws[..., None] > stats.t.isf(TAILS, degrees, 50, 3)
    assert_mean(beyond, TAILS, within=0.8 * TAILS)


@pytest.mark.slow
def test_path_averages_are_exact():
    options = {"num_events": 40, "centre": 1.0, "preconditioner": 2.0}
    path = pdmp.simulate(student(1), -1e6, 0, pdmp.SpeedUpZigZag(), **options)
    times = np.linspace(0, path.times[-1], 400_001)
    x = np.asarray(path.at(times))
    mean = integrate.simpson(x, x=times) / times[-1]
    variance = integrate.simpson((x - mean) ** 2, x=times) / times[-1]
    np.testing.assert_allclose([path.mean(), path.cov()[0, 0]], [mean, variance], 1e-7)
