import numpy as np
import pytest

from pdmpjax.preconditioners.hub_fit import fitted_layer
from pdmpjax.preconditioners.hub_layer import HubLayer


def normal_effects(rng, is_centred):
    """Draws and gradients of eight effects with normal data, and their log scale."""
    y, log_scale = rng.normal(1, 1.3, 8), 0.9 - rng.gamma(1.5, 0.9, (100, 1))
    scale = np.exp(log_scale)
    precision, pull = (1 + scale**-2, y) if is_centred else (1 + scale**2, scale * y)
    x = pull / precision + rng.normal(size=(100, 8)) / precision**0.5
    gradients = np.hstack([precision * x - pull, rng.normal(size=(100, 1))])
    return np.hstack([x, log_scale]), gradients


@pytest.mark.parametrize("is_centred", [True, False])
def test_no_bend_stands_in_for_the_data_s_precision(is_centred):
    """The exact map has a slope of one and no bend. Only that one holds down a neck."""
    rng, errors = np.random.default_rng(0), []
    for _ in range(20):
        seen = normal_effects(rng, is_centred)
        layer = fitted_layer(HubLayer.identity(9, True), *seen, [8], [])
        c = layer.coefficients
        slopes = np.abs(c.root_slopes[0, :8]) * layer.inverse_sd[0]
        errors.append(np.abs(slopes - 1) + np.abs(c.root_bends[0, :8]))
    assert np.mean(np.array(errors) < 0.1) > 0.9
