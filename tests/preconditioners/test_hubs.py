"""What the fit of hubs learns from their tails, and among very many coordinates."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from pdmpjax.preconditioners import Frame, Hierarchical, LowRank
from pdmpjax.preconditioners.hub_fit import fitted_layer
from pdmpjax.preconditioners.hub_layer import HubLayer
from pdmpjax.preconditioners.hub_slopes import measured_slopes
from pdmpjax.preconditioners.necks import deepened
from pdmpjax.preconditioners.nesting import nested_layer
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


def three_levels(x):
    """x[0] is the log of the scale of x[1], which is that of all the others."""
    inner = jnp.sum(x[2:] ** 2) / jnp.exp(2 * x[1]) / 2 + len(x[2:]) * x[1]
    return 2 * (x[0] + 1) ** 2 + x[1] ** 2 / jnp.exp(2 * x[0]) / 2 + x[0] + inner


@pytest.mark.parametrize("as_partner", [False, True])
def test_a_hub_or_partner_in_a_funnel_follows_that_funnels_hub(as_partner):
    x = np.random.default_rng(0).normal(size=(2000, 3))
    x[:, 0] = x[:, 0] / 2 - 1
    x[:, 1] *= np.exp(x[:, 0])
    x[:, 2] *= np.exp(x[:, 1])
    gradients = np.asarray(jax.vmap(jax.grad(three_levels))(x))
    roles = ([0], [], {2: 1}) if as_partner else ([1, 0], [])
    layer = nested_layer(HubLayer.identity(3, True), x, gradients, *roles)

    z = layer.inverse(x)
    narrow, wide = (z[side * (x[:, 0] + 1) > 0.5, 1].std() for side in (-1, 1))
    assert narrow / wide == pytest.approx(1, abs=0.3)  # It is 0.2 in x.
    np.testing.assert_allclose(layer.forward(z), x, atol=1e-10)
    np.testing.assert_allclose(jax.jit(HubLayer.inverse)(layer, x), z, atol=1e-10)

    def potential(z):
        return three_levels(layer.forward(z)) - layer.log_det(z)

    jacobians = jax.jit(jax.vmap(jax.jacfwd(layer.forward)))(z[:5])
    log_dets = np.linalg.slogdet(jacobians)[1]
    np.testing.assert_allclose(layer.log_det(z[:5]), log_dets, atol=1e-10)
    slopes = jax.jit(jax.vmap(jax.grad(potential)))(z[:5])
    np.testing.assert_allclose(layer.pulled_back(x, gradients)[1][:5], slopes, 1e-8)


def test_probes_carry_a_fit_further_down_a_neck_than_the_draws_went():
    def potential(x):
        """Centred effects whose data are not normal, so that no fit is exact."""
        prior = jnp.sum(x[1:] ** 2) / jnp.exp(2 * x[0]) / 2 + len(x[1:]) * x[0]
        return prior + jnp.sum(5 * jnp.exp(x[1:]) - 8 * x[1:])

    def gradient_at(points):
        return np.asarray(jax.vmap(jax.grad(potential))(points))

    rng = np.random.default_rng(0)
    log_scale = -rng.gamma(4, 0.15, (600, 1))
    precision = np.exp(-2 * log_scale) + 7
    effects = 3 / precision + rng.normal(size=(600, 20)) / precision**0.5
    x = np.hstack([log_scale, effects])
    plain = fitted_layer(HubLayer.identity(21, True), x, gradient_at(x), [0], [])
    deep = deepened(plain, x, gradient_at(x), gradient_at)

    def steepness(layer, log_scale):
        """The sd of the effects' gradients in z, under their law in a neck."""
        neck = np.exp(log_scale) * rng.normal(size=x.shape)
        neck[:, 0] = log_scale
        return layer.pulled_back(neck, gradient_at(neck))[1][:, 1:].std()

    assert log_scale.min() > -2.5
    assert steepness(plain, -4.0) > 4 * steepness(plain, -2.0)
    assert steepness(deep, -4.0) == pytest.approx(steepness(deep, -2.0), rel=0.3)
    assert deepened(plain, x * [-1, *[1] * 20], gradient_at(x), gradient_at) is None
