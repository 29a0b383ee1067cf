import itertools
from functools import partial

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

from pdmpjax.program import trace
from pdmpjax.program.rewrites.composites import special
from pdmpjax.program.rewrites.cpu import CPU_REWRITES

A = np.random.default_rng(0).normal(size=(2, 5, 5)) + 3 * np.eye(5)


def assert_same_without_lapack(function, *args):
    program = trace(function, *args, rewrites=CPU_REWRITES)
    assert "lapack" not in jax.jit(lambda *xs: program(*xs)).lower(*args).as_text()
    np.testing.assert_allclose(program(*args), function(*args), atol=1e-12)


@pytest.mark.parametrize("flags", list(itertools.product([False, True], repeat=4)))
@pytest.mark.one_in(3)
def test_triangular_solve(flags):
    names = "left_side", "lower", "transpose_a", "unit_diagonal"
    solve = partial(lax.linalg.triangular_solve, **dict(zip(names, flags, strict=True)))
    assert_same_without_lapack(solve, A, A[..., :3] if flags[0] else A[:, :3])


def test_cholesky_and_its_nan():
    matrices = A @ A.mT - np.array([0, 12])[:, None, None] * np.eye(5)
    assert np.isnan(jnp.linalg.cholesky(matrices)[1, 0, 0])
    assert_same_without_lapack(jnp.linalg.cholesky, matrices)


def test_products_with_tall_data():
    tall = np.random.default_rng(0).normal(size=(100, 3))

    def products(b, r):
        return jnp.concatenate([tall @ b, r @ tall, jnp.tensordot(b, tall, (0, 1))])

    assert_same_without_lapack(products, np.arange(3.0), np.arange(100.0))


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_gamma_functions_need_no_library(dtype):
    def functions(x):
        a = jnp.abs(x)
        pair = special.betaln(a, 2 * a), special.digamma_step(a, a + 1)
        return jnp.stack([lax.lgamma(x), lax.digamma(x), *pair])

    x = np.array([[-2.5, -0.3, 1e-6, 0.5], [1, 2.1, 30, 1e7]], dtype)
    inline = jax.jit(jax.vmap(trace(functions, x[0], rewrites=CPU_REWRITES).__call__))
    assert "custom_call" not in inline.lower(x).as_text()
    error = 50 * np.finfo(dtype).eps
    np.testing.assert_allclose(inline(x), jax.vmap(functions)(x), error, error)


@pytest.mark.parametrize("mode", ["valid", "same", "full"])
def test_a_short_convolution_and_its_gradient_are_written_out(mode):
    def loss(series, weights):
        return jnp.sum(jnp.sin(jnp.convolve(series, weights, mode)))

    both, rng = jax.value_and_grad(loss, (0, 1)), np.random.default_rng(0)
    args = rng.normal(size=20), rng.normal(size=6)
    program = trace(both, *args, rewrites=CPU_REWRITES)
    assert "conv_general_dilated" not in program.graph.operations
    chex.assert_trees_all_close(program(*args), both(*args), atol=1e-12)
