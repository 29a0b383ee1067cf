import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special

import pdmpjax as pdmp
from tests.statistics import Z, normal


def assert_unbiased(estimates, expected, within):
    """Independent estimates, one a row, agree with the expected value."""
    error = np.std(estimates, axis=0, ddof=1) / np.sqrt(len(estimates))
    assert np.all(np.abs(np.mean(estimates, axis=0) - np.array(expected)) < Z * error)
    assert np.all(Z * error < within)


def gaussian(x, params):
    return normal((x - params["mean"]) / params["scale"])


def test_gaussian_gradient_under_jit_and_vmap():
    def second(params, key):
        f = lambda x, p: jnp.sum(x**2) * p["scale"]  # noqa: E731
        return pdmp.expectation(f, gaussian, params, jnp.zeros(2), key)

    params = {"mean": jnp.array([1.0, -2.0]), "scale": 0.5}
    both = jax.jit(jax.vmap(jax.value_and_grad(second), (None, 0)))
    values, gradients = both(params, jnp.arange(40))
    assert_unbiased(values, 0.5 * (5 + 2 * 0.25), 0.05)
    assert_unbiased(gradients["mean"], [1.0, -2.0], 0.1)
    assert_unbiased(gradients["scale"], 5 + 6 * 0.25, 0.3)


@pytest.mark.slow
def test_gamma_derivatives_of_first_and_second_order():
    def mean_log(shape, key):
        logdensity = lambda x, a: a * x - jnp.exp(x)  # noqa: E731
        return pdmp.expectation(lambda x, _: x, logdensity, shape, 0.0, key)

    both = jax.jit(jax.value_and_grad(jax.grad(mean_log)))
    first, second = np.array([both(3.0, key) for key in range(60)]).T
    assert_unbiased(first, special.polygamma(1, 3), 0.02)
    assert_unbiased(second, special.polygamma(2, 3), 0.03)


@pytest.mark.slow
def test_carried_chains_skip_warm_up():
    def mean(params, init, key):
        f = lambda x, _: {"x": x}  # noqa: E731
        return pdmp.expectation(f, gaussian, params, init, key, return_chains=True)

    params = {"mean": jnp.array([500.0, 0.0]), "scale": jnp.array([1e-2, 1e2])}
    _, chains = mean(params, jnp.zeros(2), 0)
    assert chains.position.shape == (4, 2)
    moved = {**params, "mean": params["mean"] + 2 * params["scale"]}
    values = [mean(moved, chains, key)[0]["x"] for key in range(1, 25)]
    assert_unbiased((np.array(values) - moved["mean"]) / params["scale"], 0.0, 0.05)


@pytest.mark.slow
def test_a_failure_is_an_error_or_nan():
    def value(sign):
        return pdmp.expectation(
            lambda x, _: x, lambda x, s: s * normal(x), sign, 1.0, 0
        )

    with pytest.raises(pdmp.SamplingError):
        value(-1.0)
    assert np.isnan(jax.jit(jax.value_and_grad(value))(-1.0)).all()
