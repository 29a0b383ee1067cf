import jax
import jax.numpy as jnp
import numpy as np
import pytest

import pdmpjax as pdmp
from tests.statistics import Z, normal


@pytest.fixture(scope="module", params=[pdmp.ZigZag(), pdmp.Boomerang(0.15)])
def path(request):
    return pdmp.simulate(
        lambda x: normal(x["a"] - 1) + normal(x["b"]),
        {"a": 0.0, "b": jnp.zeros(2)},
        key=0,
        sampler=request.param,
        num_events=200,
        centre={"a": 1.0, "b": 0.0},
        preconditioner=np.array([[1, 0, 0], [0.1, 1, 0], [0, 0, 1.1]]),
    )


def flat(position):
    return np.column_stack([position["a"], position["b"]])


def test_shapes(path):
    assert path.times.shape == path.positions["a"].shape == (201,)
    assert path.velocities["b"].shape == (201, 2)
    assert path.times[0] == 0
    assert np.all(np.diff(path.times) > 0)
    np.testing.assert_allclose(flat(path.positions)[0], 0, atol=1e-12)


def test_the_flow_joins_each_event_to_the_next(path):
    before = flat(path.at(path.times[1:] - 1e-9))
    np.testing.assert_allclose(before, flat(path.positions)[1:], atol=1e-7)


def test_integrals_agree_with_a_fine_grid(path):
    grid = flat(path.at((np.arange(400_000) + 0.5) / 400_000 * path.times[-1]))
    np.testing.assert_allclose(
        flat(jax.tree.map(lambda x: x[None], path.mean()))[0], grid.mean(0), atol=1e-6
    )
    np.testing.assert_allclose(path.cov(), np.cov(grid.T, bias=True), atol=1e-5)
    found = path.expectation(lambda x: {"c": jnp.cos(x["a"])})
    np.testing.assert_allclose(found["c"], np.cos(grid[:, 0]).mean(), atol=1e-4)
    means = grid[:, 0].reshape(10, -1).mean(axis=1)
    expected = 10 * grid[:, 0].var() / means.var(ddof=1)
    np.testing.assert_allclose(path.ess(batches=10)["a"], expected, rtol=1e-3)


def test_times_outside_the_path_are_refused(path):
    with pytest.raises(ValueError, match="more events"):
        path.at(path.times[-1] + 1)
    assert np.isnan(jax.jit(lambda p: p.at(-1.0))(path)["a"])


def test_ess_of_zigzag_is_what_theory_gives():
    path = pdmp.simulate(normal, 0.0, key=0, num_events=200_000)
    # The asymptotic variance is 2 √(2/π) (Bierkens and Duncan 2017).
    ratio = path.ess(batches=1000) * 2 * np.sqrt(2 / np.pi) / path.times[-1]
    assert abs(ratio - 1) < Z * np.sqrt(2 / 1000)


def test_a_duration_ends_the_path_early():
    path = pdmp.simulate(normal, jnp.zeros(2), key=0, num_events=100, duration=7.0)
    assert 0 < path.stats.events < 100
    np.testing.assert_allclose(path.times[-1], 7.0)
    np.testing.assert_allclose(path.at(7.0 - 1e-9), path.positions[-1], atol=1e-8)


def replicates(correlation):
    """32 paths from their law, with the estimates of `BatchMeans`."""
    lags = np.abs(np.arange(10)[:, None] - np.arange(10))
    covariance = correlation**lags
    starts = np.random.default_rng(0).multivariate_normal(np.zeros(10), covariance, 32)
    precision = np.linalg.inv(covariance)

    def path(x, key):
        options = {"num_events": 2000, "observers": pdmp.observers.BatchMeans()}
        return pdmp.simulate(lambda x: -x @ precision @ x / 2, x, key, **options)

    return jax.vmap(path)(starts, jnp.arange(32))


@pytest.mark.parametrize("correlation", [0.99, 0.9, 0.0])
@pytest.mark.one_in(3)
def test_ess_agrees_with_the_spread_of_replicates(correlation):
    paths = replicates(correlation)
    true = 1 / np.mean(np.square(paths.mean()))
    # The means of 32 paths give it to a quarter, and one path cannot show an ESS of 2.
    for ess in (paths.ess(), paths.observed.ess):
        assert true / 2 < np.median(ess) < 2 * true + 2
    assert true / 1.5 < np.median(paths.replicate_ess()) < 1.5 * true
    assert np.median(paths.ess(batches=44)) > 40


def test_replicate_ess_needs_replicates(path):
    with pytest.raises(ValueError, match="two or more paths"):
        path.replicate_ess()


@pytest.mark.parametrize("method", ["mean", "cov", "ess", "replicate_ess"])
def test_summaries_of_a_grid_need_less_memory_than_its_paths(method):
    def path(key):
        return pdmp.simulate(lambda x: -x @ x / 2, jnp.zeros(10), key, num_events=4000)

    paths = jax.eval_shape(jax.vmap(path), jnp.arange(64))
    compiled = jax.jit(getattr(pdmp.Path, method)).lower(paths).compile()
    held = sum(x.size * x.dtype.itemsize for x in jax.tree.leaves(paths))
    assert compiled.memory_analysis().temp_size_in_bytes < held / 2
