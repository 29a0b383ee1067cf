"""The accelerator's plan, run on the CPU and read as it is lowered for CUDA."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special

import pdmpjax as pdmp
from pdmpjax.driver.chains import Chains
from pdmpjax.engines.chain import Chain
from tests.statistics import Z, assert_mean, assert_moments, normal

MIXING = np.array([[1.0, 0, 0], [2, 0.5, 0], [0, -1, 3]])
UNMIXING = np.linalg.inv(MIXING)
KINDS = "dense", "diagonal", "low-rank", None
CASES = [
    ("adjusted", "hierarchical"),
    *((engine, kind) for engine in ("adjusted", "thinning") for kind in KINDS),
]


@pytest.fixture(autouse=True)
def accelerator(monkeypatch):
    monkeypatch.setenv("PDMPJAX_PLATFORM", "gpu")


def skewed(x):
    """The exponential of each unmixed coordinate is Gamma(2)."""
    z = UNMIXING @ x
    return jnp.sum(2 * z - jnp.exp(z))


def funnel(x):
    return normal(x[0] / 1.5) + normal(x[1:] * jnp.exp(-x[0])) - x[0] * len(x[1:])


def lowered_for_cuda(result):
    """The text of the program that advances the result's chains."""
    chains, record = result._runner.chains, result._record

    def advanced(tuning, state):
        chain = Chain.of(chains.engine, tuning)
        return jax.tree.leaves(jax.vmap(lambda one: chain.step(one, 8, 4))(state))

    traced = jax.jit(advanced).trace(
        chains.typed(record.tuning), record.collection.state
    )
    return traced.lower(lowering_platforms=("cuda",)).as_text()


def trips_to_the_host(text):
    """The branches, and the loops that do not count up to a constant."""
    conditions = re.findall(r"cond \{\n(.*?)\} do \{", text, re.DOTALL)
    assert len(conditions) == text.count("stablehlo.while")
    counted = (
        r"\s*(%\w+) = stablehlo.constant .*\n.*compare +LT, %iterArg\w*, \1,.*\n.*\n\s*"
    )
    loops = sum(not re.fullmatch(counted, condition) for condition in conditions)
    return loops + len(re.findall(r"stablehlo\.(case|if)\b|callback", text))


def assert_only_stretches_wait(result):
    assert trips_to_the_host(lowered_for_cuda(result)) == 1


@pytest.mark.parametrize(("engine", "preconditioner"), CASES)
@pytest.mark.one_in(5)
def test_each_engine_and_preconditioner(engine, preconditioner):
    options = {"engine": engine, "preconditioner": preconditioner}
    result = pdmp.sample(skewed, np.zeros(3), 0, 16, 1500, **options)
    assert result.ok
    assert result.stats.certified
    z = result.draws @ UNMIXING.T
    assert_moments(z, special.digamma(2), special.polygamma(1, 2))
    assert_only_stretches_wait(result)


@pytest.mark.slow
@pytest.mark.parametrize("engine", ["adjusted", "thinning"])
def test_the_loop_of_a_cpu_would_fail_that_reading(engine, monkeypatch):
    monkeypatch.setenv("PDMPJAX_PLATFORM", "cpu")
    result = pdmp.sample(skewed, np.zeros(3), 0, engine=engine)
    assert trips_to_the_host(lowered_for_cuda(result)) > 1


@pytest.mark.slow
@pytest.mark.parametrize("preconditioner", ["auto", "diagonal"])
@pytest.mark.filterwarnings("ignore::pdmpjax.SamplingWarning")
def test_a_funnel_with_hubs_and_with_retries(preconditioner):
    result = pdmp.sample(
        funnel, np.zeros(4), 0, 32, 2000, preconditioner=preconditioner
    )
    assert result.engine == "adjusted"
    counts = result._record.collection.counts
    has_retries = counts["iterations"].sum() > 1.05 * counts["transitions"].sum()
    assert has_retries or preconditioner == "auto"
    assert_moments(result.draws[..., 0], 0, 1.5**2)
    assert_only_stretches_wait(result)


@pytest.mark.slow
@pytest.mark.parametrize("engine", ["adjusted", "thinning"])
def test_walls(engine):
    target = pdmp.Target(lambda x: -x.sum(), lower=0.0)
    result = pdmp.sample(target, np.ones(6), 0, 32, 2000, engine=engine)
    assert_moments(result.draws, 1, 1)
    assert_only_stretches_wait(result)


@pytest.mark.slow
@pytest.mark.parametrize("engine", ["adjusted", "thinning"])
def test_the_state_stays_on_the_device_and_a_cpu_carries_it_on(
    engine, tmp_path, monkeypatch
):
    rounds, states = Chains.rounds, []

    def watched(*args, **options):
        for state, tally in rounds(*args, **options):
            states.append(state)
            yield state, tally

    monkeypatch.setattr(Chains, "rounds", watched)
    whole = pdmp.sample(skewed, np.zeros(3), 0, 8, 3000, engine=engine)
    assert all(isinstance(x, jax.Array) for x in jax.tree.leaves(states))
    short = pdmp.sample(skewed, np.zeros(3), 0, 8, 1000, engine=engine)
    if engine == "adjusted":
        np.testing.assert_array_equal(short.extend(2000).draws, whole.draws)
    short.save(tmp_path / "run")
    monkeypatch.setenv("PDMPJAX_PLATFORM", "cpu")
    longer = pdmp.load(tmp_path / "run", skewed).extend(2000)
    assert_mean(longer.draws @ UNMIXING.T, special.digamma(2), within=0.05)


@pytest.mark.slow
def test_under_jit_and_vmap():
    def fit(mean, key):
        return pdmp.sample(lambda x: normal(x - mean), jnp.zeros(2), key)

    results = jax.jit(jax.vmap(fit))(jnp.arange(3.0), jnp.arange(3))
    assert results.ok.all()
    errors = results.draws.mean(axis=(1, 2)) - np.arange(3)[:, None]
    assert np.all(np.abs(errors) < Z / 1000**0.5)
