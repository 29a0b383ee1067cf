"""Where float32 has too few digits, a call goes to float64 or says that it cannot."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from scipy import special, stats

import pdmpjax as pdmp
from pdmpjax.targets import as_model
from tests.statistics import assert_mean, assert_moments, normal

DAY, WIDTH = 2459000.6, 0.002


@pytest.fixture(autouse=True)
def in_32_bit_mode():
    with jax.enable_x64(False):
        yield
        assert not jax.enable_x64.value


def date(x):
    return normal((x - DAY) / WIDTH)


def test_a_date_finer_than_float32(tmp_path):
    options = {"key": 0, "num_draws": 3000, "checkpoint": tmp_path / "run.npz"}
    result = pdmp.sample(date, DAY, engine="adjusted", **options)
    assert_moments((result.draws - DAY) / WIDTH, 0, 1)
    assert "Precision: float64, because float32" in str(result.tuning)

    longer = result.extend(10).draws
    loaded = pdmp.load(options["checkpoint"], date)
    np.testing.assert_array_equal(loaded.extend(10).draws, longer)
    resumed = pdmp.sample(date, DAY, engine="adjusted", **options | {"num_draws": 3010})
    np.testing.assert_array_equal(resumed.draws, longer)
    warm = pdmp.sample(date, key=1, warm_start=result)
    assert warm.draws.dtype == np.float64 and "still fits" in str(warm.tuning)


@pytest.mark.slow
def test_it_is_loud_where_it_must_stay_in_float32():
    with pytest.warns(pdmp.SamplingWarning) as caught:
        result = pdmp.sample(date, DAY, key=0, precision="float32")
    assert result.draws.dtype == np.float32
    assert any("too coarse for the position" in str(w.message) for w in caught)

    def fit(width):
        return pdmp.sample(lambda x: normal((x - 1e4) / width), 1e4, key=0)

    results = jax.vmap(fit)(jnp.array([1.0, 1e-3]))
    assert results.ok.tolist() == [True, False]


def test_an_ordinary_model_stays_in_float32():
    result = pdmp.sample(normal, np.ones(3), key=0, engine="adjusted")
    assert result.draws.dtype == np.float32 and "float64" not in str(result.tuning)


def negative_binomial():
    y = np.random.default_rng(2).poisson(12, 100)
    mean = numpyro.sample("mean", dist.LogNormal(2, 1))
    spread = numpyro.sample("spread", dist.HalfNormal(1.0))
    numpyro.sample("y", dist.NegativeBinomial2(mean, 1 / spread**2), obs=y)


@pytest.mark.slow
def test_a_mode_that_rounding_makes():
    y = np.random.default_rng(2).poisson(12, 100)[:, None, None]
    mean, spread = np.linspace(9, 15, 80)[:, None], np.linspace(5e-4, 0.5, 500)
    size = spread**-2
    logs = stats.nbinom.logpmf(y, size, size / (size + mean)).sum(axis=0)
    logs += stats.lognorm.logpdf(mean, 1, 0, np.exp(2)) - spread**2 / 2
    result = pdmp.sample(pdmp.from_numpyro(negative_binomial), key=0)
    expected = np.sum(special.softmax(logs) * spread)
    assert_mean(result.draws["spread"], expected, within=0.015)


@pytest.mark.slow
def test_a_prior_that_underflow_would_cut_off():
    def model():
        numpyro.sample("rate", dist.Gamma(0.03, 1.0))

    logs = np.log(pdmp.sample(pdmp.from_numpyro(model), None, 0, 4, 4000).draws["rate"])
    assert_mean(logs < -90, stats.gamma.cdf(np.exp(-90), 0.03), within=0.04)


def mean_of_rows(rows):
    return pdmp.DataTarget(lambda m: 0.0, lambda m, row: normal(row / 1e9 - m), rows)


LARGE = np.linspace(2e9, 4e9, 50).astype(np.int64)


@pytest.mark.one_in(3)
@pytest.mark.parametrize(
    "target",
    [
        lambda m: normal(jnp.asarray(LARGE) / 1e9 - m),
        mean_of_rows(LARGE),
        pdmp.FactorTarget(
            [pdmp.Factor(lambda m, row: normal(row / 1e9 - m), [[0]] * 50, LARGE)]
        ),
    ],
)
def test_integers_beyond_32_bits_are_kept(target):
    init = np.zeros(1) if isinstance(target, pdmp.FactorTarget) else 0.0
    draws = pdmp.sample(target, init, key=0, engine="adjusted").draws
    assert_mean(draws, 3, within=0.03)


def test_data_that_would_change_are_refused_by_name():
    with pytest.raises(ValueError, match="integers beyond 32 bits"):
        pdmp.sample(mean_of_rows(LARGE), 0.0, key=0, precision="float32")
    with pytest.raises(ValueError, match="masked"):
        mean_of_rows(np.ma.masked_equal([1, -999], -999))


def test_a_density_with_random_numbers_is_not_traced_as_another():
    noisy = as_model(lambda x: normal(x - jax.random.normal(jax.random.key(0))), 0.0)
    assert noisy.in_float64 is None and as_model(normal, 0.0).in_float64


def test_bad_requests():
    with pytest.raises(ValueError, match="precision must be one of"):
        pdmp.sample(normal, 0.0, key=0, precision="double")
    with pytest.raises(ValueError, match="64-bit mode"):
        jax.jit(lambda x: pdmp.sample(normal, x, key=0, precision="float64"))(0.0)
