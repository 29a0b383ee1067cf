"""A funnel is sampled rightly or with a warning, and never wrongly in silence."""

import warnings

import jax.numpy as jnp
import numpy as np
import pytest

import pdmpjax as pdmp
from tests.statistics import assert_mean, normal

EFFECTS = np.array([28.0, 8, -3, 7, -1, 1, 18, 12])
ERRORS = np.array([15.0, 10, 16, 11, 9, 11, 10, 18])


def schools(p):
    tau = jnp.exp(p["log_scale"])
    prior = normal(p["mu"] / 5) - jnp.log1p((tau / 5) ** 2) + p["log_scale"]
    effects = normal((p["theta"] - p["mu"]) / tau) - 8 * p["log_scale"]
    return prior + effects + normal((EFFECTS - p["theta"]) / ERRORS)


def schools_moments():
    """Of log tau, by quadrature, with theta and mu integrated out."""
    grid = np.linspace(-16, 7, 2001)
    covariances = 25 + (np.exp(2 * grid)[:, None] + ERRORS**2)[..., None] * np.eye(8)
    squares = np.linalg.solve(covariances, EFFECTS) @ EFFECTS
    logs = -(squares + np.linalg.slogdet(covariances)[1]) / 2
    weights = np.exp(logs + grid) / (1 + np.exp(2 * grid) / 25)
    mean = np.average(grid, weights=weights)
    return mean, np.average((grid - mean) ** 2, weights=weights)


def neal(p):
    v = p["log_scale"]
    return normal(v / 3) + normal(p["x"] / jnp.exp(v / 2)) - 29 * v / 2


FUNNELS = {
    "schools": (schools, {"mu": 0, "log_scale": 0, "theta": np.zeros(8)}),
    "neal": (neal, {"log_scale": 0, "x": np.zeros(29)}),
}
MOMENTS = {"schools": schools_moments(), "neal": (0.0, 9.0)}


def assert_right(case, result):
    (mean, variance), x = MOMENTS[case], result.draws["log_scale"]
    assert_mean(x, mean)
    assert_mean((x - mean) ** 2, variance)


@pytest.mark.parametrize(
    "key", [0, *(pytest.param(key, marks=pytest.mark.slow) for key in range(1, 10))]
)
@pytest.mark.parametrize("case", FUNNELS)
def test_the_default_is_right_and_quiet(case, key):
    result = pdmp.sample(*FUNNELS[case], key=key)
    assert_right(case, result)
    assert "scales of other parameters follow log_scale" in str(result.tuning)


# The first takes away the coordinates that remove the funnel.
HANDICAPS = {
    "adjusted": {"engine": "adjusted", "preconditioner": "diagonal"},
    "thinning": {"engine": "thinning"},
}


@pytest.mark.slow
@pytest.mark.parametrize("key", range(10))
@pytest.mark.parametrize("handicap", HANDICAPS)
@pytest.mark.parametrize("case", FUNNELS)
def test_right_or_warned(case, handicap, key):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        result = pdmp.sample(*FUNNELS[case], key=key, **HANDICAPS[handicap])
    if not any(w.category is pdmp.SamplingWarning for w in caught):
        assert_right(case, result)


def test_stalls_are_reported_with_their_place():
    def deep(p):
        v = p["log_scale"]
        return normal(v / 6) + normal(p["x"] / jnp.exp(v)) - 4 * v

    init = {"x": np.zeros(4), "log_scale": 0}
    with pytest.warns(pdmp.SamplingWarning) as caught:
        pdmp.sample(deep, init, key=0, **HANDICAPS["adjusted"])
    (message,) = (str(w.message) for w in caught if "stalled" in str(w.message))
    assert "log_scale = -" in message
