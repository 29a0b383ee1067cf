"""A branch that a density does not take puts no NaN in its gradient."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from pdmpjax.targets import as_model
from pdmpjax.targets.potential import differentiated


def in_a_loop(x):
    def step(total, entry):
        return total + jnp.where(entry > 0, jnp.sqrt(entry), entry), None

    return jax.lax.scan(step, 0.0, x)[0]


@pytest.mark.parametrize(
    ("density", "slopes"),
    [
        (lambda x: jnp.where(x > 0, x * jnp.sqrt(x), x).sum(), [1, 3]),
        (lambda x: jnp.where(x > 0, x, jnp.exp(-1 / (x + 1) + x**8)).sum(), [0, 1]),
        (lambda x: jnp.sqrt(x)[np.array([1, 1])].sum(), [0, 0.5]),
        (in_a_loop, [1, 0.25]),
    ],
)
def test_the_gradient_is_that_of_the_branch_taken(density, slopes):
    x = jnp.array([-1 + 1e-4, 4.0])
    assert np.isnan(jax.grad(density)(x)).any()
    np.testing.assert_allclose(-differentiated(as_model(density, x))(x)[1], slopes)


def test_a_branch_that_is_taken_keeps_its_nan():
    model = as_model(lambda x: jnp.where(x > -2, jnp.sqrt(x), x), 1.0)
    assert np.isnan(differentiated(model)(jnp.array([-1.0]))[1]).all()
