import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from jax import lax

import pdmpjax as pdmp
from pdmpjax.driver.chains import Chains
from pdmpjax.targets.evaluator import Evaluator
from tests.statistics import assert_calibrated, assert_moments, normal

slow = pytest.mark.slow
ENGINES = ["adjusted", pytest.param("thinning", marks=slow)]
ROOT = np.array([[1.0, 0, 0], [20, 3, 0], [0, 0.01, 0.02]])
VARIANCES = np.sum(ROOT**2, axis=1)


def gaussian(centre=0.0, scale=1.0):
    centre, whitening = centre * jnp.ones(3), jnp.linalg.inv(ROOT) / scale
    return lambda x: normal(whitening @ (x - centre))


@pytest.fixture(scope="module", params=ENGINES)
def pilot(request):
    return pdmp.sample(gaussian(), jnp.zeros(3), key=0, engine=request.param)


@pytest.fixture
def gradients(monkeypatch):
    """Each count of gradients that the search or the chains have taken."""
    counts, evaluate, rounds = [], Evaluator.__call__, Chains.rounds

    def counted_points(self, points):
        counts.append(len(points))
        return evaluate(self, points)

    def counted_rounds(*args, **options):
        for state, tally in rounds(*args, **options):
            counts.append(tally.counts.get("gradients", tally.iterations).sum())
            yield state, tally

    monkeypatch.setattr(Evaluator, "__call__", counted_points)
    monkeypatch.setattr(Chains, "rounds", counted_rounds)
    return counts


def test_similar_data_take_a_fifth_of_the_gradients(pilot, gradients):
    def warm_up_cost(**options):
        gradients.clear()
        target = gaussian(ROOT @ np.ones(3), 1.1)
        result = pdmp.sample(target, key=1, num_draws=5000, **options)
        assert_moments(result.draws, ROOT @ np.ones(3), 1.21 * VARIANCES)
        return sum(gradients) - result.stats.gradients.sum(), result

    cold, _ = warm_up_cost(init=jnp.zeros(3), engine=pilot.engine)
    warm, result = warm_up_cost(warm_start=pilot)
    assert 0 < warm < cold / 5
    assert result.engine == pilot.engine
    assert "still fits" in str(result.tuning)


@pytest.mark.parametrize(("centre", "scale"), [(1e4, 1), (5, 1e-3), (0, 8), (0, 1e3)])
def test_another_posterior_still_gives_right_draws(pilot, centre, scale):
    options = {"num_draws": 5000, "warm_start": pilot, "engine": pilot.engine}
    result = pdmp.sample(gaussian(centre, scale), key=1, **options)
    assert_moments(result.draws, centre, scale**2 * VARIANCES)
    assert ("did not fit" in str(result.tuning)) == (scale != 1)


def test_from_a_file(pilot, tmp_path):
    pilot.save(tmp_path / "pilot.npz")
    starts = pilot, pdmp.load(tmp_path / "pilot.npz")
    draws = [pdmp.sample(gaussian(0.1), key=1, warm_start=s).draws for s in starts]
    np.testing.assert_array_equal(*draws)


@slow
def test_under_vmap_each_fit_keeps_or_drops_the_tuning(pilot):
    def fit(centre, scale, start):
        target = gaussian(centre, scale)
        return pdmp.sample(target, key=1, num_draws=5000, warm_start=start)

    centres, scales = np.array([0.0, 1e4, 5, 0]), np.array([1.1, 1, 1e-3, 8])
    results = jax.vmap(fit, (0, 0, None))(centres, scales, pilot)
    again = jax.vmap(fit)(centres, scales, results)
    for i, kept in enumerate([True, True, False, False]):
        assert ("still fits" in str(results[i].tuning)) == kept
        assert "still fits" in str(again[i].tuning)
        for result in (results[i], again[i]):
            assert result.ok and result.engine == pilot.engine
            assert_moments(result.draws, centres[i], scales[i] ** 2 * VARIANCES)


def test_a_tuned_kernel_in_a_gibbs_sampler(pilot):
    """x is normal around `ROOT @ z`, and z is standard normal."""

    def sweep(state, key):
        own, other = jax.random.split(key)
        mean = jnp.linalg.inv(ROOT) @ state.position / 2
        z = mean + jax.random.normal(own, (3,)) / 2**0.5
        state, _ = pdmp.kernel(gaussian(ROOT @ z), warm_start=pilot).step(other, state)
        return state, state.position

    first = pdmp.kernel(gaussian(), warm_start=pilot).init(jnp.zeros(3), 0)
    draws = lax.scan(sweep, first, jax.random.split(jax.random.key(0), 30_000))[1]
    assert_moments(np.asarray(draws)[None], 0, 2 * VARIANCES)


def test_misuse(pilot):
    with pytest.raises(TypeError, match=r"pdmp\.load"):
        pdmp.sample(gaussian(), key=0, warm_start="pilot.npz")
    with pytest.raises(ValueError, match="parameters"):
        pdmp.sample(normal, jnp.zeros(4), key=0, warm_start=pilot)
    with pytest.raises(ValueError, match="leave out"):
        pdmp.kernel(gaussian(), step_size=0.1, warm_start=pilot)


def centred_schools(y=None):
    mu = numpyro.sample("mu", dist.Normal(0, 5))
    tau = numpyro.sample("tau", dist.HalfCauchy(5))
    theta = numpyro.sample("theta", dist.Normal(mu, tau).expand([8]).to_event(1))
    numpyro.sample("y", dist.Normal(theta, np.linspace(9, 18, 8)).to_event(1), obs=y)


@slow
def test_many_fits_share_the_hubs_of_one():
    y = np.array([28.0, 8, -3, 7, -1, 1, 18, 12])
    pilot = pdmp.sample(pdmp.from_numpyro(centred_schools, y), key=0)
    assert "tau" in str(pilot.tuning)

    def fit(y, key):
        target = pdmp.from_numpyro(centred_schools, y)
        return pdmp.sample(target, None, key, 2, 500, warm_start=pilot)

    prior = numpyro.infer.Predictive(centred_schools, num_samples=200)
    truth = prior(jax.random.key(0))
    results = jax.jit(jax.vmap(fit))(truth["y"], jnp.arange(200))
    assert results.ok.mean() >= 0.95
    assert_calibrated(results.draws, truth)
