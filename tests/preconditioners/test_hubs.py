"""What the fit of hubs learns from their tails, and among very many coordinates."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from pdmpjax.preconditioners import Frame, Hierarchical, LowRank
from pdmpjax.preconditioners.hub_fit import fitted_layer
from pdmpjax.preconditioners.hub_layer import HubLayer
from pdmpjax.preconditioners.hub_slopes import measured_slopes
from tests.preconditioners.test_maps import SIZE, fitted, hierarchy


def conditionally_normal(location, log_scale, size, count=400):
    """Draws and the gradient, for effects whose law follows a standard normal x[0]."""

    def potential(x):
        z = (x[1:] - location(x[0])) / jnp.exp(log_scale(x[0]))
        return x[0] ** 2 / 2 + jnp.sum(z**2 / 2 + log_scale(x[0]))

    x = np.random.default_rng(0).normal(size=(count, size))
    x[:, 1:] = location(x[:, :1]) + np.exp(log_scale(x[:, :1])) * x[:, 1:]
    gradient = jax.jit(jax.vmap(jax.grad(potential)))
    return x, lambda points: np.asarray(gradient(points))


@pytest.mark.slow
def test_an_umbrella_lifts_only_the_tails_of_scale_hubs():
    plain = fitted("hubs over dense")
    frame = plain.with_umbrella()

    def lift(hub, depth):
        x = plain.centre + depth * plain.spread * (np.arange(SIZE) == hub)
        y = jnp.asarray(plain.inverse(x))
        return frame.linearize(y)[1] - plain.linearize(y)[1]

    assert lift(0, -20) == pytest.approx(3)
    assert lift(0, -3) > 1
    assert lift(1, -3) == pytest.approx(lift(1, 0))

    def potential(y):
        x, log_det, _ = frame.linearize(y)
        return hierarchy(x) - log_det

    y = jnp.full(SIZE, -2.0)
    x, _, pull_back = frame.linearize(y)
    ours = pull_back(jax.grad(hierarchy)(x))
    np.testing.assert_allclose(ours, jax.jit(jax.grad(potential))(y), atol=1e-8)


def test_a_scale_that_is_least_in_the_middle_is_learnt():
    x, gradient_at = conditionally_normal(lambda u: 0 * u, lambda u: u**2 / 8, 6)
    layer = fitted_layer(HubLayer.identity(6, True), x, gradient_at(x), [0], [])
    log_scales = [layer.log_det(np.eye(6)[0] * u) / 5 for u in (-2, 0, 2)]
    np.testing.assert_allclose(np.diff(log_scales), [-0.5, 0.5], atol=0.06)


def test_slight_slopes_are_measured():
    x, gradient_at = conditionally_normal(lambda u: 0.05 * u, lambda u: 0.03 * u, 2001)
    slopes = measured_slopes(gradient_at, x, gradient_at(x), 0)
    for found, truth in zip(slopes, (0.03, 0.05), strict=True):
        assert np.sqrt(np.mean((found[1:] - truth) ** 2)) < truth / 3


def test_among_thousands_of_coordinates_few_draws_find_the_one_hub():
    x, gradient_at = conditionally_normal(lambda u: 0 * u, lambda u: 0.03 * u, 5001, 60)
    diagonal = LowRank.around(Frame(np.zeros(5001), np.ones(5001)))
    frame = Hierarchical.around(diagonal).fit(x, gradient_at(x), gradient_at)
    assert frame.hubs.places() == [0]
    before, after = gradient_at(x)[:, 0], frame.pull_at(x, gradient_at(x))[:, 0]
    assert before.var() > 6
    assert after.var() < 2
