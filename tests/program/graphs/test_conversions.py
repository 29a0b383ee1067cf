import jax
import jax.numpy as jnp
import numpy as np
import pytest

from pdmpjax.program.graphs.conversions import traced_afresh


@pytest.mark.parametrize("is_jitted", [False, True])
def test_each_mode_reads_the_data_in_its_own_precision(is_jitted):
    data, narrow = np.array([0.1, 2459000.6]), np.ones(2, np.float32)

    def plain(x):
        return x * narrow + data

    f = jax.jit(plain) if is_jitted else plain
    with jax.enable_x64(False):
        held = jax.jit(lambda x: f(x))
        held(np.zeros(2))
        with jax.enable_x64(True):
            program = traced_afresh(f, np.zeros(2)).verbatim()
            np.testing.assert_array_equal(program(jnp.zeros(2)), data)
        np.testing.assert_array_equal(jnp.zeros(2) + data, data.astype(np.float32))


def test_data_of_32_bits_cost_no_second_trace():
    data, traces = np.ones(4, np.float32), []

    def f(x):
        traces.append(x)
        return x * data + data[::2].sum() * np.arange(4, dtype=np.int32) + data[::-1]

    with jax.enable_x64(True):
        traced_afresh(f, np.zeros(4))
        traced_afresh(f, np.zeros(4))
    assert len(traces) == 2
