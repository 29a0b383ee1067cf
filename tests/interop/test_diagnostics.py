"""Diagnostics where people look for them: in ArviZ, in the summary and in errors."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
import pymc as pm
import pytest

import pdmpjax as pdmp
from pdmpjax.arguments import as_position
from pdmpjax.results.summary import Summary
from tests.statistics import normal

DAYS = pd.date_range("2024-02-28", periods=2)


def assert_adds_up(result):
    stats, each = result.stats, result.to_arviz()["sample_stats"]
    np.testing.assert_array_equal(each["n_steps"].sum("draw"), stats.gradients)
    np.testing.assert_allclose(each["acceptance_rate"].mean("draw"), stats.acceptance)
    assert each["n_steps"].min() > 0
    return each


def test_labels_and_counts_outlast_a_file_and_an_extension(tmp_path):
    coords = {"kind": ["early", "late"], "day": DAYS, "dose": [1, 2]}
    with pm.Model(coords=coords) as model:
        pm.Normal("mean", dims=("kind", "day"))
        pm.Normal("1|dose", [10, 20], dims="dose")
    first = pdmp.sample(model, key=0, num_draws=200, engine="adjusted")
    first.save(tmp_path / "run.npz")
    pdmp.load(tmp_path / "run.npz", model).extend(2000).save(tmp_path / "run.npz")
    loaded = pdmp.load(tmp_path / "run.npz")
    assert not assert_adds_up(loaded)["diverging"].any()
    data, summary = loaded.to_arviz(), loaded.summary()
    assert data["posterior"]["mean"].sel(kind="late", day=DAYS[1]).shape == (4, 2200)
    assert data["posterior"].attrs["engine"] == "adjusted"
    assert list(summary)[:3] == ["1|dose[1]", "1|dose[2]", "mean[early, 2024-02-28]"]
    assert summary["mean[1, 0]"] == summary["mean[late, 2024-02-28]"]
    assert round(summary["1|dose[1]"]["mean"]) == 10
    assert "1|dose[0]" not in summary


@pytest.mark.slow
@pytest.mark.parametrize("engine", ["thinning", "adjusted"])
def test_the_counts_of_each_draw_add_up_also_under_jit(engine):
    def fit(key):
        return pdmp.sample(normal, jnp.zeros(3), key=key, engine=engine)

    assert_adds_up(fit(0).extend(20_000))
    assert_adds_up(jax.jit(fit)(0))


@pytest.mark.slow
def test_stalls_are_marked_at_the_draws_in_a_funnels_neck():
    def funnel(x):
        return -(x[0] ** 2) / 18 + normal(x[1:] * jnp.exp(-x[0])) - 9 * x[0]

    with pytest.warns(pdmp.SamplingWarning):
        result = pdmp.sample(funnel, jnp.zeros(10), key=0, preconditioner="diagonal")
    marked = assert_adds_up(result)["diverging"].values
    assert marked.sum() > 2
    assert result.draws[marked, 0].mean() < result.draws[..., 0].mean() - 2


def test_a_coordinate_that_never_moves_has_no_ess():
    draws = np.random.default_rng(0).normal(size=(4, 100, 2)) * [0, 1]
    ess = Summary(draws, as_position(np.zeros(2))[1], [])["x"]["ess_bulk"]
    assert np.isnan(ess[0]) and ess[1] > 200


def test_a_failed_start_names_the_variable():
    waits = np.array([1.0, 2.0, -3.0])
    with pm.Model() as model:
        pm.Exponential("wait", pm.HalfNormal("rate"), observed=waits)

    def in_numpyro():
        top = numpyro.sample("top", dist.Normal())
        numpyro.sample("wait", dist.Normal(top, jnp.log(waits + 1)), obs=waits)

    for target in (model, pdmp.from_numpyro(in_numpyro)):
        with pytest.raises(ValueError, match=r"term of wait\[2\]"):
            pdmp.sample(target, key=0)
