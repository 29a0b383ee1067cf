import importlib

import jax
import numpy as np
import pytest
from numpyro.infer import NUTS

from tests.statistics import assert_same_moments

pytestmark = pytest.mark.slow


@pytest.mark.parametrize("name", ["baseball", "mixture", "autoregression"])
def test_numpyro_examples_agree_with_nuts(name):
    example = importlib.import_module(f"examples.numpyro_{name}")
    with jax.enable_x64(False):
        ours, theirs = (
            jax.device_get(mcmc.get_samples(group_by_chain=True))
            for mcmc in (example.fit(), example.fit(NUTS))
        )
    assert set(ours) == set(theirs)
    for site in ours:
        assert_same_moments(ours[site], theirs[site])


@pytest.mark.parametrize("name", ["robust_regression", "multilevel", "dose_response"])
def test_pymc_examples_agree_with_nuts(name):
    import pymc as pm

    example = importlib.import_module(f"examples.pymc_{name}")
    with jax.enable_x64(False):
        ours = example.fit().posterior
    with example.build():
        theirs = pm.sample(
            2000, chains=2, cores=1, random_seed=0, target_accept=0.9, progressbar=False
        ).posterior
    assert set(ours.data_vars) == set(theirs.data_vars)
    for variable in ours.data_vars:
        assert ours[variable].dims == theirs[variable].dims
        assert_same_moments(np.asarray(ours[variable]), np.asarray(theirs[variable]))
