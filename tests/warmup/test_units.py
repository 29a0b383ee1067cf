"""The search assumes no origin and no unit."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.special import digamma, polygamma

import pdmpjax as pdmp
from pdmpjax.targets import as_model
from pdmpjax.warmup.survey import Survey
from tests.statistics import assert_moments, normal

SHAPES = np.array([3.0, 8.0])
MEAN, VARIANCE = digamma(SHAPES), polygamma(1, SHAPES)
_rng = np.random.default_rng(0)
UNITS = [
    (1e9, [1e-20, 1e20]),
    (0, [1e20, 1e20]),
    (0, [1e-20, 1e-20]),
    (-1e9, [1.0, 1.0]),
    *(
        (
            _rng.choice([-1, 1]) * 10 ** _rng.uniform(0, 9),
            10 ** _rng.uniform(-20, 20, 2),
        )
        for _ in range(12)
    ),
]


def log_gammas(z):
    return jnp.sum(SHAPES * z - jnp.exp(z))


@pytest.mark.one_in(8)
@pytest.mark.parametrize("x64", [False, True])
@pytest.mark.parametrize(("shift", "scale"), UNITS)
def test_the_same_posterior_in_other_units(shift, scale, x64):
    scale = np.array(scale)
    origin = shift * scale * VARIANCE**0.5
    with jax.enable_x64(x64):
        result = pdmp.sample(
            lambda x: log_gammas((x - origin) / scale), origin, key=0, num_draws=6000
        )
    assert_moments((result.draws - origin) / scale, MEAN, VARIANCE)


def searched(target, init):
    return Survey(as_model(target, init), 4, [0], False).found(dense=True).frame


@pytest.mark.parametrize(("shift", "scale"), UNITS)
def test_the_search_from_a_start_that_knows_nothing_of_the_units(shift, scale):
    scale = np.array(scale)
    frame = searched(lambda x: normal((x - shift * scale) / scale), np.zeros(2))
    np.testing.assert_allclose(frame.centre / scale, shift, atol=1, rtol=0)
    np.testing.assert_allclose(frame.marginal_scales(), scale, rtol=0.1)


@pytest.mark.parametrize("unit", [1, 400, 1e5])
@pytest.mark.parametrize("log_shape", [0.0, 1.6, 2.5])
def test_a_start_on_a_cliff(unit, log_shape):
    logs = np.log(unit * np.random.default_rng(0).weibull(2.5, 200))

    def weibull(p):
        z = jnp.exp(p[0]) * (logs - p[1])
        return jnp.sum(p[0] + z - jnp.exp(z)) + normal(p / 10)

    centre = searched(weibull, np.array([log_shape, 0])).centre
    np.testing.assert_allclose(centre, np.log([2.5, unit]), atol=0.2)


@pytest.mark.parametrize(
    ("target", "init"),
    [
        (jnp.cos, 0.0),
        (lambda p: normal(p[0]) + 3 * jnp.sin(p[1] / 1e6), np.zeros(2)),
        (lambda x: jnp.logaddexp(normal(x), -8), 0.0),
        (pdmp.Target(jnp.cos, lower=-1), 0.0),
    ],
)
def test_a_density_that_never_falls_off_is_refused(target, init):
    with pytest.raises(pdmp.SamplingError, match="improper"):
        searched(target, init)


@pytest.mark.parametrize(
    "target",
    [
        lambda x: jnp.cos(x) + normal(x / 1e8),
        lambda x: -0.55 * jnp.log1p(x**2),
        pdmp.Target(jnp.cos, lower=-1e6, upper=1e6),
    ],
)
def test_one_that_falls_off_late_is_not(target):
    assert np.isfinite(searched(target, 0.0).centre)
