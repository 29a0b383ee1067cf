"""Algorithms 1 and 2 as programs: capacity, transformations, caching and proposals."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

from pdmpjax import ars
from pdmpjax.ars import cells
from pdmpjax.envelope.chords_tangents import chords_and_tangents
from tests.ars.reference import LEVEL, NUM_DRAWS, assert_follows, quadrature


def well(x):
    return -(x**4) + 3 * x**2


def test_draws_stay_exact_and_independent_with_a_full_envelope():
    out = ars.sample(well, key=1, num_draws=NUM_DRAWS, capacity=7)
    assert out.num_abscissae == 7
    assert out.num_proposals > 1.2 * NUM_DRAWS
    assert NUM_DRAWS / 10 < out.num_evaluations < out.num_proposals
    assert_follows(out.draws, quadrature(well, -4, 4)[1])
    assert stats.pearsonr(out.draws[1:], out.draws[:-1]).pvalue > LEVEL


@pytest.mark.slow
def test_one_draw_each_from_many_conditionals():
    def draw(shape, key):
        def logdensity(x):
            return (shape - 1) * jnp.log(x) - x

        return ars.sample(logdensity, key=key, num_draws=1, lower=0.0)

    shapes = jnp.geomspace(1, 300, 4000).at[:3].set(jnp.array([0.5, jnp.nan, -1.0]))
    out = jax.jit(jax.vmap(draw))(shapes, jax.random.split(jax.random.key(0), 4000))
    assert_follows(stats.gamma.cdf(out.draws[3:, 0], shapes[3:]), "uniform")
    assert not out.status[3:].any()
    # A lane that fails says so, and leaves the others alone.
    failures = [ars.Status.UNBOUNDED, ars.Status.NOT_A_NUMBER, ars.Status.UNBOUNDED]
    assert out.status[:3].tolist() == failures
    assert jnp.isnan(out.draws[:3]).all()


@pytest.mark.slow
def test_gibbs_sampler_with_traced_limits():
    """A uniform point in a triangle, one coordinate at a time."""

    def step(other, key):
        x = ars.sample(lambda x: 0.0, key=key, num_draws=1, lower=0, upper=1 - other)
        return x.draws[0], x.draws[0]

    keys = jax.random.split(jax.random.key(0), 20_000)
    _, draws = jax.lax.scan(step, jnp.array(0.5), keys)
    assert_follows(draws[::10], stats.beta(1, 2).cdf)


def test_the_key_decides_the_draws_and_survives():
    key = jax.random.key(3)
    first, again, other = (
        ars.sample(well, key=k, num_draws=NUM_DRAWS).draws for k in (key, key, 4)
    )
    assert np.array_equal(first, again)
    assert not np.any(first == other)


def test_new_data_is_read_without_compiling():
    data = np.zeros(3)

    def logdensity(x):
        return -jnp.sum((x - data) ** 2) / 6

    ars.sample(logdensity, key=0, num_draws=NUM_DRAWS)
    compiled = cells.probe._cache_size()
    data += 50
    out = ars.sample(logdensity, key=0, num_draws=NUM_DRAWS, lower=-5.0)
    assert_follows(out.draws, stats.norm(50).cdf)
    assert cells.probe._cache_size() == compiled


def test_the_envelope_is_a_proposal():
    truth, _ = quadrature(well, -4, 4)
    coarse = ars.envelope(well, tolerance=0.5, capacity=1023, lower=-1.0)
    total, cdf = quadrature(coarse.logdensity, -1, 12)
    assert total == pytest.approx(0, abs=1e-4)
    assert_follows(coarse.sample(0, NUM_DRAWS), cdf)
    x = np.array([-2, -1, -0.3, 0.4, 1.5])
    assert np.allclose(np.exp(coarse.log_survival(x)), 1 - cdf(x), atol=1e-4)
    assert coarse.logdensity(-1.5) == -np.inf
    assert coarse.sample(0).shape == ()

    proposal = ars.envelope(well, tolerance=0.5, capacity=1023)
    draws = proposal.sample(1, NUM_DRAWS)
    weights = np.exp(well(draws) - proposal.logdensity(draws) - truth)
    assert abs(weights.mean() - 1) < 4 * stats.sem(weights)


def test_chords_and_tangents_with_repeated_abscissae():
    x = jnp.array([-1.0, -1.0, 0.0, 0.5, 2.0, 2.0])
    found = chords_and_tangents(x, -(x**2), -2 * x, jnp.exp(x))
    t = jnp.linspace(-1, 2, 601)
    gap = jax.vmap(found.at)(t) - (jnp.exp(t) - t**2)
    assert gap.min() > -1e-12
    assert np.allclose(gap[np.array([0, 200, 300, 600])], 0)
    # A parabola's tangents cross halfway.
    assert np.allclose(found.knots[1::2], (x[1:] + x[:-1]) / 2)
