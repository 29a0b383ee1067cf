"""Whole calls on posteriors whose modes have known weights."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from jax.scipy.stats import norm

import pdmpjax as pdmp
from pdmpjax.planning import multimodality
from tests.statistics import Z, assert_mean


def two_normals(share, means=(-2, 2), sds=(0.2, 0.3)):
    """The second has this share of the mass."""

    def density(x):
        one, other = (norm.logpdf(x, *p).sum() for p in zip(means, sds, strict=True))
        return jnp.logaddexp(np.log(1 - share) + one, np.log(share) + other)

    return density


def assert_share(draws, share, cut=0.0, within=0.05):
    assert_mean(draws.reshape(*draws.shape[:2], -1).mean(-1) > cut, share, 0, within)


def test_the_default_weighs_the_modes_and_a_saved_run_goes_on(tmp_path):
    density, path = two_normals(0.9), tmp_path / "run.npz"
    result = pdmp.sample(density, np.zeros(2), key=0)
    assert_share(result.draws, 0.9)
    assert "Modes: 2, with weights of about 0.9" in str(result.tuning)
    evidence = result.log_evidence()
    assert abs(evidence.value) < Z * evidence.error < 0.02

    result.save(path)
    assert str(pdmp.load(path).tuning) == str(result.tuning)
    longer = pdmp.load(path, density).extend(50)
    np.testing.assert_array_equal(longer.draws, result.extend(50).draws)

    again = pdmp.sample(two_normals(0.2), key=0, warm_start=result)
    assert_share(again.draws, 0.2)


@pytest.mark.slow
@pytest.mark.parametrize(("chains", "draws"), [(1, 6000), (512, 24)])
def test_a_light_mode_has_its_weight_with_any_number_of_chains(chains, draws):
    with jax.enable_x64(False):
        result = pdmp.sample(two_normals(0.02), 0.0, 0, chains, draws)
    assert_share(result.draws, 0.02, within=0.015)


@pytest.mark.slow
def test_two_modes_in_a_hundred_dimensions():
    def density(x):
        return two_normals(0.4)(x[0]) + norm.logpdf(x[1:], 0, 0.2).sum()

    assert_share(pdmp.sample(density, np.zeros(100), key=0).draws[..., 0], 0.4)


@pytest.mark.slow
def test_a_warm_start_from_one_mode_finds_that_there_are_two():
    earlier = pdmp.sample(two_normals(0.5, means=(2, 2)), np.zeros(1), key=0)
    result = pdmp.sample(two_normals(0.3), np.zeros(1), key=0, warm_start=earlier)
    assert_share(result.draws, 0.3)


@pytest.mark.slow
def test_jumps_stay_within_the_limits():
    target = pdmp.Target(two_normals(0.5), lower=-2.0, upper=9.0)
    result = pdmp.sample(target, np.zeros(1), key=0)
    assert result.draws.min() > -2
    assert_share(result.draws, 2 / 3)
    evidence = result.log_evidence()
    assert abs(evidence.value - np.log(0.75)) < Z * evidence.error < 0.1


def test_tempering_finds_a_far_mode():
    density = two_normals(0.9, means=(0, 25), sds=(0.5, 0.4))
    result = pdmp.sample(density, np.zeros(2), key=0, tempering=True)
    assert_share(result.draws, 0.9, cut=12)
    assert "round trips" in str(result.tuning)


@pytest.mark.slow
def test_tempering_weighs_more_modes_than_there_are_jumps_for():
    def well(x):
        return -(x**4) + 6 * x**2 + x / 2

    grid = np.linspace(-5, 5, 20_000)
    share = np.average(grid > 0, weights=np.exp(well(grid)))
    result = pdmp.sample(lambda x: well(x).sum(), np.zeros(8), key=0, tempering=True)
    assert_mean(result.draws > 0, share, within=0.05)


@pytest.mark.slow
def test_too_few_round_trips_are_a_warning_that_more_draws_lift():
    with pytest.warns(pdmp.SamplingWarning, match="round trips"):
        result = pdmp.sample(two_normals(0.5), np.zeros(2), 0, 2, 10, tempering=True)
    assert result.extend(2000).ok


@pytest.mark.slow
@pytest.mark.parametrize("library", ["numpyro", "pymc"])
def test_a_proper_prior_is_the_reference(library):
    """The sign of the root is open, and the prior favours one."""

    def numpyro_model():
        root = numpyro.sample("root", dist.Uniform(-4, 9))
        numpyro.sample("y", dist.Normal(root**2, 0.1), obs=16.0)

    target = pdmp.from_numpyro(numpyro_model)
    if library == "pymc":
        import pymc as pm

        with pm.Model() as model:
            pm.Normal("y", pm.Uniform("root", -4, 9) ** 2, 0.1, observed=16.0)
        target = pdmp.from_pymc(model)
    result = pdmp.sample(target, key=0, tempering=True)
    assert_share(result.draws["root"], 2 / 3)
    # The logit of a uniform variable has a mean distance of 2 log 2 from its centre.
    widths = result.tuning.settings["ladder"].widths
    np.testing.assert_allclose(widths, 1.25 * 2 * np.log(2), rtol=0.25)


@pytest.mark.slow
@pytest.mark.parametrize("platform", ["cpu", "cuda"])
def test_tempering_under_vmap(platform, monkeypatch):
    """Replicas move as a batch where the plan is for an accelerator."""
    plain = multimodality.with_jumps

    def planned(plan, call):
        return multimodality.replace(plain(plan, call), platform=platform)

    monkeypatch.setattr("pdmpjax.planning.traced_fit.with_jumps", planned)

    def fit(far, key):
        density = two_normals(0.7, means=(0, far), sds=(0.5, 0.5))
        return pdmp.sample(density, np.zeros(1), key, tempering=True)

    results = jax.jit(jax.vmap(fit))(np.array([5.0, 20.0]), np.arange(2))
    assert results.problems == [[], []]
    assert results.ok.all()
    for result in results:
        assert_share(result.draws, 0.7, cut=2.5, within=0.08)


@pytest.mark.slow
def test_under_vmap_modes_without_tempering_are_not_ok():
    def fit(mean):
        return pdmp.sample(two_normals(0.3, (mean, 2)), np.zeros(1), 0, num_chains=1)

    results = jax.jit(jax.vmap(fit))(np.array([-2.0, 2.0]))
    np.testing.assert_array_equal(results.ok, [False, True])
    assert "tempering=True" in results.problems[0][0]


@pytest.mark.slow
def test_a_checkpoint_and_a_stop_work_with_tempering(tmp_path):
    options = {"init": np.zeros(2), "key": 0, "tempering": True}
    density, path = two_normals(0.3), tmp_path / "run.npz"
    pdmp.sample(density, num_draws=400, checkpoint=path, **options)
    resumed = pdmp.sample(density, num_draws=600, checkpoint=path, **options)
    whole = pdmp.sample(density, num_draws=600, **options)
    np.testing.assert_array_equal(resumed.draws, whole.draws)
    stopped = pdmp.sample(density, stop=pdmp.Stop(ess=3000), **options)
    assert_share(stopped.draws, 0.3)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"engine": "thinning"}, "need the adjusted engine"),
        ({"observers": [pdmp.observers.Mean()]}, "continuous path"),
        ({"preconditioner": "hierarchical"}, "dense or diagonal"),
        ({"subsample": True}, "subsample=True"),
        ({"tempering": 8}, "True or False"),
    ],
)
def test_what_tempering_cannot_be_combined_with_is_named(options, words):
    with pytest.raises((ValueError, TypeError), match=words):
        pdmp.sample(two_normals(0.5), np.zeros(2), 0, **{"tempering": True} | options)
