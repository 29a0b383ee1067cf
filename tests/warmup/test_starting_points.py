"""Warm-up starts in the bulk, and forgets where it has not stayed."""

import jax.numpy as jnp
import numpy as np

import pdmpjax as pdmp
from pdmpjax.warmup.fit_draws import FitDraws


def test_a_large_centred_hierarchy_does_not_start_in_its_neck():
    groups = 3000
    y = np.random.default_rng(0).normal(0, np.hypot(0.5, 0.4), groups)

    def logdensity(p):
        z = p["effects"] / jnp.exp(p["log_sd"])
        misfit = (y - p["effects"]) / 0.4
        prior = -(p["log_sd"] ** 2) / 200 - groups * p["log_sd"]
        return prior - jnp.sum(z**2 + misfit**2) / 2

    init = {"log_sd": 0.0, "effects": np.zeros(groups)}
    result = pdmp.sample(logdensity, init, key=0, num_chains=1, num_draws=400)
    # With the effects integrated out, the data are normal with a variance of their own.
    total = np.mean(y**2)
    centre, sd = np.log(total - 0.16) / 2, total / (total - 0.16) / np.sqrt(2 * groups)
    assert abs(result.draws["log_sd"].mean() - centre) < 4 * sd / np.sqrt(100)
    assert not result.tuning.frame.hubs.umbrella.any()


def test_a_fit_remembers_a_neck_and_forgets_a_lesser_mode():
    def window(x, potentials):
        x, potentials = (np.reshape(a, (1, -1, 1)) * 1.0 for a in (x, potentials))
        return FitDraws(x, potentials, -x)

    latest = window([0, 1, 2], [10, 11, 12])
    both = latest.after(window([-9, 50, 3], [-20, 40, 12.5]))
    assert both.x.ravel().tolist() == [-9, 1, 3, 0, 1, 2]
    np.testing.assert_array_equal(both.gradients, -both.x)
