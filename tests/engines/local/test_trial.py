import numpy as np

import pdmpjax as pdmp


def test_a_block_longer_than_the_trial_is_not_taken_for_a_loose_bound():
    sites = np.arange(3000)[:, None]
    target = pdmp.FactorTarget([pdmp.Factor(lambda x: -(x[0] ** 2) / 2, sites)])
    options = {"num_chains": 2, "num_draws": 1, "bound": pdmp.bounds.Certified()}
    assert pdmp.sample(target, np.zeros(3000), key=0, **options).stats.certified
