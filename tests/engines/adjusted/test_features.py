"""What thinning's runs offer, under the adjusted engine."""

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import pdmpjax as pdmp
from tests.awkward import UNCOVERED
from tests.statistics import (
    Z,
    assert_mean,
    assert_moments,
    banana,
    normal,
    standard_error,
)

ADJUSTED = {"key": 0, "engine": "adjusted"}


def run(**options):
    return pdmp.sample(banana, np.zeros(2), **ADJUSTED, **options)


def test_stats_keep_their_meaning():
    result = run()
    stats, settings = result.stats, result.tuning.settings
    assert stats.certified is True
    assert not stats.violations.any() and not stats.status.any()
    assert np.all((stats.acceptance > 0.6) & (stats.acceptance < 1))
    assert np.all((stats.efficiency > 0.3) & (stats.efficiency <= stats.acceptance))
    np.testing.assert_array_equal(
        stats.gradients, stats.iterations * settings["num_steps"]
    )
    np.testing.assert_array_equal(stats.epochs, stats.gradients)
    np.testing.assert_allclose(result.time, 1000 * result.tuning.spacing)


def test_a_run_in_parts_is_the_same_run(tmp_path):
    whole, part = run(num_draws=300), run(num_draws=110)
    part.save(tmp_path / "run")
    loaded = pdmp.load(tmp_path / "run", banana)
    assert str(loaded.tuning) == str(whole.tuning)
    for longer in (part.extend(190), loaded.extend(1).extend(189)):
        np.testing.assert_array_equal(longer.draws, whole.draws)
        chex.assert_trees_all_equal(longer.stats, whole.stats)


def test_stop_rules():
    assert run(stop=pdmp.Stop(events=5000)).stats.events.tolist() == [5000] * 4
    np.testing.assert_allclose(run(stop=pdmp.Stop(time=9000.0)).time, 9000.0)
    assert run(stop=pdmp.Stop(seconds=0.2, events=2**30)).stats.events.max() < 2**30
    draws = run(stop=pdmp.Stop(ess=20_000)).draws
    ess = np.var(draws, (0, 1)) / standard_error(draws) ** 2
    assert 0.6 * 20_000 < ess.min() < 3 * 20_000


@pytest.mark.parametrize(
    ("engine", "kind", "words"),
    [
        ("adjusted", "diagonal", "diagonal"),
        ("adjusted", "dense", "dense"),
        ("adjusted", "low-rank", "low-rank"),
        ("adjusted", None, "none"),
        ("thinning", "low-rank", "low-rank"),
    ],
)
@pytest.mark.one_in(2)
def test_each_preconditioner(engine, kind, words):
    root = np.eye(6) + 0.5

    def target(x):
        return normal(np.linalg.inv(root) @ x)

    result = pdmp.sample(
        target, np.zeros(6), 0, 4, 2000, engine=engine, preconditioner=kind
    )
    assert f"Preconditioner: {words}" in str(result.tuning)
    assert_moments(result.draws, 0.0, np.sum(root**2, axis=1))


def test_a_kernel_in_a_gibbs_sampler_compiles_once():
    """x and y have unit variances and a correlation of a half."""

    @jax.jit
    @chex.assert_max_traces(1)
    def sweep(state, key):
        first, second = jax.random.split(key)
        y = state.position / 2 + 0.75**0.5 * jax.random.normal(first)
        given = pdmp.kernel(lambda x: normal(x - y / 2) / 0.75, engine="adjusted")
        state, stats = given.step(second, state)
        return state, (state.position, y, stats.status)

    first = pdmp.kernel(normal, engine="adjusted").init(0.0, 0)
    keys = jax.random.split(jax.random.key(0), 20_000)
    state = sweep(sweep(first, keys[0])[0], keys[1])[0]
    chex.assert_trees_all_equal_shapes_and_dtypes(state, first)
    x, y, status = jax.lax.scan(sweep, state, keys)[1]
    assert not status.any()
    assert_mean(np.stack([x * x, x * y], -1)[None], [1.0, 0.5], within=0.1)


def test_a_kernel_names_a_position_outside_the_support():
    kernel = pdmp.kernel(lambda x: jnp.log(x) - x, engine="adjusted")
    with pytest.raises(pdmp.SamplingError, match="-inf or NaN"):
        kernel.step(0, kernel.init(1.0, 0)._replace(position=-1.0))


@pytest.mark.slow
def test_expectation_takes_what_thinning_cannot_prove():
    def second(mean, key):
        logdensity = lambda x, m: normal(x - m) + jnp.where(x > 0, 1.0, 0)  # noqa: E731
        return pdmp.expectation(lambda x, _: x > 0, logdensity, mean, 0.0, key)

    both = jax.jit(jax.vmap(jax.value_and_grad(second), (None, 0)))
    found = np.array(both(0.0, jnp.arange(24)))
    share = np.e / (1 + np.e)
    expected = share, 4 * share * (1 - share) / np.sqrt(2 * np.pi)
    errors = Z * found.std(axis=1, ddof=1) / np.sqrt(24)
    assert np.all((np.abs(found.mean(axis=1) - expected) < errors) & (errors < 0.03))


@pytest.mark.slow
def test_expectation_with_no_reverse_derivative():
    logdensity = lambda x, _: UNCOVERED["while"][0](x)  # noqa: E731
    value, chains = pdmp.expectation(
        lambda x, _: x**2, logdensity, (), 0.5, 0, return_chains=True
    )
    assert chains.stats.certified
    assert abs(value - 1) < Z * np.sqrt(2 / 1000)


@pytest.mark.parametrize("limit", [None, 5.0])
def test_it_lowers_for_cuda(limit):
    rows = np.random.default_rng(0).normal(size=(20, 3))
    target = pdmp.Target(lambda b: -jnp.sum(jax.nn.softplus(rows @ b)), upper=limit)
    kernel = pdmp.kernel(target, engine="adjusted", preconditioner=np.eye(3) + 0.1)

    def step(key):
        return kernel.step(key, kernel.init(jnp.ones(3), key))[0].position

    exported = jax.export.export(jax.jit(jax.vmap(step)), platforms=["cuda"])
    text = exported(jnp.arange(2)).mlir_module()
    assert "stablehlo.while" in text
    assert "callback" not in text
    assert "xla_cpu" not in text
    products = [line for line in text.splitlines() if "stablehlo.dot_general" in line]
    assert products
    assert all("precision = [HIGHEST, HIGHEST]" in line for line in products)
