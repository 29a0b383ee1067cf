import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import pdmpjax as pdmp
from tests.statistics import assert_mean, assert_moments, assert_same_moments, normal


def logistic(b, row):
    return row["y"] * (row["x"] @ b) - jax.nn.softplus(row["x"] @ b)


def poisson(b, row):
    return row["y"] * (row["x"] @ b) - jnp.exp(row["x"] @ b)


def robust(b, row):
    return jax.scipy.stats.t.logpdf(row["y"] - row["x"] @ b, 4)


def median(b, row):
    return -jnp.abs(row["y"] - row["x"] @ b)


def data(likelihood, rows=300, intercept=0.3, outlier=False):
    rng = np.random.default_rng(0)
    x = np.column_stack([np.ones(rows), rng.normal(1, 1, rows)])
    eta = x @ [intercept, 0.5]
    y = {
        logistic: rng.random(rows) < 1 / (1 + np.exp(-eta)),
        poisson: rng.poisson(np.exp(eta)),
    }.get(likelihood, eta + rng.standard_t(4, rows))
    if outlier:
        x[0, 1], y[0] = 40, 0
    return {"x": x, "y": y.astype(float)}


def exact_moments(target, draws):
    """By quadrature on a grid that reaches well beyond the draws."""
    centre, spread = draws.mean((0, 1)), draws.std((0, 1))
    axes = np.linspace(centre - 9 * spread, centre + 9 * spread, 201).T
    grid = np.stack(np.meshgrid(*axes), -1).reshape(-1, 2)
    weights = jax.nn.softmax(-jax.lax.map(target.potential_at, grid, batch_size=201))
    mean = weights @ grid
    return np.asarray(mean), np.asarray(weights @ (grid - mean) ** 2)


CASES = {
    "logistic": (logistic, {}, None),
    "plain": (logistic, {}, pdmp.SubsampledZigZag(control_variates=False)),
    "poor reference": (logistic, {}, pdmp.SubsampledZigZag(reference=[1.5, -0.3])),
    "outlying row": (logistic, {"outlier": True}, None),
    "rare positives": (logistic, {"rows": 2000, "intercept": -6.5}, None),
    "poisson": (poisson, {}, pdmp.SubsampledZigZag(batch_size=1)),
    "robust": (robust, {}, None),
    "kinks": (median, {}, None),
}


@pytest.mark.parametrize("case", CASES)
@pytest.mark.one_in(7)
def test_subsampling_matches_the_full_data_posterior(case):
    likelihood, options, sampler = CASES[case]
    target = pdmp.DataTarget(
        lambda b: normal(b / 5), likelihood, data(likelihood, **options)
    )
    result = pdmp.sample(target, np.zeros(2), key=0, sampler=sampler, num_draws=4000)
    assert result.stats.certified
    assert np.all(result.stats.epochs < result.stats.iterations / 50)
    mean, variance = exact_moments(target, result.draws)
    assert_mean(result.draws, mean)
    assert_mean((result.draws - mean) ** 2, variance, within=0.15 * variance)


@pytest.mark.slow
def test_simulate_and_global_samplers_take_a_data_frame():
    rows = data(logistic)
    frame = pd.DataFrame({"x": rows["x"][:, 1], "y": rows["y"]})

    def likelihood(b, row):
        return logistic(b, {"x": jnp.array([1, row["x"]]), "y": row["y"]})

    target = pdmp.DataTarget(normal, likelihood, frame)
    whole = pdmp.sample(target, np.zeros(2), key=0, sampler=pdmp.BouncyParticle())
    path = jax.jit(
        lambda key: pdmp.simulate(target, np.zeros(2), key, num_events=50_000)
    )(0)
    assert path.stats.violations == path.stats.status == 0
    assert_same_moments(np.asarray(path.discretize(4000))[None], whole.draws)


def test_no_plain_bound_names_control_variates():
    target = pdmp.DataTarget(normal, poisson, data(poisson))
    with pytest.raises(ValueError, match="control variates"):
        pdmp.sample(target, np.zeros(2), key=0, sampler=pdmp.SubsampledZigZag(False))


def test_bad_data_and_misfits_are_refused():
    with pytest.raises(ValueError, match="same number of rows"):
        pdmp.DataTarget(normal, logistic, {"x": np.ones((3, 2)), "y": np.ones(4)})
    with pytest.raises(ValueError, match="no rows"):
        pdmp.DataTarget(normal, logistic, np.ones((0, 2)))
    with pytest.raises(ValueError, match="DataTarget"):
        pdmp.sample(normal, np.zeros(2), key=0, sampler=pdmp.SubsampledZigZag())


@pytest.mark.slow
@pytest.mark.parametrize("count", [9, 25])
def test_a_pole_a_few_standard_deviations_away(count):
    group = (np.arange(20_000) < count).astype(np.int32)
    y = np.random.default_rng(0).exponential(size=len(group))
    target = pdmp.Target(lambda r: jnp.sum(jnp.log(r[group]) - r[group] * y), lower=0.0)
    result = pdmp.sample(target, np.ones(2), key=0, num_draws=3000, subsample=True)
    assert result.stats.certified
    assert not result.stats.violations.any()
    assert_moments(result.draws[..., 1] * y[:count].sum(), count + 1, count + 1)
