"""A large model of float64 is steered in float32 where that has digits enough."""

import jax.numpy as jnp
import numpy as np
import pytest

import pdmpjax as pdmp
from tests.statistics import assert_mean

SIZE = 1500


def around(centre):
    return lambda x: -jnp.sum(jnp.sqrt(1 + (x - centre) ** 2) + (x - centre) ** 2 / 2)


def second_moment():
    grid = np.linspace(-10, 10, 4001)
    return np.average(grid**2, weights=np.exp(-np.sqrt(1 + grid**2) - grid**2 / 2))


def run(centre):
    return pdmp.sample(around(centre), np.full(SIZE, centre), 0, 2, 600)


def test_the_law_is_kept_and_a_saved_run_goes_on_alike(tmp_path):
    result = run(1.0)
    assert "float32 to steer" in str(result.tuning)
    assert result.draws.dtype == np.float64
    assert_mean(np.mean((result.draws - 1) ** 2, -1), second_moment(), within=0.01)
    result.save(tmp_path / "run")
    again = pdmp.load(tmp_path / "run", around(1.0))
    np.testing.assert_array_equal(again.extend(5).draws, result.extend(5).draws)


@pytest.mark.slow
def test_a_posterior_too_narrow_for_float32_keeps_float64():
    result = run(1e8)
    assert "float32" not in str(result.tuning)
    assert_mean(np.mean((result.draws - 1e8) ** 2, -1), second_moment(), within=0.01)
