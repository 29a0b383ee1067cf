"""`sample` under `jit`, `vmap` and `lax.map`."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from jax import lax

import pdmpjax as pdmp
from tests.statistics import (
    BANANA_MEAN,
    BANANA_VARIANCE,
    assert_calibrated,
    assert_mean,
    assert_moments,
    banana,
    normal,
)

slow = pytest.mark.slow
INIT = {"a": 0.0, "b": jnp.zeros(2)}
# Centres, scales and signs. The last four are NaN, flat, upside down and two modes.
CENTRES = np.array([0, 3e4, -2, np.nan, 0, 0, 0])
SCALES = np.array([1, 1e-2, 1e3, 1, np.inf, 1, 0.05])
SIGNS, GAPS = np.array([1, 1, 1, 1, 1, -1, 1]), np.array([0, 0, 0, 0, 0, 0, 1.0])


def family(centre, scale, sign, gap):
    def logdensity(p):
        a = jnp.stack([p["a"] - centre - gap, p["a"] - centre + gap]) / scale
        return sign * jax.nn.logsumexp(-(a**2) / 2) + normal(p["b"] - 1)

    return logdensity


@pytest.fixture(scope="module")
def results():
    def fit(key, *numbers):
        return pdmp.sample(family(*numbers), INIT, key=key, num_draws=4000)

    return jax.jit(jax.vmap(fit))(jnp.arange(7), CENTRES, SCALES, SIGNS, GAPS)


def test_each_fit_finds_its_own_place_and_scale(results):
    assert results.draws["b"].shape == (7, 4, 4000, 2)
    assert results.stats.gradients.shape == (7, 4)
    for i in range(3):
        assert_moments(results.draws["a"][i], CENTRES[i], SCALES[i] ** 2)
        assert_moments(results[i].draws["b"], 1, 1)


def test_each_fit_has_its_own_verdict(results):
    assert results.ok.tolist() == [True] * 3 + [False] * 4
    assert [each.ok for each in results] == results.ok.tolist()
    assert results.problems[:3] == [[], [], []]
    causes = "NaN", "flat in a", "improper", "chains disagree"
    for problems, cause in zip(results.problems[3:], causes, strict=True):
        assert cause in " ".join(problems)
    assert np.isnan(results.draws["a"][3:6]).all()


def test_a_failed_fit_delays_no_other(results):
    work = np.sum(results.stats.gradients, axis=1)
    assert work[3:].max() < 2 * work[:3].max()


def test_one_fit_of_a_batch_is_a_whole_result(results, tmp_path):
    one = results[1]
    assert one.summary()["a"]["mean"] == pytest.approx(one.draws["a"].mean())
    assert one.to_arviz().posterior["b"].shape == (4, 4000, 2)
    assert "adjusted" in str(one.tuning)
    assert results.pooled()["b"].shape == (7, 16_000, 2)
    assert len(results[:2]) == len(results[results.ok][1:]) == 2
    assert pickle.loads(pickle.dumps(results)).problems == results.problems
    for i in (1, 3, 6):
        results[i].save(tmp_path / "fit.npz")
        opened = pdmp.load(tmp_path / "fit.npz")
        np.testing.assert_array_equal(opened.draws["a"], results.draws["a"][i])
        assert opened.problems == results[i].problems
    with pytest.raises(TypeError, match=r"results\[0\]"):
        results.summary()
    with pytest.raises(TypeError, match="one fit"):
        one[0]


def test_a_saved_fit_goes_on_with_its_own_data_only(results, tmp_path):
    results[2].save(path := tmp_path / "fit.npz")
    own = family(CENTRES[2], SCALES[2], 1, 0.0)
    longer = pdmp.load(path, own).extend(4000).draws["a"]
    np.testing.assert_array_equal(longer[:, :4000], results.draws["a"][2])
    assert_moments(longer[:, 4000:], CENTRES[2], SCALES[2] ** 2)
    with pytest.raises(ValueError, match="another model"):
        pdmp.load(path, family(CENTRES[2], 2 * SCALES[2], 1, 0.0))


def test_a_plain_result_is_a_pytree_too():
    result = pdmp.sample(normal, jnp.zeros(2), key=0, engine="adjusted")
    assert result.ok is True and result.problems == []
    mean, ok = jax.jit(lambda r: (r.draws.mean(), r.ok))(result)
    assert ok and mean == pytest.approx(result.draws.mean())
    assert jax.tree.map(lambda x: x, result).extend(1).draws.shape == (4, 1001, 2)
    both = jax.tree.map(lambda *leaves: np.stack(leaves), result, result)
    np.testing.assert_array_equal(both[1].draws, result.draws)


@pytest.mark.parametrize(
    ("options", "name"),
    [
        ({"checkpoint": "run.npz"}, "checkpoint"),
        ({"stop": pdmp.Stop(seconds=1)}, r"Stop\(seconds=\)"),
        ({"progress": True}, "progress"),
        ({"subsample": True}, "subsample"),
        ({"preconditioner": "hierarchical"}, "warm_start"),
    ],
)
def test_what_needs_the_host_is_refused_by_name(options, name):
    with pytest.raises(ValueError, match=name):
        jax.vmap(lambda key: pdmp.sample(normal, 0.0, key, **options))(jnp.arange(2))


def test_a_gradient_is_refused():
    def mean(centre):
        return pdmp.sample(lambda x: normal(x - centre), 0.0, key=0).draws.mean()

    with pytest.raises(TypeError, match=r"pdmp\.expectation"):
        jax.grad(mean)(0.0)


def counts(y=None, scale=1.0):
    rate = numpyro.sample("rate", dist.Gamma(3.0, 1 / scale).expand([2]).to_event(1))
    numpyro.deterministic("total", rate.sum())
    numpyro.sample("y", dist.Poisson(rate).to_event(1), obs=y)


@slow
@pytest.mark.parametrize("x64", [True, False])
@pytest.mark.parametrize("engine", ["adjusted", "thinning"])
def test_a_simulation_study_is_calibrated(engine, x64):
    def fit(y, key):
        target = pdmp.from_numpyro(counts, y)
        result = pdmp.sample(target, None, key, 2, 500, engine=engine)
        assert result.engine == engine and result.stats.certified
        return result.draws, result.ok

    with jax.enable_x64(x64):
        truth = numpyro.infer.Predictive(counts, num_samples=200)(jax.random.key(0))
        keys = jax.random.split(jax.random.key(1), 200)
        draws, ok = jax.device_get(jax.jit(jax.vmap(fit))(truth["y"], keys))
    assert ok.mean() > 0.95
    assert_calibrated(draws, truth)
    shapes = 3 + np.asarray(truth["y"])[:, None, None]
    standard = (2 * draws["rate"] - shapes) / np.sqrt(shapes)
    assert_moments(standard.reshape(400, 500, 2), 0, 1)


@slow
@pytest.mark.parametrize("how", ["jit", "vmap", "map", "nested", "batches"])
def test_transformations_over_priors(how):
    def fit(scale):
        target = pdmp.from_numpyro(counts, np.array([4, 0]), scale)
        return pdmp.sample(target, key=0, num_draws=5000)

    scales = jnp.array([0.01, 0.5, 2.0, 80.0])
    results = {
        "jit": lambda: list(map(jax.jit(fit), scales)),
        "vmap": lambda: jax.vmap(fit)(scales),
        "map": lambda: lax.map(fit, scales),
        "batches": lambda: lax.map(fit, scales, batch_size=2),
        "nested": lambda: jax.vmap(jax.vmap(fit))(scales[:, None])[:, 0],
    }[how]()
    for result, scale in zip(results, np.asarray(scales), strict=True):
        shape, rate = np.array([7, 3]), 1 + 1 / scale
        assert result.ok
        assert_moments(result.draws["rate"], shape / rate, shape / rate**2)


@slow
def test_starts_and_keys():
    def fit(init, key):
        return pdmp.sample(banana, init, key, num_draws=20_000)

    starts = jnp.array([[0.0, 0.0], [30.0, -500.0], [0.0, 0.0], [0.0, 0.0]])
    results = jax.vmap(fit)(
        starts, jax.vmap(jax.random.PRNGKey)(np.array([0, 1, 2, 0]))
    )
    for result in results[:3]:
        assert_moments(result.draws, BANANA_MEAN, BANANA_VARIANCE)
    np.testing.assert_array_equal(results.draws[0], results.draws[3])
    assert not np.any(results.draws[0] == results.draws[2])


@slow
@pytest.mark.parametrize("engine", ["adjusted", "thinning"])
def test_traced_limits(engine):
    def fit(lower):
        target = pdmp.Target(lambda x: -x, lower=lower)
        return pdmp.sample(target, 1.0, key=0, num_draws=20_000, engine=engine)

    results = jax.vmap(fit)(jnp.array([0.0, -7.0, 5.0]))
    assert_moments(results[0].draws, 1, 1)
    assert_moments(results[1].draws, -6, 1)
    assert results.ok.tolist() == [True, True, False]


@slow
@pytest.mark.parametrize("size", [1, 9])
@pytest.mark.parametrize("engine", ["adjusted", "thinning"])
def test_a_funnel_is_right_or_not_ok(engine, size):
    def fit(spread, key):
        def funnel(x):
            v = x[0]
            return normal(v / spread) - jnp.sum(x[1:] ** 2 / jnp.exp(v) + v) / 2

        return pdmp.sample(funnel, jnp.zeros(1 + size), key, engine=engine)

    spreads = np.repeat([0.2, 1.0, 2.0, 3.0], 5)
    results = jax.vmap(fit)(spreads, jnp.arange(20))
    assert results.ok[:5].all()
    for result, spread in zip(results, spreads, strict=True):
        if result.ok:
            assert_mean(result.draws[..., 0] / spread, 0)
            assert_mean((result.draws[..., 0] / spread) ** 2, 1)


@slow
def test_observers_without_draws():
    def fit(centre):
        options = {"observers": {"m": pdmp.observers.Mean()}, "keep_draws": False}
        return pdmp.sample(lambda x: normal(x - centre), 0.0, 0, 16, **options)

    results = jax.vmap(fit)(jnp.array([0.0, 50.0]))
    assert results.draws.size == 0 and results.ok.all()
    means = results.observed["m"].T[None]
    assert_mean(means, np.array([0, 50]), within=0.05)


@slow
def test_a_large_batch_with_factorisations_takes_the_memory_of_its_draws():
    times = np.linspace(0, 1, 40)

    def fit(y, key):
        def logdensity(x):
            kernel = jnp.exp(x[0] - jnp.abs(times - times[:, None])) + jnp.eye(40)
            law = jax.scipy.stats.multivariate_normal
            return law.logpdf(y, x[1] * np.ones(40), kernel) + normal(x)

        result = pdmp.sample(logdensity, jnp.zeros(2), key, 2, 100)
        return result.draws, result.stats.status

    given = np.random.default_rng(0).normal(size=(150, 40)), jnp.arange(150)
    study = jax.jit(jax.vmap(fit)).lower(*given).compile()
    draws, status = study(*given)
    assert not status.any() and np.isfinite(draws).all()
    assert study.memory_analysis().temp_size_in_bytes < 3 * draws.nbytes


@pytest.mark.slow
def test_a_model_too_large_for_a_dense_map():
    def fit(sds):
        return pdmp.sample(lambda x: -jnp.sum((x / sds) ** 2) / 2, np.zeros(300), key=0)

    sds = np.geomspace(0.1, 10, 300)
    result = jax.jit(fit)(sds)
    assert result.problems == []
    assert result.tuning.frame.is_diagonal
    assert_mean(np.mean((result.draws / sds) ** 2, axis=-1), 1.0, within=0.02)
