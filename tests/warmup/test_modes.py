"""Chains in different modes are tuned to a mode's width, not to the gap."""

import jax.numpy as jnp
import numpy as np
import pytest

import pdmpjax as pdmp
from pdmpjax.targets import as_model
from pdmpjax.targets.evaluator import Evaluator
from pdmpjax.warmup.modes import pooling
from pdmpjax.warmup.passes import has_way_below


def mirrored(x):
    return -jnp.sum(((x**2 - 1) / 0.04) ** 2) / 2


@pytest.mark.parametrize(
    "options",
    [{"engine": "thinning"}, {"engine": "adjusted", "preconditioner": "low-rank"}],
)
@pytest.mark.one_in(2)
def test_without_jumps_the_preconditioner_has_the_width_of_one_mode(options):
    with pytest.warns(pdmp.SamplingWarning) as caught:
        result = pdmp.sample(mirrored, np.array([0.1]), key=0, **options)
    assert "several modes" in str(caught[0].message)
    np.testing.assert_allclose(result.tuning.frame.marginal_scales(), 0.02, rtol=0.2)


def test_slow_chains_in_one_mode_keep_their_spread():
    draws = np.array([-1.0, 1])[:, None, None] + np.linspace(-0.1, 0.1, 9)[:, None]
    rows = draws.reshape(-1, 1)
    one_mode = pooling(draws, lambda x: (x[:, 0] ** 2 / 2, x))
    two_modes = pooling(draws, lambda x: (9 * (x[:, 0] ** 2 - 1) ** 2, x))
    np.testing.assert_array_equal(one_mode(rows), rows)
    np.testing.assert_allclose(two_modes(rows), np.tile(draws[0], (2, 1)))


def ring(x):
    return -(((jnp.linalg.norm(x) - 5) / 0.1) ** 2) / 2 + x[0] / 10


def three_in_a_row(x):
    return -jnp.min((x[0] - jnp.array([-4, 0, 4])) ** 2) / 0.1 - x[1] ** 2


@pytest.mark.parametrize(
    ("density", "ends", "has_way"),
    [(ring, [[3, 4], [-5, 0]], True), (three_in_a_row, [[-4, 0], [4, 0]], False)],
)
def test_a_curved_ridge_is_one_mode_and_a_row_of_modes_is_not(density, ends, has_way):
    evaluate = Evaluator(as_model(density, np.ones(2)))
    ends = np.array(ends, float)
    level = evaluate(ends)[0].max() + 2
    assert has_way_below(level, evaluate, *ends, np.ones(2)) == has_way
