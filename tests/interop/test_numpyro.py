from functools import partial

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest

import pdmpjax as pdmp
from tests.statistics import assert_mean

COUNTS = np.array([3, 5, 12])


def conjugate(counts, *, shape):
    rate = numpyro.sample("rate", dist.Gamma(shape, 1.0))
    shares = numpyro.sample("shares", dist.Dirichlet(jnp.ones(3)))
    means = numpyro.deterministic("means", rate * shares)
    with numpyro.plate("kinds", 3):
        numpyro.sample("counts", dist.Poisson(means), obs=counts)


@pytest.mark.parametrize("init", [None, {"rate": 4, "shares": [0.2, 0.3, 0.5]}])
def test_draws_are_constrained_and_named(init, tmp_path):
    result = pdmp.sample(pdmp.from_numpyro(conjugate, COUNTS, shape=2.0), init, key=0)
    draws = result.draws
    assert result.stats.certified
    assert set(draws) == {"rate", "shares", "means"}
    assert_mean(draws["rate"], 22 / 2)
    assert_mean(draws["shares"], (COUNTS + 1) / 23)
    np.testing.assert_allclose(
        draws["means"], draws["rate"][..., None] * draws["shares"]
    )
    assert "means[2]" in result.extend(10).summary()
    result.save(tmp_path / "run")
    np.testing.assert_array_equal(
        pdmp.load(tmp_path / "run").draws["means"], draws["means"]
    )


def test_other_misuse():
    def subsampled():
        with numpyro.plate("rows", 10, subsample_size=2):
            numpyro.sample("x", dist.Normal())

    with pytest.raises(ValueError, match="DataTarget"):
        pdmp.from_numpyro(subsampled)
    with pytest.raises(ValueError, match="no latent"):
        pdmp.from_numpyro(lambda: None)
    with pytest.raises(ValueError, match="latent sites"):
        pdmp.sample(pdmp.from_numpyro(conjugate, COUNTS, shape=2.0), {"rat": 1}, key=0)


@pytest.mark.parametrize("init", [None, {"rate": 1.0}])
@pytest.mark.parametrize(
    "model",
    [conjugate, partial(conjugate, shape=2.0), numpyro.handlers.scale(conjugate, 2.0)],
)
def test_a_bare_model_names_its_adapter(model, init):
    with pytest.raises(TypeError, match=r"pdmp\.from_numpyro\(model"):
        pdmp.sample(model, init, key=0)


def test_a_density_that_only_uses_numpyro_keeps_its_own_error():
    with pytest.raises(TypeError, match="needs `init`"):
        pdmp.sample(lambda x: dist.Normal().log_prob(x), key=0)
