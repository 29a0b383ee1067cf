import warnings

import jax.numpy as jnp
import numpy as np
import pytest

import pdmpjax as pdmp
from pdmpjax.diagnostics.mixing import mixing_of
from pdmpjax.diagnostics.nested import SUPERCHAINS, nested_rhat
from pdmpjax.driver.chains import Chains
from pdmpjax.warmup import superchains
from tests.statistics import BANANA_MEAN, BANANA_VARIANCE, Z, banana


def autoregressive(rng, correlation, skipped, chains=1024, count=10, size=20):
    """Stationary chains whose superchains share a start, so many draws earlier."""
    x = rng.normal(size=(SUPERCHAINS, size))[np.arange(chains) % SUPERCHAINS]
    draws = []
    for _ in range(skipped + count):
        x = correlation * x + (1 - correlation**2) ** 0.5 * rng.normal(size=x.shape)
        draws.append(x)
    return np.stack(draws[skipped:], axis=1)


@pytest.mark.parametrize("transform", [np.asarray, lambda x: np.tan(np.tanh(x) * 1.57)])
@pytest.mark.parametrize(("chains", "count"), [(1024, 10), (1000, 1), (70, 5)])
def test_nested_rhat_passes_slow_chains_that_have_forgotten(chains, count, transform):
    rng = np.random.default_rng(0)
    for _ in range(20):
        draws = transform(autoregressive(rng, 0.8, 25, chains, count))
        assert not mixing_of(draws).is_poor


def test_nested_rhat_finds_the_one_coordinate_that_remembers():
    rng = np.random.default_rng(0)
    draws = autoregressive(rng, 0.3, 5)
    assert nested_rhat(draws).max() < 1.01
    draws[..., 7] = autoregressive(rng, 0.9, 3)[..., 0]
    assert mixing_of(draws).disagreeing == 7
    assert nested_rhat(draws)[7] > 1.03


@pytest.mark.parametrize("vectorize", [False, True])
@pytest.mark.parametrize("engine", ["adjusted", "thinning"])
@pytest.mark.one_in(4)
def test_many_short_chains_have_the_law_after_a_short_warm_up(
    engine, vectorize, monkeypatch
):
    start, made = Chains.start, []

    def counted(self, tuning, entropy, x, num_draws, events):
        made.append(len(x) * num_draws)
        return start(self, tuning, entropy, x, num_draws, events)

    monkeypatch.setattr(Chains, "start", counted)
    options = {"engine": engine, "vectorize": vectorize}
    result = pdmp.sample(banana, jnp.zeros(2), 0, 2001, 10, **options)
    assert result.ok
    assert sum(made[:-1]) < 20 * 2001
    assert np.all(result.summary()["x"]["r_hat"] < 1.01)
    centred = result.draws - BANANA_MEAN
    for errors in (centred, centred**2 / BANANA_VARIANCE - 1):
        means = errors.mean(axis=1)
        assert np.all(np.abs(means.mean(0)) < Z * means.std(0) / len(means) ** 0.5)


@pytest.mark.slow
def test_chains_that_have_not_forgotten_their_starts_say_so(monkeypatch):
    monkeypatch.setattr(superchains, "_LENGTHS", ())
    with warnings.catch_warnings(action="ignore"):
        result = pdmp.sample(banana, jnp.zeros(2), 0, 512, 5, spacing=1e-3)
    assert "nested R-hat" in " ".join(result.problems)
