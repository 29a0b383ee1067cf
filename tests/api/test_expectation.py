import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special

import pdmpjax as pdmp
from pdmpjax.api.weighting import weighted_average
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


def position(x, _):
    return x


def step(x, t):
    return jnp.where(x > t, 1.0, 0.0)


def cut(x, inside):
    return jnp.where(inside, normal(x), -jnp.inf)


MOVING = {
    "jump": (position, lambda x, t: normal(x) + step(x[0], t)),
    "small jump in a tail": (position, lambda x, t: normal(x) + step(x[3], t + 2) / 20),
    "floor": (position, lambda x, t: normal(x) + jnp.floor(x[1] * t) / 4),
    "wall": (position, lambda x, t: cut(x, x[2] < t + 1.5)),
    "oblique wall": (position, lambda x, t: cut(x, x.sum() > -4 * t)),
    "NaN wall": (position, lambda x, t: normal(x) + 0 * jnp.sqrt(t + 1 - x[0])),
    "f": (lambda x, t: {"p": x[0] > 4 * t, "x": x}, lambda x, t: normal(x)),
}
STILL = {
    "jump": (position, lambda x, t: normal(x - t) + step(x[0], 0.3)),
    "jump's height": (position, lambda x, t: normal(x) + (t - 0.47) * step(x[0], 0)),
    "wall": (position, lambda x, t: cut(x - t, x[0] > 0)),
    "kink": (position, lambda x, t: normal(x) - jnp.where(x > t, x - t, 0).sum()),
    "soft wall": (position, lambda x, t: normal(x) + 2 * jnp.log(x[0] + 4 * t)),
    "f": (lambda x, t: step(x[0], 0.0) * t, lambda x, t: normal(x - t)),
}


@pytest.mark.parametrize("dtype", ["f4", "f8"])
@pytest.mark.parametrize(
    ("case", "moves"),
    [*((c, True) for c in MOVING.values()), *((c, False) for c in STILL.values())],
    ids=[*MOVING, *(f"still {name}" for name in STILL)],
)
@pytest.mark.one_in(9)
def test_a_gradient_is_nan_just_where_a_jump_moves(case, moves, dtype):
    f, logdensity = case
    t, rows = np.asarray(0.5, dtype), np.random.default_rng(0).normal(size=(4000, 8))
    points = rows[np.isfinite(jax.vmap(logdensity, (0, None))(rows, t))].astype(dtype)

    def total(t):
        parts = (lambda x: f(x, t)), (lambda x: logdensity(x, t))
        average = weighted_average(*parts, None, jnp.asarray(points), True)
        return sum(leaf.sum() for leaf in jax.tree.leaves(average))

    with jax.enable_x64(dtype == "f8"):
        value, gradient = jax.jit(jax.value_and_grad(total))(t)
    assert np.isfinite(value)
    assert np.isnan(gradient) == moves


@pytest.mark.slow
def test_only_the_parameters_that_move_a_jump_are_refused():
    def mean(t, shift):
        logdensity = lambda x, p: normal(x - p[1]) + step(x, p[0])  # noqa: E731
        return pdmp.expectation(position, logdensity, (t, shift), 0.0, 0)

    with pytest.raises(ValueError, match="jump"):
        jax.grad(mean)(1.5, 0.0)
    grid = np.linspace(-8, 8, 16001)
    variance = np.cov(grid, aweights=np.exp(-(grid**2) / 2 + (grid > 1.5)))
    assert jax.grad(mean, 1)(1.5, 0.0) == pytest.approx(variance, rel=0.15)


@pytest.mark.slow
@pytest.mark.parametrize(
    "target",
    [
        lambda x, rate: jnp.where(x > 0, -rate * x, -jnp.inf),
        pdmp.Target(potential=lambda x, rate: rate * x, lower=0.0),
        pdmp.Target(lambda x, rate: -rate * x, constraints="positive"),
    ],
)
def test_beside_a_wall(target):
    @jax.value_and_grad
    def both(rate, key):
        return pdmp.expectation(position, target, rate, 1.0, key)

    estimates = jax.jit(jax.vmap(both, (None, 0)))(2.0, jnp.arange(20))
    assert_unbiased(np.column_stack(estimates), [0.5, -0.25], 0.04)
    assert both(2.0, 0) == pytest.approx((0.5, -0.25), abs=0.1)


@pytest.mark.slow
def test_a_limit_that_moves_is_refused():
    def mean(t):
        target = pdmp.Target(potential=lambda x, _: x, lower=t)
        return pdmp.expectation(position, target, (), 2.0, 0)

    with pytest.raises(ValueError, match="wall"):
        jax.grad(mean)(1.0)


@pytest.mark.slow
@jax.enable_x64(False)
def test_too_few_digits_give_the_right_value_or_a_failure():
    count, exposure = 3e7, 6e5

    def logdensity(rate, p):
        return (
            jax.scipy.stats.gamma.logpdf(rate, 1.0)
            + p * jnp.log(rate)
            - exposure * rate
        )

    def square(p):
        f = lambda x, _: (x - (count + 1) / (exposure + 1)) ** 2 * (exposure**2 / count)  # noqa: E731
        return pdmp.expectation(f, logdensity, p, 50.0, 0, return_chains=True)

    assert square(count)[0] == pytest.approx(1, abs=0.15)
    value, chains = jax.jit(square)(count)
    assert np.isnan(value)
    assert np.all(chains.stats.status == pdmp.Status.FEW_DIGITS)
    date = lambda x, day: normal((x - day) / 0.002)  # noqa: E731
    with pytest.raises(pdmp.SamplingError, match="too few digits"):
        pdmp.expectation(position, date, 2459000.6, 2459000.6, 0)
