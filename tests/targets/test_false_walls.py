"""Neither a gradient nor a rewrite may keep the draws from where the density is."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special, stats

import pdmpjax as pdmp
from pdmpjax.diagnostics.edges import edges_of
from pdmpjax.program.rewrites.rows import sufficient
from pdmpjax.results import storage
from pdmpjax.targets import as_model
from tests.statistics import assert_mean

RNG = np.random.default_rng(0)
GROUP, Y = RNG.integers(0, 3, 300), np.log(2.0) + 0.3 * RNG.normal(size=300)


def with_unread_entry(theta):
    squares = jnp.sum((Y - jnp.log(theta)[GROUP]) ** 2)
    return -squares / 0.18 - jnp.sum((theta - 1) ** 2) / 2


def test_a_folded_sum_does_not_read_what_no_row_reads():
    theta = np.array([2.0, 2.0, 2.0, -1.0])
    model = as_model(with_unread_entry, np.ones(4))
    assert model.potential(theta) == pytest.approx(-with_unread_entry(theta))
    assert as_model(with_unread_entry, np.ones(3)).cost < 300 < model.cost


@pytest.mark.slow
def test_a_wall_that_a_rewrite_adds_is_caught(monkeypatch):
    monkeypatch.setattr(sufficient, "_has_unread", lambda matrix: False)
    with pytest.warns(pdmp.SamplingWarning, match="as it is written"):
        result = pdmp.sample(with_unread_entry, np.ones(4), key=0)
    assert_mean(result.draws[..., 3] < 0, stats.norm.cdf(-1), within=0.06)


def test_the_first_edge_is_where_the_draws_are_cut_off():
    draws = np.random.default_rng(1).normal(size=(3000, 200))
    beyond = edges_of(draws[draws[:, 77] > -1]).beyond
    assert np.any(beyond[:6, 77] < -1)


def test_chains_pass_where_the_gradient_is_nan():
    def logdensity(x):
        return -x * x / 2 - 0.1 * jnp.where(x > -1.5, (x + 1.5) * jnp.sqrt(x + 1.5), 0)

    assert np.isnan(jax.grad(logdensity)(-2.0))
    grid = np.arange(-8, 8, 1e-3) + 5e-4
    expected = special.softmax(logdensity(grid))[grid < -2].sum()
    result = pdmp.sample(logdensity, 0.0, key=0, num_draws=10_000, engine="adjusted")
    assert_mean(result.draws < -2, expected, within=0.01)


@pytest.mark.slow
def test_a_resumed_run_checks_the_draws_of_its_checkpoint(tmp_path, monkeypatch):
    def cut(x):
        return -x * x / 2 + jax.scipy.stats.uniform.logpdf(x, -100, 104.3)

    def run(**options):
        return pdmp.sample(cut, 0.0, key=11, num_draws=100_000, **options)

    write = storage.write

    def dies_once_past_the_wall(record, path):
        write(record, path)
        if np.any(record.collection.draws > 4.3):
            raise SystemExit

    whole, path = run(), tmp_path / "run.npz"
    with monkeypatch.context() as patch, pytest.raises(SystemExit):
        patch.setattr(storage, "write", dies_once_past_the_wall)
        patch.setattr("pdmpjax.driver.runner._CHECKPOINT_SECONDS", 0)
        patch.setattr("pdmpjax.driver.runner._CHECKPOINT_SHARE", 0)
        run(checkpoint=path)
    assert whole.engine == "adjusted" and whole.draws.max() <= 4.3
    np.testing.assert_array_equal(run(checkpoint=path).draws, whole.draws)
