"""Discrete unknowns, against enumeration and conjugacy."""

import jax
import numpy as np
import numpyro
import numpyro.distributions as dist
import pymc as pm
import pytest

import pdmpjax as pdmp
from pdmpjax.engines.discrete import updates
from pdmpjax.engines.discrete.conditionals import Conditionals
from pdmpjax.targets import as_model
from tests.interop import discrete_models as models
from tests.statistics import assert_mean

pytestmark = pytest.mark.filterwarnings("ignore::pymc.exceptions.ImputationWarning")
CASES = {
    "missing counts": models.missing_counts,
    "change point": models.change_point,
    "long change point": lambda: models.change_point(1500),
    "unknown size": models.unknown_size,
    "indicators": models.indicators,
    "Markov chain": models.markov_chain,
}


def target_of(case, library="PyMC"):
    if library == "NumPyro":
        return pdmp.from_numpyro(case.numpyro)
    with pm.Model():
        case.pymc()
        return pdmp.from_pymc()


def assert_right(draws, case):
    for name, (mean, within) in case.means.items():
        values = np.atleast_3d(draws[name])
        moves, mean = np.ptp(values, axis=(0, 1)) > 0, np.atleast_1d(mean)
        assert_mean(values[..., moves], mean[moves], within=within)
        np.testing.assert_allclose(values[0, 0, ~moves], mean[~moves], atol=2e-3)


@pytest.mark.one_in(12)
@pytest.mark.parametrize("library", ["PyMC", "NumPyro"])
@pytest.mark.parametrize("name", CASES)
def test_the_posterior_is_the_exact_one(name, library):
    case = CASES[name]()
    target = target_of(case, library)
    result = pdmp.sample(target, key=0, num_draws=2000)
    assert_right(result.draws, case)
    assert result.stats.certified
    assert all(result.draws[name].dtype.kind == "i" for name in target.integers)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::pdmpjax.SamplingWarning")
@pytest.mark.parametrize("name", CASES)
def test_a_broken_update_would_show(name, monkeypatch):
    for rule in ("_from_conditional", "_by_metropolis"):
        right = getattr(updates, rule)
        monkeypatch.setattr(updates, rule, lambda u, *rest, f=right: f(u / 2, *rest))
    case = CASES[name]()
    draws = pdmp.sample(target_of(case), key=0, num_draws=2000).draws
    with pytest.raises(AssertionError, match=r"^\(array"):
        assert_right(draws, case)


def update_of(target, name):
    model = as_model(target, None)
    place = model.layout.names().index(name)
    potential = Conditionals(model, target.integers, "cpu").potential
    return updates.Update(
        potential, place, model.layout.shapes[place], target.integers[name]
    )


@pytest.mark.one_in(2)
@pytest.mark.parametrize(
    ("name", "library", "variable", "groups", "enumerates"),
    [
        ("missing counts", "PyMC", "y_unobserved", 1, False),
        ("missing counts", "NumPyro", "y_unobserved", 1, False),
        ("Markov chain", "NumPyro", "z", 2, True),
        ("indicators", "NumPyro", "z", 30, True),
    ],
)
def test_independent_entries_move_together(name, library, variable, groups, enumerates):
    update = update_of(target_of(CASES[name](), library), variable)
    assert (update.groups, update.enumerates) == (groups, enumerates)


@pytest.mark.slow
def test_a_saved_run_goes_on_as_if_unbroken(tmp_path):
    target = target_of(models.change_point())
    whole = pdmp.sample(target, key=0, num_draws=600)
    pdmp.sample(target, key=0, num_draws=300).save(tmp_path / "run.npz")
    resumed = pdmp.load(tmp_path / "run.npz", target).extend(300)
    jax.tree.map(np.testing.assert_array_equal, resumed.draws, whole.draws)
    assert resumed.summary()["first"]["r_hat"] < 1.02
    data = resumed.to_arviz(log_likelihood=True)
    assert data["posterior"]["first"].dtype.kind == "i"
    assert data["log_likelihood"]["y"].shape == (4, 600, 111)
    assert "discrete unknowns" in str(resumed.tuning)
    again = pdmp.sample(target, key=1, warm_start=resumed, stop=pdmp.Stop(ess=500))
    assert again.summary()["first"]["ess_bulk"] > 300


@pytest.mark.slow
def test_summed_and_sampled_sites_in_one_model_under_vmap_of_chains():
    def model():
        count = numpyro.sample("count", dist.Poisson(3.0))
        extra = numpyro.sample("extra", dist.Bernoulli(0.25))
        numpyro.sample("x", dist.Normal(count + 2 * extra))

    draws = pdmp.sample(pdmp.from_numpyro(model), key=0, vectorize=True).draws
    assert set(draws) == {"count", "x"}
    assert_mean(draws["count"], 3, within=0.3)
    assert_mean(draws["x"] - draws["count"], 0.5, within=0.2)


@pytest.mark.slow
def test_entries_that_cannot_change_alone_are_warned_of():
    with pm.Model() as model:
        z = pm.Bernoulli("z", 0.5, shape=4, initval=[1, 1, 0, 0])
        pm.Potential("two", pm.math.switch(pm.math.eq(z.sum(), 2), 0, -np.inf))
    with pytest.warns(pdmp.SamplingWarning) as caught:
        pdmp.sample(model, key=0)
    assert any("No entry of z" in str(each.message) for each in caught)


def test_what_cannot_update_them_says_so():
    case = models.unknown_size()
    target = target_of(case, "NumPyro")
    kernel = pdmp.NumPyroKernel(case.numpyro)
    for words, call in {
        "by thinning": lambda: pdmp.sample(target, key=0, engine="thinning"),
        "under jit": lambda: jax.jit(lambda key: pdmp.sample(target, key=key))(0),
        "without warm-up": lambda: pdmp.simulate(target, None, 0, num_events=9),
        "Gibbs": lambda: kernel.init(jax.random.key(0), 0, None, (), {}),
    }.items():
        with pytest.raises(ValueError, match=rf"\['size'\] are discrete.*{words}"):
            call()
