"""The ready-made terms: their constants, their densities and their envelopes."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import pdmpjax as pdmp
from pdmpjax import bounds as b
from pdmpjax.preconditioners import Frame
from pdmpjax.process import LinearFlow, Problem, Query
from pdmpjax.targets import Partials, Potential, Slope, as_model
from tests.statistics import assert_moments

ONE = np.ones((1, 1)), np.zeros(1)


@pytest.mark.parametrize(
    "make",
    [
        lambda order: b.LogisticLikelihood(*ONE, order=order),
        lambda order: b.CauchyLikelihood(*ONE, scale=0.5, order=order),
        lambda order: b.NormalMixtureLikelihood(*ONE, order=order),
        lambda order: b.NormalMixtureLikelihood(*ONE, (3.0, 0.5), 0.1, order=order),
    ],
)
def test_each_constant_is_the_largest_size_of_its_derivative(make):
    derivative, grid = jax.grad(make(1).logdensity), np.linspace(-12, 12, 24_001) + 1e-9
    for order in (1, 2, 3):
        derivative = jax.grad(derivative)
        largest = np.abs(jax.jit(jax.vmap(derivative))(grid)).max()
        assert largest - 1e-9 <= make(order)._limit() <= 1.002 * largest


rng = np.random.default_rng(0)
X, Y = rng.normal(size=(6, 3)), np.array([0, 1, 1, 0, 1, 0])
CASES = {
    b.LogisticLikelihood(X, Y, order=3, on="w"): lambda w: stats.bernoulli.logpmf(
        Y, stats.logistic.cdf(X @ w)
    ),
    b.PoissonLikelihood(X, Y, on="w"): lambda w: stats.poisson.logpmf(Y, np.exp(X @ w)),
    b.CauchyLikelihood(X, Y, 0.5, on="w"): lambda w: stats.cauchy.logpdf(Y, X @ w, 0.5),
    b.NormalMixtureLikelihood(X, Y, order=1, on="w"): lambda w: np.log(
        stats.norm.pdf(Y, X @ w) + stats.norm.pdf(Y, X @ w, 10)
    ),
    b.GaussianPrior(1.0, [1, 2, 3], on="w"): stats.norm(1, [1, 2, 3]).logpdf,
    b.CauchyPrior(1.0, 0.3, on="w"): stats.cauchy(1, 0.3).logpdf,
    b.GammaPrior([1, 2, 3], 2.0, on="w"): stats.gamma([1, 2, 3], scale=2).logpdf,
    b.GeneralizedInverseGaussianPrior(-1, 2, 2, on="w"): stats.geninvgauss(
        -1, 2
    ).logpdf,
}


@pytest.mark.parametrize("term", CASES, ids=lambda term: type(term).__name__)
@pytest.mark.one_in(2)
def test_a_term_has_its_density_and_covers_its_rates(term):
    rng = np.random.default_rng(1)
    xs, vs = rng.uniform(0.5, 2, (200, 4)), rng.uniform(-1, 1, (200, 4))
    model = as_model(term.logdensity, {"a": 1.0, "w": np.ones(3)})
    gaps = [model.potential(x) + CASES[term](x[1:]).sum() for x in xs[:3]]
    np.testing.assert_allclose(gaps, gaps[0], atol=1e-9)

    def slack(x, v, kind):
        rate = kind(Potential(model, Frame()))
        limiter = term.prepare(Problem(rate, LinearFlow(), x, v))
        query = Query(x, v, jnp.asarray(0.4), limiter.memory, 0 * x[0], x[0] > 0)
        envelope = limiter.envelope(query)[0]
        times = envelope.end * np.linspace(0, 1, 9)
        return jax.vmap(lambda t: envelope.at(t) - rate(x + t * v, v))(times)

    both = jax.vmap(lambda x, v: [slack(x, v, kind) for kind in (Partials, Slope)])
    for above in jax.jit(both)(xs, vs):
        assert above.min() > -1e-9
        np.testing.assert_allclose(above[:, 0], 0, atol=1e-9)


@pytest.mark.slow
def test_priors_with_a_pole_give_their_moments():
    terms = b.GammaPrior([1, 3], on=slice(2)) + b.GeneralizedInverseGaussianPrior(
        -1, 2, 2, on=2
    )
    target = pdmp.Target(terms.logdensity, lower=0.0)
    path = pdmp.simulate(target, np.ones(3), key=0, num_events=300_000, bound=terms)
    mean, variance = stats.geninvgauss(-1, 2).stats()
    draws = np.asarray(path.discretize(50_000))[None]
    assert_moments(draws, np.array([1, 3, mean]), np.array([1, 3, variance]))
    assert path.stats.certified
