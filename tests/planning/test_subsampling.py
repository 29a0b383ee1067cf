"""When `sample` subsamples a plain density, and what it then returns."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest

import pdmpjax as pdmp
from pdmpjax.driver import reporter
from pdmpjax.engines import costs
from pdmpjax.planning.candidates import Candidates
from pdmpjax.program.rewrites.rows import row_split
from tests.samplers.test_subsampled import exact_moments
from tests.statistics import assert_mean, normal


def data(rows, columns=2):
    rng = np.random.default_rng(0)
    x = rng.normal(0.5, 1, (rows, columns))
    return x, 1.0 * (rng.logistic(size=rows) < x[:, 0] - x[:, 1])


def logistic(x, y):
    return lambda b: normal(b / 5) + jnp.sum(y * (x @ b) - jax.nn.softplus(x @ b))


def rows_line(result):
    return next((s for s in str(result.tuning).split("\n") if s.startswith("Rows")), "")


@pytest.fixture
def small_is_tall(monkeypatch):
    """Lets a few thousand rows stand in for a million."""
    monkeypatch.setattr(costs, "_WARM_UP_STEPS", 2e6)


def test_a_plain_density_is_subsampled_saved_and_extended(small_is_tall, tmp_path):
    density = logistic(*data(2000))
    result = pdmp.sample(density, np.zeros(2), key=0, checkpoint=tmp_path / "run")
    assert "subsampled" in rows_line(result)
    assert result.stats.certified
    assert np.all(result.stats.epochs < result.stats.iterations / 100)
    longer = pdmp.load(tmp_path / "run", density).extend(3000)
    np.testing.assert_array_equal(longer.draws, result.extend(3000).draws)
    assert rows_line(longer) == rows_line(result)
    mean, variance = exact_moments(pdmp.Target(density), longer.draws)
    assert_mean(longer.draws, mean)
    assert_mean((longer.draws - mean) ** 2, variance, within=0.15 * variance)


@pytest.mark.slow
def test_a_numpyro_model_reports_what_fits_in_memory(monkeypatch):
    x, y = data(500)

    def model():
        slope = numpyro.sample("slope", dist.HalfNormal())
        numpyro.deterministic("odds", jnp.exp(slope))
        with numpyro.plate("rows", len(y)):
            eta = numpyro.deterministic("eta", slope * x[:, 0] - x[:, 1])
            numpyro.sample("y", dist.Bernoulli(logits=eta), obs=y)

    monkeypatch.setattr(reporter, "machine_memory", lambda: 2e7)
    with pytest.warns(pdmp.SamplingWarning, match="leave out eta"):
        result = pdmp.sample(pdmp.from_numpyro(model), key=0, subsample=True)
    assert "subsampled" in rows_line(result)
    assert set(result.draws) == {"slope", "odds"}
    np.testing.assert_allclose(result.draws["odds"], np.exp(result.draws["slope"]))
    grid = np.linspace(0, 3, 600)
    eta = np.outer(grid, x[:, 0]) - x[:, 1]
    weights = jax.nn.softmax(np.sum(y * eta - np.logaddexp(0, eta), 1) - grid**2 / 2)
    assert_mean(result.draws["slope"], weights @ grid, within=0.02)


class AllRowsError(Exception):
    """Ends a run once it has decided to read all the rows."""


def reason_for_all_rows(density, size, monkeypatch, **options):
    def stop(self, engine, reason, why_all_rows=""):
        raise AllRowsError(why_all_rows)

    monkeypatch.setattr(Candidates, "plan", stop)
    with pytest.raises(AllRowsError) as caught:
        pdmp.sample(density, np.zeros(size), key=0, **options)
    return str(caught.value)


def test_the_question_does_not_arise_for_few_rows_or_a_folded_sum(monkeypatch):
    assert not reason_for_all_rows(logistic(*data(2000)), 2, monkeypatch)
    x, y = data(300_000)
    assert not reason_for_all_rows(lambda b: normal(y - x @ b), 2, monkeypatch)
    assert not reason_for_all_rows(logistic(x, y), 2, monkeypatch, subsample=False)


def test_many_parameters_stay_on_all_rows(monkeypatch):
    density = logistic(*data(20_000, 300))
    assert "cost more than it saves" in reason_for_all_rows(density, 300, monkeypatch)


X, Y = data(2000)
DOUBTS = {
    "`cumsum` at": lambda b: -jnp.sum(jnp.cosh(jnp.cumsum(X @ b) / 2000)),
    "room for a jump": lambda b: logistic(X, Y)(b) + jnp.sum(1e-3 * (X @ b > 0)),
    "too far from normal": lambda b: (
        logistic(X, Y)(b[0] * jnp.exp(b[1]) * X[0]) + normal(b)
    ),
}


@pytest.mark.parametrize("reason", DOUBTS)
def test_any_doubt_means_all_rows(reason, small_is_tall, monkeypatch):
    assert reason in reason_for_all_rows(DOUBTS[reason], 2, monkeypatch)


def test_loose_bounds_mean_all_rows(small_is_tall, monkeypatch):
    def density(b):
        # These cancel, but their enclosures do not.
        return logistic(X, Y)(b) + 3e3 * jnp.sum(
            jnp.sin(X @ b) ** 2 + jnp.cos(X @ b) ** 2
        )

    assert "too loose" in reason_for_all_rows(density, 2, monkeypatch)


def test_a_wrong_split_is_noticed(small_is_tall, monkeypatch):
    def wrong(rest, term, *others):
        return rows(rest, lambda x, row: term(x * 1.01, row), *others)

    rows = row_split.Rows
    monkeypatch.setattr(row_split, "Rows", wrong)
    density = logistic(X, Y)
    with pytest.raises(pdmp.SamplingError, match="subsample=False"):
        pdmp.sample(density, np.zeros(2), key=0, subsample=True)
    result = pdmp.sample(density, np.zeros(2), key=0, engine="thinning", num_draws=10)
    assert "all are read, because the sum of the rows differed" in rows_line(result)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"subsample": 100}, "subsample must be"),
        ({"subsample": True, "engine": "adjusted"}, "reads all the data"),
        ({"subsample": True, "sampler": pdmp.Boomerang()}, "another `sampler`"),
        ({"subsample": False, "sampler": pdmp.SubsampledZigZag()}, "always subsamples"),
    ],
)
def test_a_request_that_cannot_be_met_says_why(options, message):
    with pytest.raises(ValueError, match=message):
        pdmp.sample(logistic(X, Y), np.zeros(2), key=0, **options)
