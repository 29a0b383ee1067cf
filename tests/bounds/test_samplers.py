"""Hand-written bounds and sums of terms, through the samplers and the entry points."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special

import pdmpjax as pdmp
from pdmpjax import bounds as b
from tests.statistics import assert_moments, normal

# exp(a) is Gamma(3, 1) and b is normal, far from the origin and from unit scale.
SD = np.array([0.01, 30.0])
LOG_GAMMA = b.Term(
    lambda x: 3 * x["a"] - jnp.exp(x["a"]),
    b.ConcaveConvex(
        lambda x, v, t: {
            "a": jnp.minimum(v["a"], 0) * jnp.exp(x["a"] + t * v["a"]) - 3 * v["a"],
            "b": 0,
        },
        lambda x, v, t: {
            "a": jnp.maximum(v["a"], 0) * jnp.exp(x["a"] + t * v["a"]),
            "b": 0,
        },
    ),
)
TERMS = LOG_GAMMA + b.GaussianPrior(5.0, SD, on="b")
INIT = {"a": 0.0, "b": np.full(2, 5.0)}


@pytest.mark.parametrize("sampler", [pdmp.ZigZag(), pdmp.ForwardEventChain()])
def test_a_sum_gets_the_moments_through_sample(sampler):
    result = pdmp.sample(
        TERMS.logdensity, INIT, key=0, num_draws=4000, sampler=sampler, bound=TERMS
    )
    assert_moments(result.draws["a"], special.digamma(3), special.polygamma(1, 3))
    assert_moments(result.draws["b"], 5.0, SD**2)
    assert not result.stats.certified


PRECISION = np.array([[2.0, 1.2], [1.2, 1.0]])


def correlated(x):
    return -x @ PRECISION @ x / 2


@pytest.mark.parametrize(
    ("sampler", "bound", "scale"),
    [
        (pdmp.ZigZag(), b.DominatedHessian(PRECISION), [[2.0, 0], [-2.0, 1.0]]),
        (pdmp.ZigZag(), b.Taylor(1, [2.4, 1.6]), [3.0, 2.0]),
        (pdmp.BouncyParticle(), b.Lagrange(1, 2.4), [[2.0, 0], [-2.0, 1.0]]),
        (pdmp.CoordinateSampler(), b.DominatedHessian(3.0), [3.0, 2.0]),
    ],
)
@pytest.mark.one_in(4)
def test_bounds_hold_under_a_preconditioner(sampler, bound, scale):
    path = pdmp.simulate(
        correlated, np.zeros(2), 0, sampler, 100_000, bound, preconditioner=scale
    )
    draws = np.asarray(path.discretize(20_000))[None]
    assert_moments(draws, 0.0, np.diag(np.linalg.inv(PRECISION)))


def test_terms_work_on_traced_data_and_fail_if_they_miss_the_target():
    def run(loc, claimed):
        terms = b.GaussianPrior(claimed) + b.Term(lambda x: -jnp.sum(x**4))
        target = lambda x: normal(x - loc) - jnp.sum(x**4)  # noqa: E731
        return pdmp.simulate(target, jnp.zeros(2), 0, num_events=500, bound=terms).stats

    stats = jax.jit(jax.vmap(run))(jnp.array([1.0, 1.0]), jnp.array([1.0, 1.1]))
    assert stats.status.tolist() == [pdmp.Status.OK, pdmp.Status.COLLAPSED]
    assert (stats.events[0], stats.violations[0]) == (500, 0)


def test_terms_are_checked_against_a_target_that_is_written_apart():
    terms = b.GaussianPrior() + b.CauchyPrior()
    with pytest.raises(ValueError, match="do not add up"):
        pdmp.simulate(normal, np.zeros(2), key=0, bound=terms)
    target = lambda x: normal(x) - jnp.sum(jnp.log1p(x**2))  # noqa: E731
    path = pdmp.simulate(target, np.zeros(2, np.float32), key=0, bound=terms)
    assert not path.stats.certified
    assert path.stats.violations == 0


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"sampler": pdmp.Boomerang(), "bound": b.Polynomial(1)}, "Boomerang"),
        ({"bound": b.Taylor(1, lambda x, v, h: v @ v)}, "each coordinate"),
        ({"bound": b.Constant(1.0), "preconditioner": np.tri(2)}, "diagonal"),
        ({"bound": b.Constant(np.ones(3))}, "shaped like the position"),
        ({"bound": b.DominatedHessian(-np.eye(2))}, "semidefinite"),
        ({"bound": b.Term(rate=lambda x, v: x)}, "plain rate"),
        ({"bound": b.GaussianPrior(on="beta")}, "no key"),
    ],
)
def test_a_bound_that_cannot_serve_says_so(options, message):
    with pytest.raises(ValueError, match=message):
        pdmp.simulate(normal, np.zeros(2), key=0, **options)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: b.ConcaveConvex(), "needs a concave"),
        (lambda: b.Polynomial(2, abscissae=1), "at least 2"),
        (lambda: b.Taylor(4, 1.0), "1, 2 or 3"),
        (lambda: b.Constant(1.0, horizon=2.0), "FixedHorizon"),
        (lambda: b.GaussianPrior() + b.Constant(1.0), "Only terms add"),
        (lambda: b.LogisticLikelihood(np.ones((2, 1)), [-1, 1]), "between 0 and 1"),
        (
            lambda: sum(b.GaussianPrior(horizon=b.FixedHorizon(h)) for h in (1, 2)),
            "one",
        ),
    ],
)
def test_bad_arguments_are_refused(make, message):
    with pytest.raises((TypeError, ValueError), match=message):
        make()
