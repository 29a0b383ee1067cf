import jax
import numpy as np
import pytest
from numpyro.infer import MCMC, NUTS

import pdmpjax as pdmp
from tests.models.zoo import NUMPYRO, PLAIN
from tests.statistics import assert_same_moments


def flat(draws):
    leaves = [np.reshape(x, (*x.shape[:2], -1)) for x in jax.tree.leaves(draws)]
    return np.concatenate(leaves, axis=-1)


@pytest.mark.slow
@pytest.mark.parametrize("build", NUMPYRO + PLAIN, ids=lambda build: build.__name__)
def test_model_is_certified_and_agrees_with_nuts(build):
    made = build(np.random.default_rng(0))
    if build in NUMPYRO:
        nuts, target, init = (
            NUTS(made, target_accept_prob=0.9),
            pdmp.from_numpyro(made),
            None,
        )
    else:
        target, init = made
        nuts = NUTS(potential_fn=lambda x: -target(x), target_accept_prob=0.9)
    proven = pdmp.sample(target, init, key=0, engine="thinning")
    assert proven.stats.certified and not proven.stats.violations.any()

    reference = MCMC(nuts, num_warmup=1000, num_samples=12_000, progress_bar=False)
    reference.run(jax.random.key(0), init_params=init)
    theirs = flat(reference.get_samples(group_by_chain=True))
    moving = theirs.std(axis=(0, 1)) > 0
    for result in (proven, pdmp.sample(target, init, key=0)):
        assert_same_moments(flat(result.draws)[..., moving], theirs[..., moving])
