"""Warm-up's own ESS and R-hat agree with those of ArviZ."""

import numpy as np
import pytest
from arviz_stats.base import array_stats
from scipy.signal import lfilter

from pdmpjax.diagnostics import estimators


def autoregression(correlation):
    noise = np.random.default_rng(0).normal(size=(4, 2001, 3))
    return lfilter([1], [1, -correlation], noise, axis=1)


@pytest.mark.parametrize("correlation", [-0.3, 0, 0.6, 0.95])
def test_ess(correlation):
    draws = autoregression(correlation)
    theirs = array_stats.ess(np.moveaxis(draws, -1, 0), method="mean")
    np.testing.assert_allclose(estimators.ess(draws), theirs, rtol=0.03)


def test_rhat_sees_another_place_and_another_scale():
    draws = autoregression(0.5)
    draws[0] = draws[0] * [1, 1, 3] + [0, 2, 0]
    found = estimators.rhat(draws)
    np.testing.assert_allclose(found, array_stats.rhat(np.moveaxis(draws, -1, 0)), 1e-4)
    assert (found > 1.05).tolist() == [False, True, True]
