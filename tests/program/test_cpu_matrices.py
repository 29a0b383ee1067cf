import itertools
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

from pdmpjax.program import trace
from pdmpjax.program.cpu_matrices import CPU_MATRICES

A = np.random.default_rng(0).normal(size=(2, 5, 5)) + 3 * np.eye(5)


def assert_same_without_lapack(function, *args):
    program = trace(function, *args, rewrites=CPU_MATRICES)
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
