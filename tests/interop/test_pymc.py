import itertools
import math
import pickle
import subprocess
import sys

import arviz as az
import jax
import jax.numpy as jnp
import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from pytensor.graph.fg import FunctionGraph
from scipy import stats

import pdmpjax as pdmp
from pdmpjax.interop import pytensor_ranges
from pdmpjax.targets import as_model
from tests.statistics import assert_mean

RNG = np.random.default_rng(0)
X = RNG.normal(size=(200, 5))
LABELS = RNG.binomial(1, 1 / (1 + np.exp(-X @ np.linspace(-1, 1, 5))))
COUNTS, Y = np.array([3, 5, 12]), X[:8, 0]


def conjugate():
    with pm.Model(coords={"kind": ["a", "b", "c"]}) as model:
        counts = pm.Data("seen", COUNTS, dims="kind")
        rate = pm.Gamma("rate", 2.0, 1.0)
        shares = pm.Dirichlet("shares", np.ones(3), dims="kind")
        means = pm.Deterministic("means", rate * shares, dims="kind")
        pm.Poisson("counts", means, observed=counts, dims="kind")
    return model


def test_draws_are_constrained_and_labelled_and_keep_their_data():
    model = conjugate()
    target = pdmp.from_pymc(model)
    result = pdmp.sample(target, {"rate": 4.0}, key=0)
    draws = result.draws
    assert result.stats.certified
    assert set(draws) == {"rate", "shares", "means"}
    assert_mean(draws["rate"], 22 / 2)
    assert_mean(draws["shares"], (COUNTS + 1) / 23)

    pm.set_data({"seen": 10 * COUNTS}, model=model)
    data = result.to_arviz(log_likelihood=True)
    np.testing.assert_array_equal(data.observed_data["counts"], COUNTS)
    np.testing.assert_allclose(
        data.log_likelihood["counts"].sel(kind="c"),
        stats.poisson.logpmf(12, draws["means"][..., 2]),
    )
    assert "means[b]" in az.summary(data).index
    copy = pickle.loads(pickle.dumps(result)).to_arviz()
    np.testing.assert_array_equal(copy.observed_data["counts"], COUNTS)
    # A new run reads the new data.
    assert_mean(pdmp.sample(target, key=0).draws["rate"], 202 / 2)


@pytest.mark.slow
def test_a_bare_model_runs_and_its_draws_feed_pymc():
    with conjugate() as model:
        data = pdmp.sample(model, key=0).to_arviz()
        again = pm.sample_posterior_predictive(data, random_seed=0, progressbar=False)
    assert_mean(again.posterior_predictive["counts"], 11 * (COUNTS + 1) / 23)


def logistic():
    with pm.Model() as model:
        beta = pm.Normal("beta", 0, 2, shape=5)
        pm.Bernoulli("y", logit_p=X @ beta, observed=LABELS)
    return model


@pytest.mark.slow
def test_a_logistic_regression_thins_as_well_as_in_jax():
    def logdensity(beta):
        eta = X @ beta
        return jnp.sum(LABELS * eta - jax.nn.softplus(eta)) - jnp.sum(beta**2) / 8

    ours = pdmp.simulate(pdmp.from_pymc(logistic()), None, 0, num_events=3000).stats
    plain = pdmp.simulate(logdensity, np.zeros(5), 0, num_events=3000).stats
    assert ours.certified
    assert ours.efficiency > 0.9 * plain.efficiency


def test_checks_that_cannot_fail_are_dropped():
    with logistic() as model:
        eta = X @ model["beta"]
        pm.Binomial("k", 3, pm.math.invlogit(eta), observed=LABELS)
        pm.Poisson("n", pm.math.exp(eta), observed=LABELS)
        pm.Normal("z", eta, pm.HalfNormal("s") + 0.1, observed=LABELS)
        target = pdmp.from_pymc()
    assert not as_model(target, None).may_jump


def test_a_check_that_can_fail_is_kept():
    with pm.Model():
        pm.Bernoulli("y", pm.Normal("p"), observed=[1, 1])
        target = pdmp.from_pymc()
    assert np.isfinite(target.potential_at({"p": jnp.array(0.9)}))
    assert target.potential_at({"p": jnp.array(1.1)}) == np.inf


def test_a_settled_comparison_holds_at_any_point():
    x = pt.dvector("x")
    leaves = [x, pt.exp(x), pt.sigmoid(x), pt.constant(np.linspace(0, 2, 50))]
    unary = [pt.neg, pt.softplus, pt.tanh, pt.log, pt.sqrt, pt.abs, pt.reciprocal]
    terms = [f(a) for f in unary for a in leaves] + [x[::-1], pt.special.softmax(x)]
    terms += [
        f(a, b)
        for f in (pt.add, pt.sub, pt.mul, pt.true_div, pt.pow)
        for a, b in itertools.product([*leaves, -pt.sigmoid(x), 2.0], leaves)
    ]
    graph = FunctionGraph([x], terms, clone=False)
    known = pytensor_ranges.ranges(graph.toposort())
    plain = pytensor.compile.Mode("py", None)
    with np.errstate(all="ignore"):
        values = pytensor.function([x], terms, mode=plain)(np.linspace(-2.5, 2.5, 50))
    comparisons = {"LT": np.less, "LE": np.less_equal, "EQ": np.equal}
    comparisons |= {"GT": np.greater, "GE": np.greater_equal, "NEQ": np.not_equal}
    count = 0
    for (term, value), name, limit in itertools.product(
        zip(terms, values, strict=True), comparisons, (-math.inf, -1.0, 0.0, 1.0, 2.0)
    ):
        point = pytensor_ranges.Range(limit, limit)
        if (outcome := pytensor_ranges.settled(name, known[term], point)) is not None:
            count += 1
            numbers = value[~np.isnan(value)]
            assert np.all(comparisons[name](numbers, limit) == outcome), (term, name)
    assert count > 1000


def covariance():
    factor, _, _ = pm.LKJCholeskyCov("L", n=2, eta=2, sd_dist=pm.Exponential.dist(1))
    pm.MvNormal("y", np.zeros(2), chol=factor, observed=X[:8, :2])


def mixture():
    order = pm.distributions.transforms.ordered
    locs = pm.Normal("locs", shape=2, transform=order, initval=[-1, 1])
    pm.NormalMixture("y", pm.Dirichlet("w", np.ones(2)), locs, 1.0, observed=Y)


def process():
    kernel = pm.gp.cov.ExpQuad(1, pm.Gamma("length", 2, 1))
    gp = pm.gp.Marginal(cov_func=kernel)
    gp.marginal_likelihood("y", X[:8, 1:2], Y, sigma=pm.HalfNormal("s"))


def censored():
    law = pm.Weibull.dist(pm.LogNormal("a"), pm.Uniform("b", 0.5, 3))
    pm.Censored("y", law, None, 1.0, observed=np.minimum(np.abs(Y), 1))
    pm.TruncatedNormal("t", pm.Normal("m"), 1, lower=-5, observed=Y)


def series():
    start = pm.Normal.dist()
    walk = pm.GaussianRandomWalk(
        "h", sigma=pm.HalfNormal("s"), init_dist=start, steps=7
    )
    pm.AR("y", pm.Normal("rho", shape=1), pt.exp(walk[0]), init_dist=start, observed=Y)
    pm.GARCH11("g", 0.1, pm.Beta("a", 2, 5), 0.2, 1.0, observed=Y)


def counts():
    mu, psi = pm.Exponential("mu", 1), pm.Beta("psi", 2, 2)
    pm.ZeroInflatedNegativeBinomial("y", psi, mu=mu, alpha=2, observed=[0, 0, 3, 7])
    pm.OrderedLogistic("o", mu, np.array([0.0, 1]), observed=[0, 2], compute_p=False)
    pm.Categorical("c", logit_p=pm.ZeroSumNormal("z", shape=3), observed=[0, 2, 2])
    pm.Potential("penalty", -(mu**2))


def missing():
    with pytest.warns(pm.exceptions.ImputationWarning):
        pm.Normal("y", pm.Flat("m"), observed=np.where(Y > 0, Y, np.nan))


@pytest.mark.parametrize(
    "build",
    [counts]
    + [
        pytest.param(build, marks=pytest.mark.slow)
        for build in (covariance, mixture, process, censored, series, missing)
    ],
)
def test_the_density_is_that_of_pymc(build):
    with pm.Model() as model:
        build()
    target, rng = pdmp.from_pymc(model), np.random.default_rng(1)
    theirs, ours = model.compile_logp(mode="FAST_COMPILE"), as_model(target, None)
    potential = jax.jit(lambda x: ours.potential(x))
    for _ in range(3):
        x = np.asarray(ours.start) + rng.normal(size=ours.layout.size)
        np.testing.assert_allclose(
            -potential(x), theirs(ours.layout.unflatten(x)), 1e-7
        )
    assert {x.name for x in model.unobserved_RVs} == set(target.report(target.init))


def test_misuse():
    with pytest.raises(TypeError, match=r"pymc\.Model"):
        pdmp.from_pymc()
    with pytest.raises(ValueError, match="nothing to sample"):
        pdmp.from_pymc(pm.Model())
    with pm.Model(), pytest.raises(ValueError, match=r"\['k'\] have a fixed sum"):
        pm.Multinomial("k", 5, [0.5, 0.5])
        pdmp.from_pymc()
    with pm.Model(), pytest.raises(ValueError, match="Minibatch"):
        batch = pm.Minibatch(Y, batch_size=2)
        pm.Normal("y", pm.Normal("m"), observed=batch, total_size=8)
        pdmp.from_pymc()
    target = pdmp.from_pymc(conjugate())
    with pytest.raises(ValueError, match="free variables"):
        pdmp.sample(target, {"rat": 1.0}, key=0)
    with pytest.raises(ValueError, match=r"has shape \(2,\)"):
        pdmp.sample(target, {"shares": [0.5, 0.5]}, key=0)


@pytest.mark.slow
def test_no_library_is_imported_early_and_no_setting_is_changed():
    script = """
import os, sys
import jax, pdmpjax as pdmp
assert not {"pymc", "pytensor", "numpyro", "funsor", "arviz"} & set(sys.modules)
import pymc as pm
flags = os.environ.get("XLA_FLAGS")
with pm.Model():
    pm.Normal("y", 0, pm.HalfNormal("s"), observed=[1.0, 2.0])
    target = pdmp.from_pymc()
assert target.potential_at({"s_log__": jax.numpy.zeros(())}).dtype == "float32"
assert not jax.config.jax_enable_x64 and os.environ.get("XLA_FLAGS") == flags
"""
    subprocess.run([sys.executable, "-c", script], check=True)
