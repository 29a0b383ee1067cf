"""Draws and normalising constants against quadrature, by each way in."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy import stats

from examples.ars_densities import FAMILIES, WAYS
from pdmpjax import ars
from tests.ars.reference import check

WINDOWS = {"GIG": (0, 70), "Makeham": (0, 10), "polynomial-normal": (-11, 11)}

random = np.random.default_rng(0)
COVARIATE = random.normal(size=200).astype(np.float32)
COUNTS = random.poisson(np.exp(COVARIATE / 2)).astype(np.float32)
LABELS = (random.logistic(size=200) < COVARIATE).astype(np.float32)
MEANS = np.float32([-7, 0, 2, 40])
SCALES = np.float32([0.25, 1, 0.125, 2])


def slow(*values):
    return pytest.param(*values, marks=pytest.mark.slow)


def pdf_mixture(x):
    return jnp.log(0.3 * stats.norm.pdf(x, -4, 0.3) + 0.7 * stats.norm.pdf(x, 30))


def poisson(x):
    rates = jnp.exp(COVARIATE * x)
    return jnp.sum(stats.poisson.logpmf(COUNTS, rates)) + stats.norm.logpdf(x)


def logistic(x):
    return jnp.dot(LABELS, COVARIATE * x) - jnp.sum(jax.nn.softplus(COVARIATE * x))


# Name: log density, where its mass is, and its domain.
PLAIN = {
    "double well": (lambda x: -(x**4) + 3 * x**2, (-4, 4), {}),
    "bumps": (lambda x: -(x**2) / 8 + 2 * jnp.sin(4 * x), (-15, 15), {}),
    "logsumexp": (
        lambda x: jax.nn.logsumexp(stats.norm.logpdf(x, MEANS, SCALES)),
        (-12, 60),
        {},
    ),
    "sum of pdfs": (pdf_mixture, (-8, 38), {}),
    "gamma": (
        lambda x: stats.gamma.logpdf(x, 2.5, scale=1e-3),
        (0, 0.04),
        {"lower": 0},
    ),
    "beta": (lambda x: stats.beta.logpdf(x, 1, 3.5), (0, 1), {"lower": 0, "upper": 1}),
    "poisson": (poisson, (-1, 2), {}),
    "logistic": (logistic, (-1, 4), {}),
    "far and narrow": (lambda x: stats.norm.logpdf(x, 1e3, 0.125), (998, 1002), {}),
    "no limits given": (lambda x: stats.gamma.logpdf(x, 2.5), (0, 40), {}),
    "laplace": (lambda x: -jnp.abs(x - 0.3), (-30, 30), {}),
    "skew normal": (lambda x: stats.norm.logcdf(4 * x) - x**2 / 2, (-3, 8), {}),
}
QUICK = ("double well", "bumps", "logsumexp", "sum of pdfs", "beta", "poisson")


def check_family(name, way):
    family = FAMILIES[name]()
    found = check(getattr(family, way), family.plain, WINDOWS[name], lower=family.lower)
    return family, found


@pytest.mark.parametrize("way", WAYS)
@pytest.mark.parametrize("name", FAMILIES)
@pytest.mark.one_in(9)
def test_the_papers_densities(name, way):
    family, found = check_family(name, way)
    x = jnp.linspace(*WINDOWS[name], 5001)[1:]
    values = jax.jit(jax.vmap(family.plain))(x)
    assert jnp.all(found.lower(x) <= values + 1e-11)
    assert jnp.all(values <= found.upper(x) + 1e-11)


@pytest.mark.parametrize("way", WAYS)
@pytest.mark.parametrize("name", [slow("GIG"), "Makeham", slow("polynomial-normal")])
@pytest.mark.slow
def test_the_papers_densities_in_float32(name, way, float32):
    check_family(name, way)


@pytest.mark.parametrize("name", [n if n in QUICK else slow(n) for n in PLAIN])
@pytest.mark.one_in(3)
def test_plain_densities(name):
    logdensity, window, domain = PLAIN[name]
    check(logdensity, logdensity, window, **domain)


@pytest.mark.parametrize("name", [n if n == "sum of pdfs" else slow(n) for n in PLAIN])
def test_plain_densities_in_float32(name, float32):
    logdensity, window, domain = PLAIN[name]
    check(logdensity, logdensity, window, **domain)


@pytest.mark.slow
@pytest.mark.parametrize("points", [[], [-3.0, 0.0]])
def test_no_inflection_point_in_the_domain(points):
    density = ars.Inflections(lambda x: -(x**3), points)
    check(density, density, (0, 4), lower=0)


def test_pieces_that_do_not_meet():
    pieces = [lambda x: x, ars.ConcaveConvex(lambda x: 1 - x)]
    density = ars.Piecewise(pieces, [0.0])
    low, high = ars.envelope(density).log_normalizer
    assert low <= math.log(1 + math.e) <= high
    assert (density(-1.0), density(0.0)) == (-1, 1)


def test_given_slopes_stand_in_for_a_proof():
    with pytest.raises(ValueError, match=r"tail.*convex_slopes"):
        ars.envelope(ars.ConcaveConvex(lambda x: -(x**2), unproven))
    density = ars.ConcaveConvex(lambda x: -(x**2), unproven, convex_slopes=(-1, 1))
    check(density, density, (-8, 8))


def unproven(x):
    """A convex function with slopes from -1 to 1, through an operation with no rule."""
    return jnp.sort(jnp.stack([jnp.logaddexp(x, -x), 0.0]))[1]
