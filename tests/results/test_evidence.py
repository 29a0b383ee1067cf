"""The evidence of models for which it is known."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from scipy import special, stats

import pdmpjax as pdmp
from pdmpjax.diagnostics.bridge import bridged
from tests.statistics import Z, normal

COUNTS = np.random.default_rng(0).poisson(7, 3000)
EFFECTS = np.random.default_rng(8).normal(0, 1.2, 8)


def assert_evidence(result, expected, within=0.1):
    value, error = result.log_evidence()
    assert abs(value - expected) < Z * error + 1e-3 < within


def counts():
    rate = numpyro.sample("rate", dist.Gamma(2, 1))
    numpyro.sample("y", dist.Poisson(rate), obs=COUNTS)


def hierarchy():
    scale = numpyro.sample("scale", dist.HalfNormal(2))
    with numpyro.plate("groups", len(EFFECTS)):
        effect = numpyro.sample("effect", dist.Normal(0, scale))
        numpyro.sample("y", dist.Normal(effect), obs=EFFECTS)


def test_the_bridge_has_honest_errors_for_correlated_draws():
    rng, scores = np.random.default_rng(0), []
    for _ in range(200):
        x = np.repeat(rng.normal(size=(4, 100)), 5, axis=1)
        both = x, rng.normal(1, 2, 3000)
        value, error = bridged(
            *(3 - z**2 / 2 - stats.norm.logpdf(z, 1, 2) for z in both)
        )
        scores.append((value - 3 - np.log(2 * np.pi) / 2) / error)
    assert abs(np.mean(scores)) < Z / 200**0.5
    assert abs(np.std(scores) - 1) < Z / 400**0.5


@pytest.mark.parametrize("x64", [True, False])
@pytest.mark.one_in(2)
def test_every_constant_counts_also_in_a_loaded_run(x64, tmp_path):
    shape, path = 2 + COUNTS.sum(), tmp_path / "run.npz"
    expected = special.gammaln(shape) - shape * np.log(1 + len(COUNTS))
    with jax.enable_x64(x64):
        result = pdmp.sample(pdmp.from_numpyro(counts), key=0)
        assert_evidence(result, expected - special.gammaln(COUNTS + 1).sum())
        result.save(path)
        with pytest.raises(ValueError, match=r"pdmp.load\(path, target\)"):
            pdmp.load(path).log_evidence()
        loaded = pdmp.load(path, pdmp.from_numpyro(counts))
        assert loaded.log_evidence() == result.log_evidence()


def student(x):
    return jnp.sum(-1.5 * jnp.log1p(x**2 / 2))


ROOT = np.log(2 * np.pi) / 2
KNOWN = {
    "limits": (pdmp.Target(normal, lower=0.0), 3 * (ROOT - np.log(2)), {}),
    "a cone": (
        pdmp.Target(normal, inequalities=([[1.0, -1, 0], [0, 1, -1]], [0.0, 0])),
        3 * ROOT - np.log(6),
        {},
    ),
    "a wall": (
        lambda x: jnp.where(x[0] > 0, normal(x), -jnp.inf),
        3 * ROOT - np.log(2),
        {},
    ),
    "heavy tails": (student, 3 * np.log(8) / 2, {"engine": "adjusted"}),
    "no map": (
        lambda x: normal(x / 3),
        3 * (ROOT + np.log(3)),
        {"preconditioner": None},
    ),
    "low rank": (normal, 3 * ROOT, {"preconditioner": "low-rank"}),
    "a simplex": (
        pdmp.Target(lambda w: jnp.log(w).sum(), constraints="simplex"),
        -special.gammaln(6),
        {},
    ),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", KNOWN)
def test_plain_densities(name):
    target, expected, options = KNOWN[name]
    result = pdmp.sample(target, np.array([0.2, 0.3, 0.5]), key=0, **options)
    assert_evidence(result, expected)


@pytest.mark.slow
def test_a_prior_alone_has_an_evidence_of_one():
    import pymc as pm

    def numpyro_model():
        numpyro.sample("angle", dist.VonMises(3.0, 1.0))
        numpyro.sample("factor", dist.LKJCholesky(3, 2.0))
        seen = np.array([True, False])
        numpyro.sample("y", dist.Normal(jnp.zeros(2)), obs=np.zeros(2), obs_mask=seen)

    circular = {"angle": numpyro.infer.reparam.CircularReparam()}
    target = pdmp.from_numpyro(numpyro.handlers.reparam(numpyro_model, circular))
    assert_evidence(pdmp.sample(target, key=0), -ROOT)
    with pm.Model() as model:
        pm.Dirichlet("w", np.array([1.0, 2, 3]))
        pm.VonMises("angle", 3.0, 1.0)
        pm.ZeroSumNormal("effects", sigma=2.0, shape=4)
        pm.Beta("p", 2, 3)
    assert_evidence(pdmp.sample(model, key=0), 0.0)


@pytest.mark.slow
def test_over_a_hundred_seeds_the_error_covers_the_truth():
    scales = (np.arange(10_000) + 0.5) / 500
    logs = stats.norm.logpdf(EFFECTS, 0, np.hypot(1, scales)[:, None]).sum(axis=1)
    truth = special.logsumexp(logs + stats.halfnorm.logpdf(scales, 0, 2)) - np.log(500)
    target = pdmp.from_numpyro(hierarchy)
    found = [pdmp.sample(target, key=key).log_evidence() for key in range(100)]
    scores = np.array([(value - truth) / error for value, error in found])
    print(f"{np.sum(np.abs(scores) < 2)} of 100, with a spread of {scores.std():.2f}")
    assert np.sum(np.abs(scores) < 2) >= 88
    assert scores.std() > 0.6


@pytest.mark.slow
@pytest.mark.parametrize("library", ["numpyro", "pymc"])
def test_an_improper_prior_is_refused_by_name(library):
    def numpyro_model():
        level = numpyro.sample(
            "level", dist.ImproperUniform(dist.constraints.real, (), ())
        )
        numpyro.sample(
            "y", dist.Normal(level + numpyro.sample("b", dist.Normal())), obs=1.0
        )

    target = pdmp.from_numpyro(numpyro_model)
    if library == "pymc":
        import pymc as pm

        with pm.Model() as target:
            pm.Normal("y", pm.Normal("b", pm.Flat("level")), observed=1.0)
    with pytest.raises(ValueError, match="the prior of level is improper"):
        pdmp.sample(target, key=0).log_evidence()


@pytest.mark.slow
def test_a_poor_estimate_warns_and_too_few_draws_are_refused():
    def chain(x):
        return normal(x[0]) + normal((x[1:] - 0.9 * x[:-1]) / 0.4)

    options = {"key": 0, "preconditioner": "diagonal", "engine": "adjusted"}
    result = pdmp.sample(chain, np.zeros(100), **options)
    with pytest.warns(pdmp.SamplingWarning, match="is poor"):
        result.log_evidence()
    with pytest.raises(ValueError, match="needs 100 draws"):
        pdmp.sample(chain, np.zeros(100), num_draws=10, **options).log_evidence()
