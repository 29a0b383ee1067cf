import jax
import numpy as np
import pytest

from pdmpjax.engines.adjusted.random_words import as_uniforms, words


def test_the_words_are_those_of_jax():
    key = jax.random.key(20_261_223)
    found = words(jax.random.key_data(key), 1001)
    np.testing.assert_array_equal(found, jax.random.bits(key, (1001,), np.uint32))


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_uniforms_are_symmetric_and_never_at_an_end(dtype):
    low, high = as_uniforms(np.array([0, 2**32 - 1], np.uint32), dtype)
    assert 0 < low == 1 - high < 1e-7
