"""Models that an adapter, the export or float32 could change, with the right values."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from scipy import special

import pdmpjax as pdmp
from pdmpjax.interop import pytensor_graph
from pdmpjax.targets import as_model
from tests.statistics import assert_mean


@pytest.fixture(autouse=True)
def jax_defaults():
    with jax.enable_x64(False):
        yield


@pytest.mark.slow
def test_pymc_predicts_from_the_export_of_a_model_that_grew_after_from_pymc():
    with pm.Model(coords={"g": ["a", "b"]}):
        mean = pm.Normal("mu", 0, pm.Data("scale", 1.0)) + pm.Normal("1|g", dims="g")
        target = pdmp.from_pymc()
        pm.Normal("y", mean, 1, observed=np.array([10.0, 10.0]))
        result = pdmp.sample(target, key=0)
        data = result.to_arviz()
        again = pm.sample_posterior_predictive(data, progressbar=False, random_seed=0)
    assert result.draws["mu"].dtype == np.float64
    assert data["constant_data"]["scale"] == 1
    assert_mean(again["posterior_predictive"]["y"], 7.5, within=0.3)


def test_an_index_past_the_end_of_pymcs_data_is_refused():
    with pm.Model() as model:
        level = pm.Normal("level", shape=3)[pm.Data("group", np.array([0, 1, 3]))]
        pm.Normal("y", level, 0.1, observed=[0.0, 1, 5])
    with pytest.raises(ValueError, match="index 3"):
        pdmp.sample(model, key=0)


def test_a_check_inside_a_loop_is_kept():
    with pm.Model():
        totals = pytensor.scan(
            lambda y, total, p: total + pm.logp(pm.Bernoulli.dist(p), y),
            sequences=[pt.as_tensor(np.ones(3, int))],
            outputs_info=[pt.zeros((), "float64")],
            non_sequences=[pm.Flat("p")],
            return_updates=False,
        )
        pm.Potential("likelihood", totals[-1])
        target = pdmp.from_pymc()
    assert target.potential_at({"p": 0.5}) == pytest.approx(3 * np.log(2))
    assert target.potential_at({"p": 1.1}) == np.inf


def test_rounding_does_not_fail_the_check_of_a_zero_sum():
    with pm.Model():
        pm.ZeroSumNormal("effect", sigma=1.0, shape=12)
        model = as_model(pdmp.from_pymc(), None)
    x = np.random.default_rng(0).normal(size=(20, 11)).astype(np.float32)
    rise = jax.vmap(model.potential)(x) - model.potential(model.start)
    np.testing.assert_allclose(rise, (x**2).sum(axis=1) / 2, 1e-4)


@pytest.mark.slow
@pytest.mark.parametrize(
    "wrong", [lambda x: jnp.where(x < 1.5, 0, jnp.nan), lambda x: 0.05 * x]
)
def test_a_wrong_translation_is_warned_of(wrong, monkeypatch):
    """The first adds a wall, which no draw can show."""
    monkeypatch.setitem(
        pytensor_graph._OWN_SPELLING, "Tanh", lambda x: jnp.tanh(x) + wrong(x)
    )
    with pm.Model() as model:
        pm.Potential("tilt", pt.tanh(pm.Normal("x")))
    with pytest.warns(pdmp.SamplingWarning, match="in its own library"):
        assert not pdmp.sample(model, key=0).ok


def vague_prior():
    rate = pm.Gamma("rate", 0.01, 0.01, shape=2)
    pm.Poisson("y", rate[np.array([0, 0, 1, 1])], observed=[0, 0, 2, 3])
    pm.Deterministic("x", pt.log(rate[0]) < -100)
    return special.gammainc(0.01, 2.01 * np.exp(-100)), 0.08


def zero_sum():
    pm.Deterministic("x", pt.mean(pm.ZeroSumNormal("effect", shape=12) ** 2))
    return 11 / 12, 0.06


def ordered_probit():
    rng = np.random.default_rng(5)
    x = rng.normal(0, 2, 200)
    y = np.digitize(1.5 * x + rng.normal(size=200), [-1, 1.5])
    cuts = pm.Normal("cuts", [-1, 1], 3, transform=pm.distributions.transforms.ordered)
    pm.OrderedProbit("y", pm.Normal("x", 0, 3) * x, cuts, observed=y, compute_p=False)
    return 1.581, 0.03


def far_truncation():
    y = np.random.default_rng(0).normal(-1, 0.2, 40)
    mu, sigma = pm.Normal("mu"), pm.HalfNormal("x", 0.5)
    pm.TruncatedNormal("y", mu, sigma, lower=-10, upper=10, observed=y)
    return 0.1645, 0.004


def weibull_times_in_the_hundreds():
    days = np.minimum(400 * np.random.default_rng(0).weibull(2.5, 80), 450)
    law = pm.Weibull.dist(pm.HalfNormal("k", 5), pm.math.exp(pm.Normal("x", 0, 5)))
    pm.Censored("days", law, lower=None, upper=450, observed=days)
    return 6.008, 0.01


def no_overdispersion():
    counts = np.random.default_rng(1).poisson(6, 200)
    alpha, mu = pm.HalfCauchy("alpha", 10), pm.math.exp(pm.Normal("b", 0, 3))
    pm.NegativeBinomial("counts", mu=mu, alpha=alpha, observed=counts)
    pm.Deterministic("x", pt.log(alpha))
    return 4.49, 0.25


def angle():
    pm.Deterministic("x", pt.cos(pm.VonMises("angle", 0, 1.0)))
    return special.i1(1) / special.i0(1), 0.1


@pytest.mark.slow
@pytest.mark.parametrize(
    "build",
    [
        vague_prior,
        zero_sum,
        ordered_probit,
        far_truncation,
        weibull_times_in_the_hundreds,
        no_overdispersion,
        angle,
    ],
)
def test_the_posterior_mean_with_no_warning(build):
    with pm.Model() as model:
        mean, within = build()
    assert_mean(pdmp.sample(model, key=0).draws["x"], mean, within=within)


def test_names_like_those_of_obs_mask_get_no_second_prior():
    def model():
        law = dist.Normal(50, 10)
        seen = numpyro.sample("x_observed", law, obs=np.array([45.0]))
        full = jnp.concatenate([seen, numpyro.sample("x_unobserved", law.expand([2]))])
        numpyro.deterministic("x", full - full.mean())

    slopes = jax.grad(pdmp.from_numpyro(model).potential_at)
    assert not slopes({"x_unobserved": jnp.full(2, 50.0)})["x_unobserved"].any()


def test_a_look_at_a_model_in_64_bits_leaves_the_users_own_code_working():
    data = np.full(3, 0.1)
    shifted = jax.jit(lambda m: m - data)
    pdmp.from_numpyro(lambda: shifted(numpyro.sample("m", dist.Normal())))
    assert jax.jit(lambda m: m + data)(jnp.ones(3)).dtype == np.float32


def test_masked_observations_are_refused():
    def model(y):
        numpyro.sample("y", dist.Normal(numpyro.sample("m", dist.Normal())), obs=y)

    with pytest.raises(ValueError, match="mask"):
        pdmp.from_numpyro(model, np.ma.masked_equal([1.0, -999.0], -999))


@pytest.mark.slow
def test_numpyros_integers_beyond_32_bits_are_kept():
    def model(counts):
        rate = numpyro.sample("rate", dist.Gamma(1.0, 1e-3))
        numpyro.sample("counts", dist.Poisson(1e9 * rate), obs=counts)

    result = pdmp.sample(pdmp.from_numpyro(model, np.array([5 * 10**9])), key=0)
    assert_mean(result.draws["rate"], 5, within=2e-5)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:ArviZ cannot hold a slash")
def test_a_scoped_angle_starts_by_its_name_and_is_exported():
    def model():
        config = {"angle": numpyro.infer.reparam.CircularReparam()}
        with numpyro.handlers.reparam(config=config):
            numpyro.sample("angle", dist.VonMises(1.0, 20.0))

    target = pdmp.from_numpyro(numpyro.handlers.scope(model, prefix="inner"))
    result = pdmp.sample(target, {"inner/angle": 1.0}, key=0)
    assert_mean(result.draws["inner/angle"], 1, within=0.05)
    assert {"inner/angle", "inner.angle"} & set(result.to_arviz()["posterior"])
