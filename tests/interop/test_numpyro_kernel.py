import os
import pickle
import subprocess
import sys

import arviz as az
import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpyro.infer import MCMC, DiscreteGibbs, Gibbs
from scipy import stats

import pdmpjax as pdmp
from tests.statistics import Z, assert_mean, assert_moments, standard_error

COUNTS = np.array([3, 5, 12])
slow = pytest.mark.slow


def conjugate(counts, *, shape=2.0):
    rate = numpyro.sample("rate", dist.Gamma(shape, 1.0))
    numpyro.deterministic("twice", 2 * rate)
    with numpyro.plate("kinds", 3):
        numpyro.sample("counts", dist.Poisson(rate), obs=counts)


def mcmc_for(model=conjugate, engine="auto", **options):
    defaults = {"num_warmup": 100, "num_samples": 4000, "progress_bar": False}
    return MCMC(pdmp.NumPyroKernel(model, engine=engine), **defaults | options)


def assert_posterior(mcmc, counts=COUNTS, shape=2.0):
    rate = np.asarray(mcmc.get_samples(group_by_chain=True)["rate"])
    assert_moments(rate, (shape + counts.sum()) / 4, (shape + counts.sum()) / 16)
    assert len(np.unique(rate[:, -1])) == len(rate)


@pytest.mark.parametrize(
    ("engine", "method"),
    [
        ("adjusted", "vectorized"),
        pytest.param("thinning", "sequential", marks=slow),
        pytest.param("adjusted", "sequential", marks=slow),
        pytest.param("thinning", "vectorized", marks=slow),
        pytest.param("auto", jax.vmap, marks=slow),
    ],
)
def test_a_run_and_what_reads_it(engine, method, capsys):
    mcmc = mcmc_for(
        engine=engine, num_chains=2, chain_method=method, num_samples=8000, thinning=2
    )
    fields = "potential_energy", "num_steps", "accept_prob"
    mcmc.run(jax.random.key(0), COUNTS, shape=4.0, extra_fields=fields)
    assert_posterior(mcmc, shape=4.0)
    assert engine in ("auto", mcmc.last_state.choice.engine)
    draws, extra = mcmc.get_samples(), mcmc.get_extra_fields()
    rate = np.asarray(draws["rate"])
    assert rate.shape == (8000,)
    np.testing.assert_allclose(draws["twice"], 2 * rate)
    density = stats.gamma.logpdf(rate, 4) + np.log(rate)
    density += stats.poisson.logpmf(COUNTS, rate[:, None]).sum(axis=1)
    np.testing.assert_allclose(-extra["potential_energy"], density)
    assert not extra["diverging"].any()
    assert extra["num_steps"].min() > 0
    assert 0.5 < extra["accept_prob"].mean() <= 1
    mcmc.print_summary()
    assert "rate" in capsys.readouterr().out
    data = az.from_numpyro(mcmc, log_likelihood=True)
    assert data.log_likelihood["counts"].dims == ("chain", "draw", "kinds")
    np.testing.assert_allclose(np.ravel(data.sample_stats["lp"]), density)


@pytest.mark.slow
def test_cheap_draws_are_nearly_independent():
    def normal():
        numpyro.sample("x", dist.Normal().expand([20]))

    mcmc = mcmc_for(normal, "adjusted")
    mcmc.run(jax.random.key(0))
    x = np.asarray(mcmc.get_samples()["x"])
    for standard in (x, (x**2 - 1) / 2**0.5):
        lagged = np.mean(standard[1:] * standard[:-1], axis=1)[None]
        assert abs(lagged.mean()) + Z * standard_error(lagged) < 0.05


@slow
@pytest.mark.parametrize(
    ("engine", "jit_model_args"),
    [("adjusted", True), ("adjusted", False), ("thinning", True)],
)
def test_a_warm_state_goes_on_with_new_data(engine, jit_model_args, monkeypatch):
    mcmc = mcmc_for(engine=engine, num_samples=8000, jit_model_args=jit_model_args)
    mcmc.warmup(jax.random.PRNGKey(0), COUNTS)
    mcmc = pickle.loads(pickle.dumps(mcmc))
    monkeypatch.delattr("pdmpjax.interop.numpyro_kernel.prepare")
    for counts in (COUNTS, COUNTS + 3):
        mcmc.run(jax.random.PRNGKey(1), counts)
        assert_posterior(mcmc, counts)
        mcmc.post_warmup_state = mcmc.last_state


@slow
@pytest.mark.parametrize("engine", ["adjusted", "thinning"])
@pytest.mark.parametrize("jit_model_args", [True, False])
def test_new_data_are_seen_under_the_last_states_own_key(engine, jit_model_args):
    def model(y):
        numpyro.sample("y", dist.Normal(numpyro.sample("m", dist.Normal())), obs=y)

    mcmc = mcmc_for(model, engine, jit_model_args=jit_model_args)
    noise = np.random.default_rng(0).normal(size=50)
    mcmc.run(jax.random.key(0), noise)
    mcmc.post_warmup_state = mcmc.last_state
    # The new density is far lower everywhere than the one that the state last saw.
    mcmc.run(mcmc.last_state.rng_key, new := 1 + 2 * noise)
    draws = np.asarray(mcmc.get_samples()["m"])[None, 50:]
    assert_moments(draws, new.sum() / 51, 1 / 51)


@slow
def test_each_run_warms_up_anew_and_one_key_gives_one_result():
    mcmc = mcmc_for(num_chains=2, chain_method="sequential")
    runs = []
    for counts in (COUNTS, 1000 * COUNTS, COUNTS):
        mcmc.run(jax.random.key(0), counts)
        assert_posterior(mcmc, counts)
        runs.append(mcmc.get_samples()["rate"])
    np.testing.assert_array_equal(runs[0], runs[2])


@slow
@pytest.mark.parametrize("method", ["sequential", "vectorized"])
def test_each_chain_starts_at_its_init_params(method):
    def two_modes():
        x = numpyro.sample("x", dist.Normal(0, 100).mask(False))
        numpyro.factor("modes", jnp.logaddexp(-((x - 30) ** 2), -((x + 30) ** 2)))

    mcmc = mcmc_for(two_modes, num_chains=2, chain_method=method)
    mcmc.run(jax.random.key(0), init_params={"x": jnp.array([28.0, -28.0])})
    x = np.asarray(mcmc.get_samples(group_by_chain=True)["x"])
    assert_mean(x[:1], 30.0)
    assert_mean(x[1:], -30.0)


@slow
def test_parallel_chains():
    script = """
import jax, numpy as np
from tests.interop.test_numpyro_kernel import COUNTS, assert_posterior, mcmc_for
for engine, init in [("thinning", None), ("adjusted", {"rate": np.ones(2)})]:
    mcmc = mcmc_for(engine=engine, num_chains=2, progress_bar=True)
    assert mcmc.chain_method == "parallel"
    mcmc.run(jax.random.key(0), COUNTS, init_params=init)
    assert_posterior(mcmc)
    mcmc.post_warmup_state = mcmc.last_state
    mcmc.run(jax.random.key(1), COUNTS)
    assert_posterior(mcmc)
"""
    devices = {"JAX_NUM_CPU_DEVICES": "2"}
    subprocess.run([sys.executable, "-c", script], check=True, env=os.environ | devices)


@slow
def test_a_chain_that_fails_warns_and_gives_nan():
    def walled(limit):
        x = numpyro.sample("x", dist.Normal())
        numpyro.factor("wall", jnp.where(x < limit, 0, -jnp.inf))

    mcmc = mcmc_for(walled, "thinning", num_samples=200)
    mcmc.warmup(jax.random.key(0), 50.0)
    with pytest.warns(pdmp.SamplingWarning, match="A chain failed"):
        mcmc.run(jax.random.key(1), 1.0)
        jax.block_until_ready(mcmc.last_state)
    assert np.isnan(mcmc.get_samples()["x"][-1])
    assert mcmc.get_extra_fields()["diverging"][-1]


@slow
def test_a_chain_that_stalls_warns():
    def normal(scale):
        numpyro.sample("x", dist.Laplace(0, scale).expand([5]))

    mcmc = mcmc_for(normal, "adjusted", num_samples=200)
    mcmc.warmup(jax.random.key(0), 1.0)
    with pytest.warns(pdmp.SamplingWarning, match="stalled"):
        mcmc.run(jax.random.key(1), 1e-6)
        jax.block_until_ready(mcmc.last_state)
    assert mcmc.get_extra_fields()["diverging"].any()


@slow
@pytest.mark.parametrize("engine", ["auto", "thinning"])
def test_traced_data(engine):
    def rates(counts):
        mcmc = mcmc_for(engine=engine, num_samples=12_000)
        mcmc.run(jax.random.key(0), counts)
        return mcmc.get_samples(group_by_chain=True)["rate"]

    sets = np.stack([COUNTS, 1000 * COUNTS])
    for rate, total in zip(jax.jit(jax.vmap(rates))(sets), sets.sum(1), strict=True):
        assert_moments(np.asarray(rate), (2 + total) / 4, (2 + total) / 16)


@slow
@pytest.mark.parametrize(
    ("engine", "method"),
    [("auto", "sequential"), ("thinning", "sequential"), ("adjusted", jax.vmap)],
)
def test_a_block_of_gibbs(engine, method):
    weights, shapes = np.array([0.2, 0.5, 0.3]), np.array([3.0, 4.0, 7.0])

    def model(count):
        kind = numpyro.sample("kind", dist.Categorical(weights))
        rate = numpyro.sample("rate", dist.Gamma(jnp.asarray(shapes)[kind], 1.0))
        numpyro.sample("count", dist.Poisson(rate), obs=count)

    kernel = pdmp.NumPyroKernel(model, engine=engine)
    gibbs = Gibbs([(DiscreteGibbs(model), ["kind"]), (kernel, None)])
    chains = {"num_chains": 1 + callable(method), "chain_method": method}
    mcmc = MCMC(gibbs, num_warmup=200, num_samples=20_000, progress_bar=False, **chains)
    mcmc.run(jax.random.key(0), 5)
    draws = jax.device_get(mcmc.get_samples(group_by_chain=True))
    shares = weights * stats.nbinom.pmf(5, shapes, 0.5)
    shares, means = shares / shares.sum(), (shapes + 5) / 2
    assert_mean(draws["kind"][..., None] == np.arange(3), shares, within=0.03)
    mean = shares @ means
    assert_moments(draws["rate"], mean, shares @ (means / 2 + (means - mean) ** 2))


@slow
def test_a_warm_start_spares_the_kernel_its_warm_up():
    pilot = pdmp.sample(pdmp.from_numpyro(conjugate, COUNTS), key=0, engine="thinning")
    kernel = pdmp.NumPyroKernel(conjugate, warm_start=pilot)
    mcmc = MCMC(kernel, num_warmup=0, num_samples=8000, progress_bar=False)
    mcmc.run(jax.random.key(0), COUNTS + 1)
    assert_posterior(mcmc, COUNTS + 1)
    assert mcmc.last_state.tuning.frame.scale == pilot.tuning.frame.scale


def test_misuse():
    with pytest.raises(TypeError, match="NumPyro model"):
        pdmp.NumPyroKernel(3)
    with pytest.raises(ValueError, match="engine"):
        pdmp.NumPyroKernel(conjugate, engine="nuts")
    with pytest.raises(ValueError, match=r"init_params.*'rate': \(\)"):
        mcmc_for().run(jax.random.key(0), COUNTS, init_params={"rat": 1.0})
