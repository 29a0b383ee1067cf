"""Whole calls that find their programs in the cache, or must not."""

import gc
import os
import subprocess
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import jaxlib
import numpy as np
import pytest

import pdmpjax as pdmp
from pdmpjax.program.compiling import cache, executables
from pdmpjax.program.compiling.compiled import Compiled
from pdmpjax.program.rewrites import lifting
from pdmpjax.targets import as_model
from pdmpjax.targets.evaluator import Evaluator
from tests.compilations import compilations
from tests.statistics import assert_moments, normal

SECRETS = np.random.default_rng(0).normal(size=20)
WITH_CHOLESKY = """
import jax, jax.numpy as jnp, numpy as np, pdmpjax as pdmp
from tests.compilations import compilations
near = np.exp(-np.abs(np.arange(40) - np.arange(40)[:, None]))
def logdensity(x):
    return -jnp.linalg.cholesky(near + jnp.exp(x) * np.eye(40)).trace() / 40 - x**2
with compilations() as seen:
    draws = pdmp.sample(logdensity, 0.0, key=0, engine="adjusted", num_draws=200).draws
print(sum(seen), draws.sum())
"""


@pytest.fixture
def home(tmp_path, monkeypatch):
    monkeypatch.setenv("PDMPJAX_CACHE", str(tmp_path))
    return tmp_path


def draws(data=SECRETS):
    def logdensity(x):
        return normal(x - data[:10]) + sum(normal(x - y) for y in data[10:].tolist())

    return pdmp.sample(logdensity, 0.0, key=0, engine="adjusted").draws


def test_a_restart_loads_the_same_programs_and_they_hold_no_data(home, monkeypatch):
    first = draws()
    for file in home.iterdir():
        assert not any(y.tobytes() in file.read_bytes() for y in SECRETS)
    cache.forget()
    with compilations() as seen, monkeypatch.context() as patch:
        patch.delattr("pdmpjax.engines.adjusted.engine.AdjustedEngine.loop")
        np.testing.assert_array_equal(draws(), first)
        assert abs(draws(SECRETS + 5).mean() - SECRETS.mean() - 5) < 0.05
    assert not seen

    cache.forget()
    for i, file in enumerate(sorted(home.iterdir())):
        file.write_bytes(file.read_bytes()[: -1 if i % 2 else 40])
    np.testing.assert_array_equal(draws(), first)
    cache.forget()
    with compilations() as seen:
        draws()
    assert not seen


def test_the_program_is_validated_on_a_hit_too(home, monkeypatch):
    def run():
        logdensity = lambda x: normal(x - jnp.sqrt(np.array([4.0, 9.0])))  # noqa: E731
        return pdmp.sample(logdensity, np.zeros(2), 0, 4, 5000, engine="adjusted")

    run()
    monkeypatch.setitem(lifting._OF_REALS, "sqrt", np.cbrt)
    with pytest.warns(pdmp.SamplingWarning, match="rewritten"):
        assert_moments(run().draws, np.array([2, 3]), 1)


@pytest.mark.slow
def test_a_cholesky_factor_in_a_fresh_process_and_with_no_cache(home):
    def run(**env):
        command = [sys.executable, "-c", WITH_CHOLESKY]
        return subprocess.check_output(command, env=os.environ | env).split()

    first, second, without = run(), run(), run(PDMPJAX_CACHE="off")
    assert first[1] == second[1] == without[1]
    assert float(second[0]) < float(first[0]) / 10


@pytest.mark.parametrize(
    "change",
    [
        lambda patch: patch.setattr(jaxlib, "__version__", "9.9"),
        lambda patch: patch.setattr(executables, "processor", lambda: "another"),
        lambda patch: patch.setattr(executables, "SOURCE", "edited"),
        lambda patch: patch.setenv("XLA_FLAGS", "--xla_cpu_max_isa=AVX2"),
    ],
)
def test_other_software_or_another_processor_compiles_anew(home, change, monkeypatch):
    def compiles():
        model = as_model(normal, np.zeros(2))
        cache.forget()
        with compilations() as seen:
            assert Evaluator(model)(np.ones((1, 2)))[0] == 1
        return bool(seen)

    assert compiles() and not compiles()
    change(monkeypatch)
    assert compiles()


def test_programs_that_leave_out_different_arguments_stay_apart(home):
    for place in (0, 1):
        doubled = Compiled(lambda *xs, i=place: 2 * xs[i], np.ones(2), np.ones(2))
        assert doubled(np.ones(2), 3 * np.ones(2))[0] == (2, 6)[place]


def with_rule(slope):
    f = jax.custom_jvp(jnp.sin)
    f.defjvps(lambda t, _, x: slope * t * jnp.cos(x))
    return f


def by_callback(function):
    f = jax.custom_jvp(lambda x: jax.pure_callback(function, x, x))
    f.defjvps(lambda t, _, x: t)
    return f


def random_model(choices):
    """Each choice is one place in which two models can differ."""
    first, power, axis, index, length, reverse, number, join, shift = choices
    unary = [jnp.sin, with_rule(1), with_rule(2), jnp.tanh, *map(by_callback, CALLED)]

    def logdensity(x):
        z = unary[first](x.reshape(2, 2)) ** (2 + power)
        z = jnp.cumsum(z, axis % 2).ravel() + np.arange(4.0) ** (1 + shift)

        def step(carry, y):
            return jnp.cos((0.5 + number) * carry + y), None

        end = jax.lax.scan(step, z[index % 4], z[: 2 + length % 3], reverse=reverse % 2)
        return (jnp.add, jnp.subtract, jnp.hypot)[join % 3](end[0], z[1] / 50)

    return logdensity


CALLED = np.sinh, np.cosh


@pytest.mark.parametrize("place", range(9))
def test_models_that_differ_in_one_place_share_no_program(place):
    rng = np.random.default_rng(place)
    choices, x = rng.integers(0, 4, 9).tolist(), rng.normal(size=4)
    for choice in range(6 if place == 0 else 3):
        choices[place] = choice
        logdensity = random_model(choices)
        value, gradient = Evaluator(as_model(logdensity, x))(x[None])
        right = jax.jit(jax.value_and_grad(logdensity))(x)
        np.testing.assert_allclose(-np.append(value, gradient), np.append(*right))


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="reads /proc")
@pytest.mark.filterwarnings("ignore::pdmpjax.SamplingWarning")
def test_memory_stays_bounded_over_many_shapes(home):
    def megabytes_after(sizes):
        for size in sizes:
            data = np.linspace(0, 1, size)
            logdensity = lambda x, y=data: normal(x - y)  # noqa: E731
            pdmp.sample(logdensity, 0.0, 0, 1, 20, engine="adjusted", warmup=0.1)
        gc.collect()
        # Not the peak, which an earlier test may have set.
        pages = int(Path("/proc/self/statm").read_text().split()[1])
        return pages * os.sysconf("SC_PAGE_SIZE") / 1e6

    early = megabytes_after(range(2, 102))
    assert megabytes_after(range(102, 302)) < early + 200


def test_a_loaded_program_s_outputs_are_like_any_other_array(home):
    x = jnp.ones(3)
    name = executables.compiled(jax.jit(jnp.sin).lower(x)).name
    assert jax.typeof(executables.loaded(name)(x)) == jax.typeof(x)
