import contextlib
import io
import sys
import tracemalloc

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import pdmpjax as pdmp
from pdmpjax.driver import chains
from tests.statistics import assert_mean, banana, normal, standard_error

INIT = {"mu": 0.0, "beta": jnp.zeros((2, 2))}


def model(p):
    return normal(p["mu"] - 3) + normal(p["beta"] / 2)


@pytest.fixture(scope="module")
def result():
    return pdmp.sample(model, INIT, key=0)


@contextlib.contextmanager
def compilations():
    seen = []

    def listen(event, duration, **_):
        if event.endswith("backend_compile_duration"):
            seen.append(event)

    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        yield seen
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)


def test_draws_and_stats(result):
    assert result.draws["mu"].shape == (4, 1000)
    assert result.draws["beta"].shape == (4, 1000, 2, 2)
    assert_mean(result.draws["mu"], 3.0)
    assert_mean(result.draws["beta"] ** 2, 4.0)
    stats = result.stats
    assert stats.certified is True
    assert stats.events.shape == stats.efficiency.shape == (4,)
    assert np.all(stats.events <= stats.iterations)
    assert not stats.violations.any()


def test_summary(result):
    summary = result.summary()
    assert list(summary) == [
        "beta[0, 0]",
        "beta[0, 1]",
        "beta[1, 0]",
        "beta[1, 1]",
        "mu",
    ]
    assert summary["mu"]["mean"] == pytest.approx(result.draws["mu"].mean())
    assert summary["mu"]["mcse"] == pytest.approx(standard_error(result.draws["mu"]))
    assert summary["beta"]["r_hat"].shape == (2, 2)
    assert 1500 < summary.to_pandas()["ess_bulk"].min() < 4500
    assert len(str(summary).splitlines()) == summary._repr_html_().count("<tr>") == 6


@pytest.mark.filterwarnings("ignore::FutureWarning")
def test_to_arviz(result):
    np.testing.assert_array_equal(
        result.to_arviz().posterior["beta"], result.draws["beta"]
    )


def test_extend_adds_draws_without_compiling(result):
    with compilations() as seen:
        longer = result.extend(500)
    assert not seen
    assert result.draws["mu"].shape == (4, 1000)
    assert longer.draws["mu"].shape == (4, 1500)
    np.testing.assert_array_equal(longer.draws["mu"][:, :1000], result.draws["mu"])
    assert_mean(longer.draws["mu"][:, 1000:], 3.0)
    assert np.all(longer.stats.events > result.stats.events)


def test_the_key_alone_decides_the_draws(result, monkeypatch):
    monkeypatch.setattr(chains, "_ROUND_SECONDS", 1e-9)
    again = pdmp.sample(model, INIT, key=0)
    np.testing.assert_array_equal(again.draws["beta"], result.draws["beta"])
    assert not np.any(pdmp.sample(model, INIT, key=1).draws["mu"] == result.draws["mu"])
    assert len(np.unique(result.draws["mu"][:, 0])) == 4


def test_a_second_call_reads_new_data_without_compiling():
    def logdensity(x):
        return normal(x - data)

    data = np.array([1.0, 2.0, 3.0, 4.0, 5.0, 6.0, 7.0])
    with compilations() as seen:
        assert_mean(pdmp.sample(logdensity, np.zeros(7), key=0).draws, data)
    assert seen
    data = -10 * data
    with compilations() as seen:
        assert_mean(pdmp.sample(logdensity, np.zeros(7), key=0).draws, data)
    assert not seen


def test_a_second_call_reads_a_rebound_number():
    for centre in (1.0, 50.0):
        assert_mean(pdmp.sample(lambda x: normal(x - centre), 0.0, key=0).draws, centre)  # noqa: B023


@pytest.mark.parametrize("x64", [True, False])
def test_badly_scaled_and_correlated_from_zeros(x64):
    scales, centre = np.logspace(-4, 4, 5), np.array([0.05, -1, 30, 1e3, -1e5])
    root = np.linalg.cholesky(0.99 * np.ones((5, 5)) + 0.01 * np.eye(5))

    def white(x):
        return ((x - centre) / scales) @ np.linalg.inv(root).T

    with jax.enable_x64(x64):
        target = lambda x: jnp.sum(jax.scipy.stats.t.logpdf(white(x), 12))  # noqa: E731
        draws = pdmp.sample(target, np.zeros(5), key=0).draws
    assert draws.dtype == (np.float64 if x64 else np.float32)
    assert_mean(white(draws), 0.0, within=0.16)
    assert_mean(white(draws) ** 2, 1.2)


def test_a_large_dimension_gets_a_diagonal():
    scales = np.logspace(-2, 2, 400)
    result = pdmp.sample(lambda x: normal(x / scales), np.zeros(400), key=0)
    assert result.tuning.frame.scale.shape == (400,)
    assert_mean(np.mean((result.draws / scales) ** 2, axis=-1), 1.0, within=0.03)


def test_a_hierarchy_whose_mode_does_not_exist():
    y = np.random.default_rng(0).normal(size=12) * 3

    def centred(p):
        prior = normal(p["theta"] / jnp.exp(p["log_tau"])) - 12 * p["log_tau"]
        return prior + normal(y - p["theta"]) + p["log_tau"] - jnp.exp(p["log_tau"]) / 5

    draws = pdmp.sample(centred, {"theta": np.zeros(12), "log_tau": 0}, key=0).draws
    tau = np.linspace(1e-3, 30, 30_000)
    weights = np.exp(-6 * np.log(1 + tau**2) - y @ y / (2 + 2 * tau**2) - tau / 5)
    assert_mean(draws["log_tau"], np.average(np.log(tau), weights=weights))


@pytest.mark.parametrize("count", [1, 100])
def test_any_number_of_chains(count):
    draws = pdmp.sample(
        normal, np.zeros(2), key=0, num_chains=count, num_draws=500
    ).draws
    assert draws.shape == (count, 500, 2)
    assert_mean(draws**2, 1.0)


def test_memory_does_not_grow_with_the_events():
    peaks = []
    for spacing in (2.0, 2.0, 2000.0):
        tracemalloc.start()
        result = pdmp.sample(normal, np.zeros(2), key=0, num_draws=200, spacing=spacing)
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert result.stats.events.sum() > 500_000
    assert peaks[2] < peaks[1] + 2_000_000


@pytest.mark.parametrize("terminal", [True, False])
def test_progress_shows_only_on_a_terminal(terminal, monkeypatch):
    stream = io.StringIO()
    stream.isatty = lambda: terminal
    monkeypatch.setattr(sys, "stderr", stream)
    pdmp.sample(model, INIT, key=0)
    assert "1000/1000" in stream.getvalue() if terminal else not stream.getvalue()


def test_stop_rules():
    def run(**limits):
        return pdmp.sample(banana, np.zeros(2), key=0, stop=pdmp.Stop(**limits))

    assert np.all(run(events=5000).stats.events == 5000)
    np.testing.assert_allclose(run(time=3000.0).time, 3000.0)
    assert run(seconds=0.3, events=2**30).stats.events.max() < 2**30
    ess = np.var(draws := run(ess=20_000).draws, (0, 1)) / standard_error(draws) ** 2
    # Both estimates of the ESS have a relative error of about a tenth.
    assert 0.6 * 20_000 < ess.min() < 3 * 20_000
