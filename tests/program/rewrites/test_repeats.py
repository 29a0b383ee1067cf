"""Rows that repeat are counted, and the density stays the same."""

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest

from pdmpjax.targets import as_model

RNG, ROWS = np.random.default_rng(0), 5000
X, Y = RNG.integers(0, 2, (ROWS, 3)) * 1.0, RNG.integers(0, 2, ROWS) * 1.0
GROUP, FINE = RNG.integers(0, 3, ROWS), RNG.normal(size=ROWS)


def outcomes(eta):
    return Y * eta - jax.nn.softplus(eta)


CASES = {
    "design": (lambda b: jnp.sum(outcomes(X @ b)), True),
    "groups": (lambda b: Y @ jnp.sin(b[GROUP] + X[:, 0]), True),
    "one sum feeds another": (
        lambda b: jnp.sum(outcomes(X @ b - jnp.mean(jnp.tanh(X @ b)))),
        True,
    ),
    "distinct rows": (lambda b: jnp.sum(outcomes(X @ b + FINE)), False),
    "order matters": (lambda b: jnp.sum(outcomes(jnp.cumsum(X @ b) / ROWS)), False),
}


@pytest.mark.parametrize("case", CASES)
def test_value_and_gradient_stay_and_the_work_shrinks(case):
    density, shrinks = CASES[case]
    model, b = as_model(density, np.zeros(3)), np.array([0.3, -1.2, 0.7])
    ours = jax.value_and_grad(lambda b: -model.potential(b))(b)
    chex.assert_trees_all_close(ours, jax.value_and_grad(density)(b), rtol=1e-10)
    assert (model.cost < ROWS) == shrinks
