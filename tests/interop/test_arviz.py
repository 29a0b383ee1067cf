import pickle

import arviz as az
import jax
import matplotlib
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from scipy import stats

import pdmpjax as pdmp

matplotlib.use("agg")
Y = np.random.default_rng(0).normal(size=(12, 3)) + np.arange(3)
# With as many rows as draws or chains, a wrong broadcast would raise no error.
RUN = {"key": 0, "num_chains": 3, "num_draws": 400}


def grouped(y=None):
    scale = numpyro.sample("chain", dist.LogNormal())
    with numpyro.plate("group", 3):
        mean = numpyro.sample("mean", dist.Normal(0, 3))
        numpyro.deterministic("unspread", scale)
        with numpyro.plate("draw", 12):
            numpyro.sample("y", dist.Normal(mean, scale), obs=y)


@pytest.fixture(scope="module")
def result():
    return pdmp.sample(pdmp.from_numpyro(grouped, Y), **RUN)


def export(result, **options):
    with pytest.warns(UserWarning, match="'chain' is .* exported as 'chain_'"):
        return result.to_arviz(**options)


def test_pooled_draws_feed_predictive(result):
    pooled = result.pooled()
    np.testing.assert_array_equal(pooled["mean"][400:800], result.draws["mean"][1])
    y = numpyro.infer.Predictive(grouped, pooled)(jax.random.key(0))["y"]
    assert y.shape == (1200, 12, 3)
    z = (y - pooled["mean"][:, None]) / pooled["chain"][:, None, None]
    assert stats.kstest(np.ravel(z), "norm").pvalue > 1e-4


def test_the_groups_hold_the_model_s_own_values_and_names(result):
    data = export(result, log_likelihood=True, coords={"group": list("abc")})
    mean, scale = result.draws["mean"], result.draws["chain"]
    np.testing.assert_array_equal(data.posterior["chain_"], scale)
    np.testing.assert_array_equal(data.posterior["mean"].sel(group="b"), mean[..., 1])
    assert data.posterior["unspread"].dims == ("chain", "draw")
    assert data.observed_data["y"].dims == ("draw_", "group")
    np.testing.assert_array_equal(data.observed_data["y"], Y)
    terms = stats.norm.logpdf(Y, mean[:, :, None], scale[..., None, None])
    np.testing.assert_allclose(data.log_likelihood["y"], terms)
    prior = stats.norm.logpdf(mean, 0, 3).sum(-1) + stats.norm.logpdf(np.log(scale))
    np.testing.assert_allclose(data.sample_stats["lp"], prior + terms.sum((2, 3)))


def test_arviz_reads_them(result):
    data = export(result, log_likelihood=True, coords={"group": list("abc")})
    assert {"mean[a]", "chain_"} < set(az.summary(data).index)
    loo = az.loo(data)
    # About the four parameters of the model.
    assert 2 < (loo.p if hasattr(loo, "p") else loo.p_loo) < 6
    assert az.plot_trace(data, var_names=["mean"]) is not None


def test_a_result_without_its_model_gives_its_posterior(result, tmp_path):
    result.save(tmp_path / "run")
    opened = pdmp.load(tmp_path / "run")
    data = export(opened, dims={"mean": ["kind"]})
    assert data.posterior["mean"].dims == ("chain", "draw", "kind")
    with pytest.raises(ValueError, match=r"pdmp\.load\(path, target\)"):
        opened.to_arviz(log_likelihood=True)


def test_wrong_names_and_labels_are_reported(result):
    with pytest.raises(ValueError, match="'group' has length 2, but 'mean' has 3"):
        result.to_arviz(coords={"group": ["a", "b"]})
    with pytest.raises(ValueError, match="Leave out chain and draw"):
        result.to_arviz(dims={"mean": ["chain", "draw", "group"]})
    with pytest.warns(UserWarning, match=r"dims names \['maen'\]"):
        export(result, dims={"maen": ["group"]})


def test_a_plain_density_has_lp_but_no_log_likelihood():
    result = pdmp.sample(lambda p: -(p["draw"] ** 2) / 2, {"draw": 0.0}, **RUN)
    with pytest.warns(UserWarning, match="'draw_'"):
        data = result.to_arviz()
    np.testing.assert_allclose(
        data.sample_stats["lp"], -(data.posterior["draw_"] ** 2) / 2
    )
    with pytest.raises(ValueError, match="from_numpyro"):
        result.to_arviz(log_likelihood=True)


def test_factors_and_computed_observations_are_not_data():
    def model():
        m = numpyro.sample("m", dist.Normal())
        numpyro.factor("penalty", -(m**2))
        numpyro.sample("residual", dist.Normal(), obs=Y - m)
        numpyro.sample("y", dist.Normal(m), obs=1.5)

    assert pdmp.from_numpyro(model).annotations().observed_data == {"y": 1.5}


def test_data_that_changed_after_the_run_are_not_passed_off_as_its_own():
    y = Y.copy()
    result = pdmp.sample(pdmp.from_numpyro(grouped, y), **RUN)
    y += 1
    with pytest.raises(ValueError, match="have changed"):
        result.to_arviz(log_likelihood=True)
    with pytest.warns(UserWarning, match="observed_data is left out"):
        assert not hasattr(export(result), "observed_data")


def test_a_pickled_result_exports_the_same(result):
    ours, theirs = (
        export(r, log_likelihood=True)
        for r in (result, pickle.loads(pickle.dumps(result)))
    )
    for group in ("posterior", "sample_stats", "observed_data", "log_likelihood"):
        assert ours[group].equals(theirs[group])
