"""Standard normal log densities, written in ways that thinning cannot prove."""

import jax
import jax.numpy as jnp
import numpy as np
from jax.experimental.ode import odeint

from tests.statistics import normal


def newton_root(a):
    step = lambda c: (c[0] + 1, (c[1] + a / c[1]) / 2)  # noqa: E731
    return jax.lax.while_loop(
        lambda c: jnp.abs(c[1] ** 2 - a) > 1e-10 * a, step, (0, a)
    )[1]


@jax.custom_jvp
def host_square(x):
    return jax.pure_callback(np.square, x, x, vmap_method="expand_dims")


@host_square.defjvp
def host_square_and_slope(xs, dxs):
    return host_square(*xs), 2 * xs[0] * dxs[0]


def decayed(rate):
    return odeint(lambda y, t, r: -r * y, 1.0, jnp.array([0.0, 1.0]), rate)[1]


def through_host(x):
    return -jnp.sqrt(host_square(x**2 + 1)) / 2


# Each with the function that holds the operation.
UNCOVERED = {
    "while": (lambda x: 1 / 2 - newton_root((1 + x**2) ** 2) / 2, newton_root),
    "pure_callback": (through_host, host_square.fun),
    "odeint": (lambda x: normal(jnp.log(decayed(x))), decayed),
}


@jax.custom_jvp
def miswritten(x):
    return normal(x)


miswritten.defjvp(lambda xs, dxs: (normal(*xs), -0.7 * jnp.sum(xs[0] * dxs[0])))


def rotated(x):
    """That of `sinh(x)`. A rotation keeps lengths, but widens every box."""
    turn = np.array([[1, -1], [1, 1]]) / np.sqrt(2)
    end, _ = jax.lax.scan(lambda z, _: (turn @ z, None), jnp.sinh(x), length=120)
    return normal(end) + jnp.log(jnp.cosh(x)).sum()
