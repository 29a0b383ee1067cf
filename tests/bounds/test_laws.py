"""Every kind of bound on one rate, whose event times have a known law."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import pdmpjax as pdmp
from pdmpjax import bounds as b
from pdmpjax.envelope import added, over_polynomial, superposed
from pdmpjax.process import LinearFlow, Problem, Query
from tests.statistics import P


def cubic(s):
    return -(s**3) + 3 * s**2 - 3 * s + 3


def rate(x, v):
    return cubic(x[0])


END = 1 + 2 ** (1 / 3)  # The cubic's root, where the process starts anew.


def law(t):
    return 1 - np.exp(-(-(t**4) / 4 + t**3 - 1.5 * t**2 + 3 * t))


def waits(bound, rate=rate):
    parts = [
        pdmp.Clock(rate, lambda key, x, v: (0 * x, v)),
        pdmp.Boundary(lambda x, v: END - x[0], lambda key, x, v, i: (0 * x, v)),
    ]
    process = pdmp.Process(parts, lambda key, x: jnp.ones_like(x))
    return pdmp.simulate(process, 0.0, key=0, num_events=30_000, bound=bound)


def concave(x, v, t):
    return -((x[0] + t) ** 3)


def convex(x, v, t):
    return cubic(x[0] + t) - concave(x, v, t)


TERMS = (
    b.Term(rate=lambda x, v: -(x[0] ** 3), bound=b.ConcaveConvex(concave, abscissae=3))
    + b.Term(rate=lambda x, v: 3 * x[0] ** 2)
    + b.Term(rate=lambda x, v: 3 - 3 * x[0], bound=b.Polynomial(1))
)
BOUNDS = {
    "concave-convex": b.ConcaveConvex(concave, convex, horizon=b.FixedHorizon(2.0)),
    "split from the origin": b.ConcaveConvex(
        lambda x, v, t: -(t**3) - 3 * x[0] * t**2,
        lambda x, v, t: cubic(x[0] + t) + t**3 + 3 * x[0] * t**2,
        abscissae=4,
    ),
    "sign-split": b.Polynomial(3, horizon=b.PercentileHorizon()),
    "minimal": b.Polynomial(3, minimal=True),
    "coefficients": b.Polynomial(coefficients=lambda x, v: [cubic(x[0]), 0, 0.1]),
    "taylor 1": b.Taylor(1, 0.0),
    "taylor 2": b.Taylor(2, lambda x, v, horizon: 6 - 6 * x[0]),
    "taylor 3": b.Taylor(3, 0.0),
    "lagrange 2": b.Lagrange(2, 8.0),
    "lagrange 3": b.Lagrange(3, 6.0),
    "constant": b.Constant(3.0),
    "sum": TERMS,
    "superposition": b.Superposition(TERMS),
}


def assert_law(path):
    early = path.durations[path.durations < END - 1e-9]
    assert stats.binomtest(len(early), len(path.durations), law(END)).pvalue > P
    assert stats.kstest(early, lambda t: law(t) / law(END)).pvalue > P
    assert path.stats.violations == 0


@pytest.mark.parametrize("name", BOUNDS)
@pytest.mark.one_in(3)
def test_every_bound_gives_the_exact_law(name):
    path = waits(BOUNDS[name])
    assert_law(path)
    assert not path.stats.certified


def test_a_dominated_hessian_gives_the_same_law():
    class Restarting(pdmp.ZigZag):
        def process(self, potential):
            clock = pdmp.Clock(
                pdmp.targets.Slope(potential), lambda key, x, v: (0 * x, v)
            )
            wall = pdmp.Boundary(lambda x, v: END - x[0], lambda k, x, v, i: (0 * x, v))
            return pdmp.Process([clock, wall], lambda key, x: jnp.ones_like(x))

    target = pdmp.Target(potential=lambda t: -(t**4) / 4 + t**3 - 1.5 * t**2 + 3 * t)
    bound = b.DominatedHessian(5.0)
    assert_law(pdmp.simulate(target, 0.0, 0, Restarting(), 30_000, bound))


@pytest.mark.parametrize(
    "bound",
    [b.Constant(2.5), b.ConcaveConvex(concave=lambda x, v, t: cubic(x[0] + t))],
)
def test_a_bound_that_is_too_low_is_reported(bound):
    with pytest.warns(pdmp.SamplingWarning, match="above its bound"):
        assert waits(bound).stats.violations > 0


def test_abscissae_are_reused_until_a_jump():
    seen = []

    def watched(x, v, t):
        jax.debug.callback(lambda t: seen.append(float(t)), t)
        return convex(x, v, t)

    x, v, two = jnp.zeros(1), jnp.ones(1), jnp.asarray(2.0)
    bound = b.ConcaveConvex(concave, watched, abscissae=3)
    limiter = bound.prepare(Problem(rate, LinearFlow(), x, v))
    memory, expected = limiter.memory, [[0, 1, 2], [0.5], [0, 1, 2]]
    for (elapsed, jumped), times in zip(
        [(0, 0), (0.5, 0), (0, 1)], expected, strict=True
    ):
        seen.clear()
        x += elapsed
        query = Query(x, v, two, memory, two * elapsed / 2, jnp.asarray(jumped > 0))
        envelope, memory = limiter.envelope(query)
        jax.effects_barrier()
        assert sorted(seen) == times
        assert np.isclose(envelope.at(0.0), rate(x, v))


def test_polynomial_envelopes_cover_and_combine():
    t, end = np.linspace(0, 2, 101), jnp.asarray(2.0)

    @jax.jit
    def curves(terms):
        split = over_polynomial(list(terms), end, 3)
        least = over_polynomial(list(terms), end, 3, minimal=True)
        short = over_polynomial(list(terms[:2]), end / 3, 2)
        each = split, least, short, added(split, least), added(split, short)
        both = jax.vmap(superposed([split, short]).rate)(t)
        return [jax.vmap(e.at)(t) for e in each], both

    terms = np.random.default_rng(0).normal(size=(6, 200))
    (split, least, short, total, cut), both = curves(terms)
    assert np.all(least >= np.polynomial.polynomial.polyval(t, terms).T - 1e-9)
    assert np.all(least <= split + 1e-9)
    assert np.mean(split - least) > 0.1
    np.testing.assert_allclose(total, split + least, atol=1e-9)
    np.testing.assert_allclose(cut, split + short, atol=1e-9)
    np.testing.assert_allclose(both, np.sum(split.clip(0) + short.clip(0), axis=1))
