"""The calls that made the files beside this one. Their code must not change."""

import jax
import jax.numpy as jnp
import numpy as np

CENTRE = np.array([1.0, -2.0])
OPTIONS = {"key": 0, "num_chains": 2, "num_draws": 5}


def shifted(x):
    return -jnp.sum((x - CENTRE) ** 2) / 2


def logistic(x):
    """Two standard logistic densities, which the rewrites change."""
    return jnp.sum(x - 2 * jax.nn.softplus(x))


def funnel(x):
    return -(x[0] ** 2) / 2 - jnp.sum(x[1:] ** 2) / jnp.exp(2 * x[0]) / 2 - 3 * x[0]
