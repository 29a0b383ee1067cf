import jax
import numpy as np
import pytest
from numpyro.infer import MCMC, NUTS

import pdmpjax as pdmp
from tests.interop.applied_models import MODELS, occupancy
from tests.statistics import assert_same_moments

# Where a probability is exactly zero, thinning finds no finite bound, and says so.
THINNED = [build for build in MODELS if build is not occupancy]


def nuts_draws(build):
    """In float64, since rounding misleads NUTS too where counts are large."""
    # On JAX 0.12 NumPyro finds no valid start for the enumerated form of this model.
    options = {"summed_by_hand": True} if build is occupancy else {}
    nuts = NUTS(build(np.random.default_rng(0), **options), target_accept_prob=0.9)
    mcmc = MCMC(nuts, num_warmup=1000, num_samples=8000, progress_bar=False)
    mcmc.run(jax.random.key(0))
    assert mcmc.get_extra_fields()["diverging"].mean() < 0.002
    return jax.device_get(mcmc.get_samples(group_by_chain=True))


@pytest.mark.slow
@pytest.mark.parametrize("build", MODELS, ids=lambda build: build.__name__)
def test_float32_defaults_agree_with_nuts(build):
    with jax.enable_x64(False):
        result = pdmp.sample(pdmp.from_numpyro(build(np.random.default_rng(0))), key=0)
    reference = nuts_draws(build)
    assert set(result.draws) == set(reference)
    is_widened = "Precision: float64, because" in str(result.tuning)
    assert not is_widened or "_with_large_" in build.__name__
    for name, draws in result.draws.items():
        assert draws.dtype == (np.float64 if is_widened else np.float32)
        assert_same_moments(draws, reference[name])


@pytest.mark.slow
@pytest.mark.parametrize("build", THINNED, ids=lambda build: build.__name__)
def test_thinning_has_a_proven_bound(build):
    target = pdmp.from_numpyro(build(np.random.default_rng(0)))
    path = pdmp.simulate(target, key=0, num_events=50, bound=pdmp.bounds.Certified())
    assert path.stats.certified and path.stats.violations == 0
