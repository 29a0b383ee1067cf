"""Chains in different modes are tuned to a mode's width, not to the gap."""

import jax.numpy as jnp
import numpy as np
import pytest

import pdmpjax as pdmp
from pdmpjax.warmup.modes import pooling


def mirrored(x):
    return -jnp.sum(((x**2 - 1) / 0.04) ** 2) / 2


@pytest.mark.parametrize("engine", ["thinning", "adjusted"])
def test_the_preconditioner_has_the_width_of_one_mode(engine):
    with pytest.warns(pdmp.SamplingWarning, match="disagree"):
        result = pdmp.sample(mirrored, np.array([0.1]), key=0, engine=engine)
    np.testing.assert_allclose(result.tuning.frame.marginal_scales(), 0.02, rtol=0.2)


def test_slow_chains_in_one_mode_keep_their_spread():
    draws = np.array([-1.0, 1])[:, None, None] + np.linspace(-0.1, 0.1, 9)[:, None]
    rows = draws.reshape(-1, 1)
    one_mode = pooling(draws, lambda x: (x[:, 0] ** 2 / 2, x))
    two_modes = pooling(draws, lambda x: (9 * (x[:, 0] ** 2 - 1) ** 2, x))
    np.testing.assert_array_equal(one_mode(rows), rows)
    np.testing.assert_allclose(two_modes(rows), np.tile(draws[0], (2, 1)))
