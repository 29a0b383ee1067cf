"""Arguments on which XLA would abort the process, if they reached it as they are."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from pdmpjax.program.compiling.compiled import run_compiled

DATA, EMPTY = np.arange(1000.0), np.zeros((0, 3))


def looped(x, count, unused, empty):
    step = lambda _, total: total + jnp.sum(x * DATA) + jnp.sum(empty)  # noqa: E731
    return jax.lax.fori_loop(0, count, step, 0.0), x, empty


def call(x, count):
    return run_compiled(looped, x, count, np.ones(5), EMPTY, fuse=True)


@pytest.mark.parametrize(
    "run",
    [
        lambda: call(np.ones(1000), 3),
        jax.jit(lambda: call(np.ones(1000), 3)),
        lambda: jax.jit(lambda n: call(jnp.ones(1000), n))(3),
        lambda: jax.jit(lambda x: jax.lax.map(lambda n: call(x, n), jnp.array([3])))(
            np.ones(1000)
        ),
    ],
    ids=["eager", "all constant", "some constant", "in a loop"],
)
def test_constant_unused_and_empty_arguments(run):
    total, x, empty = run()
    assert total == 3 * DATA.sum()
    assert np.all(x == 1)
    assert empty.size == 0
