"""What the screen for poor mixing must not miss."""

import numpy as np
import pytest

from pdmpjax.arguments import as_position
from pdmpjax.diagnostics.mixing import mixing_of

LAYOUT = as_position(np.zeros(20))[1]


def test_a_coordinate_that_never_moves():
    draws = np.random.default_rng(0).normal(size=(4, 500, 20))
    assert not mixing_of(draws).is_poor
    draws[..., 7] = 0
    assert "x[7] has never moved" in mixing_of(draws).warnings(LAYOUT)[0]
    assert not mixing_of(draws, has_atoms=True).is_poor


@pytest.mark.parametrize("seed", range(20))
def test_a_cauchy_coordinate_on_which_chains_disagree(seed):
    rng = np.random.default_rng(seed)
    draws = rng.normal(size=(4, 1000, 20))
    draws[..., 11] = rng.standard_cauchy((4, 1000)) + np.c_[[0, 0, 0, 5]]
    assert mixing_of(draws).disagreeing == 11


def test_a_huge_r_hat_is_put_briefly():
    draws = np.random.default_rng(0).normal(size=(4, 500, 20))
    draws[..., 3] = np.arange(4)[:, None]
    assert "R-hat is above 100 for x[3]" in mixing_of(draws).warnings(LAYOUT)[0]
