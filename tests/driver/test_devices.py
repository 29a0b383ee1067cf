import os
import socket
import subprocess
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import pdmpjax as pdmp
from pdmpjax.driver.placement import Placement, cores
from tests.samplers.test_moments import GLOBAL, name
from tests.statistics import assert_mean, normal

SCRIPT = """
import sys, jax, numpy as np
jax.config.update("jax_enable_x64", True)
if len(sys.argv) > 3:
    jax.distributed.initialize(sys.argv[3], 2, int(sys.argv[4]))
import pdmpjax as pdmp
from tests.driver.test_devices import OPTIONS, target
path = sys.argv[2] + "/run.npz"
result = pdmp.sample(target, np.zeros(2), checkpoint=path, **OPTIONS[sys.argv[1]])
assert result._runner.chains.placement.mesh.size == jax.device_count() == 4
np.save(f"{sys.argv[2]}/{jax.process_index()}.npy", result.extend(100).draws)
"""
OPTIONS = {
    engine: {"key": 0, "num_chains": 6, "sampler": pdmp.ZigZag(), "engine": engine}
    for engine in ("thinning", "adjusted")
}
CENTRE = np.array([1.0, -2.0])


def target(x):
    return normal(x - CENTRE)


def launch(devices, *args):
    flags = f"--xla_force_host_platform_device_count={devices}"
    return subprocess.Popen(
        [sys.executable, "-c", SCRIPT, *map(str, args)],
        env={**os.environ, "XLA_FLAGS": flags},
        cwd=Path(__file__).parents[2],
    )


def succeed(*processes):
    try:
        assert [process.wait(300) for process in processes] == [0] * len(processes)
    finally:
        for process in processes:
            process.kill()


@pytest.fixture(scope="module", params=OPTIONS)
def engine(request):
    return request.param


@pytest.fixture(scope="module")
def on_threads(engine):
    return pdmp.sample(target, np.zeros(2), **OPTIONS[engine]).extend(100).draws


def assert_right(draws, on_threads):
    assert draws.shape == (6, 1100, 2)
    assert_mean(draws, CENTRE)
    assert_mean((draws - CENTRE) ** 2, 1.0)
    # The random numbers are the same, so only rounding differs.
    np.testing.assert_allclose(draws, on_threads, atol=1e-6)


def test_vmap(engine, on_threads):
    result = pdmp.sample(target, np.zeros(2), vectorize=True, **OPTIONS[engine])
    assert_right(result.extend(100).draws, on_threads)


@pytest.mark.one_in(2)
def test_four_devices(engine, tmp_path, on_threads):
    succeed(launch(4, engine, tmp_path))
    assert_right(np.load(tmp_path / "0.npy"), on_threads)


@pytest.mark.slow
def test_two_processes(engine, tmp_path, on_threads):
    with socket.socket() as free:
        free.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{free.getsockname()[1]}"
    succeed(*(launch(2, engine, tmp_path, address, i) for i in range(2)))
    np.testing.assert_array_equal(*(np.load(tmp_path / f"{i}.npy") for i in range(2)))
    assert_right(np.load(tmp_path / "0.npy"), on_threads)
    assert pdmp.load(tmp_path / "run.npz").draws.shape == (6, 1000, 2)


X = np.random.default_rng(0).normal(size=(20, 3))


def likelihood(b, rows=X):
    return -jnp.sum(jax.nn.softplus(rows @ b))


TARGETS = {
    **{name(s): (pdmp.Target(likelihood, lower=-5, upper=5), s) for s in GLOBAL},
    "SubsampledZigZag": (pdmp.DataTarget(normal, likelihood, X), None),
    "StickyZigZag": (pdmp.SpikeAndSlab(likelihood), None),
}


@pytest.mark.parametrize("case", TARGETS)
def test_each_sampler_lowers_for_cuda(case):
    target, sampler = TARGETS[case]

    def run(key):
        path = pdmp.simulate(target, jnp.ones(3), key, sampler, num_events=10)
        return path.flat_positions

    with jax.enable_x64(True):
        exported = jax.export.export(jax.jit(jax.vmap(run)), platforms=["cuda"])
        text = exported(jnp.arange(2)).mlir_module()
    assert "stablehlo.while" in text
    assert "callback" not in text
    assert "xla_cpu" not in text
    products = [line for line in text.splitlines() if "stablehlo.dot_general" in line]
    assert all("precision = [HIGHEST, HIGHEST]" in line for line in products)


def test_many_chains_on_a_cpu_run_in_small_batches():
    options = {"num_chains": 150 * cores() + 1, "num_draws": 20, "engine": "adjusted"}
    assert Placement(options["num_chains"], None, None).batch_size <= 64
    result = pdmp.sample(lambda x: -jnp.sum(x**2) / 2, np.zeros(2), key=0, **options)
    last = result.draws[:, -1, 0]
    assert len(np.unique(last)) == options["num_chains"]
    assert abs(np.mean(last**2) - 1) < 4 * np.sqrt(2 / len(last))
