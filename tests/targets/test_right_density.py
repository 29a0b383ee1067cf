"""Whole runs in float32, on densities that a rewrite or a cache could change."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from scipy import special

import pdmpjax as pdmp
from tests.statistics import assert_mean

slow = pytest.mark.slow
may_warn = pytest.mark.filterwarnings("ignore::pdmpjax.SamplingWarning")


@pytest.fixture(autouse=True)
def float32():
    with jax.enable_x64(False):
        yield


def assert_law(draws, mean, variance):
    assert_mean(draws, mean, within=0.25 * np.sqrt(variance))
    assert_mean((draws - mean) ** 2, variance, within=0.3 * variance)


def test_a_run_keeps_its_data_and_the_next_reads_the_new():
    raw = np.zeros(64, np.float32)
    shared, converted = raw[(-raw.ctypes.data % 64) // 4 :][:2], np.zeros(2)

    def f(x):
        return -jnp.sum((x - shared - converted) ** 2) / 2

    result = pdmp.sample(f, jnp.zeros(2), key=0)
    shared[:], converted[:] = 5, 2
    assert_law(result.extend(1000).draws[:, 1000:], 0, 1)
    assert_law(pdmp.sample(f, jnp.zeros(2), key=0).draws, 7, 1)


def test_interpolation_over_columns():
    knots, y = jnp.linspace(-20, 20, 5), np.array([[0.0, 3.0], [-3.0, 0.0]])

    def f(x):
        mapped = jax.vmap(lambda c: jnp.interp(c, knots, knots), in_axes=1)(x)
        return -jnp.sum((mapped - y) ** 2) / 2

    assert_law(pdmp.sample(f, jnp.zeros((2, 2)), key=0).draws, y.T, 1)


@slow
def test_a_wide_table():
    r, grid = np.geomspace(0.003, 100, 60), np.linspace(0.5, 2, 30001)

    def f(x, interp=jnp.interp):
        return -((interp(x, r, r**-3) - 1) ** 2) / 0.02 - (x - 1) ** 2 / 0.08

    weights = np.exp(f(grid, np.interp))
    mean = np.average(grid, weights=weights)
    variance = np.average((grid - mean) ** 2, weights=weights)
    assert_law(pdmp.sample(f, 1.0, key=0).draws, mean, variance)


@slow
def test_many_successes():
    def f(z):
        return 3e7 * jax.nn.log_sigmoid(z) + 5 * jax.nn.log_sigmoid(-z)

    result = pdmp.sample(f, 15.0, key=0, engine="thinning")
    mean = special.digamma(3e7) - special.digamma(5)
    assert_law(result.draws, mean, special.polygamma(1, [3e7, 5]).sum())
    assert result.stats.certified and not result.stats.violations.any()


@slow
@may_warn
def test_a_ref():
    def f(x):
        total = jax.new_ref(jnp.zeros(()))
        total[...] += -((x - 4) ** 2) / 2
        return total[...] - x**2 / 2

    assert_law(pdmp.sample(f, 0.0, key=0).draws, 2, 0.5)


@slow
@may_warn
def test_complex_numbers():
    def f(x):
        # By Parseval's identity the first term is -|x|² / 2. The second is constant.
        power = jnp.sum(jnp.abs(jnp.fft.fft(x + 0j)) ** 2) / 8
        return -power + 3 * jnp.abs(jnp.exp(1j * x[0]))

    assert_law(pdmp.sample(f, jnp.arange(4.0) ** 2, key=0).draws, 0, 1)


@slow
@may_warn
def test_a_jump_by_copysign_is_sampled_and_thinning_refuses_it():
    def f(x):
        return -(x**2) / 2 + jnp.copysign(1.0, x)

    assert_mean(pdmp.sample(f, 0.5, key=0).draws > 0, special.expit(2), within=0.1)
    with pytest.raises(pdmp.SamplingError, match="jump"):
        pdmp.sample(f, 0.5, key=0, engine="thinning")


@slow
def test_a_registered_function_that_reads_a_changed_value():
    read = {}
    bowl = pdmp.register_rule(
        lambda x: (x - read["shift"]) ** 2 / 2,
        lambda order, low, high: (1.0, 1.0) if order == 2 else (0.0, 0.0),
    )
    for shift in (0.0, 3.0):
        read["shift"] = shift
        assert_law(pdmp.sample(lambda x: -bowl(x), 0.0, key=0).draws, shift, 1)


@slow
def test_a_checkpoint_is_refused_after_an_edit_to_a_loop(tmp_path):
    def run(lagged):
        def f(x):
            def step(level, _):
                new = level + x
                return new, level if lagged else new

            levels = lax.scan(step, jnp.zeros(()), length=3)[1]
            return -50 * jnp.sum((levels - jnp.arange(1.0, 4.0)) ** 2)

        return pdmp.sample(f, 0.0, key=0, checkpoint=tmp_path / "run.npz")

    assert_law(run(False).draws, 1, 1 / 1400)
    with pytest.raises(ValueError, match="another model"):
        run(True)
