import numpy as np
import pytest

from pdmpjax.warmup.gaussian_fit import equilibrated


def sweeps_and_errors(true_scales, seed):
    """Equilibrate coupled normals, whose neighbours make the probes noisy."""
    calls = []

    def evaluate(x):
        calls.append(len(x))
        y = x / true_scales
        pulls = y - 0.49 * (np.roll(y, 1, axis=1) + np.roll(y, -1, axis=1))
        return np.sum(y * pulls, axis=1) / 2, pulls / true_scales

    x, rng = np.zeros_like(true_scales), np.random.default_rng(seed)
    scales = equilibrated(evaluate, x, np.ones_like(x), rng, 1e60)
    return len(calls), np.abs(np.log(scales / true_scales))


@pytest.mark.parametrize("seed", range(5))
def test_sweeps_stop_at_the_noise_of_many_coordinates(seed):
    true_scales = np.exp(np.random.default_rng(seed).normal(size=5000))
    sweeps, errors = sweeps_and_errors(true_scales, seed)
    assert sweeps <= 13  # Half of the most that are allowed.
    assert np.median(errors) < 0.5


@pytest.mark.parametrize("far", [1e-20, 1e20])
def test_one_scale_that_is_far_off_among_many_is_still_found(far):
    true_scales = np.ones(5000)
    true_scales[17] = far
    assert sweeps_and_errors(true_scales, 0)[1][17] < 2  # In logs, from 46.
