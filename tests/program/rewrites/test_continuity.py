import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.scipy import special, stats

from pdmpjax.targets import as_model

Y = np.linspace(-1, 2, 6)

JUMPS = {
    "copysign": lambda x: jnp.copysign(1.0, x),
    "signbit": lambda x: 1.0 * jnp.signbit(x),
    "sign of gamma": special.gammasgn,
    "sign of a determinant": lambda x: jnp.linalg.slogdet(jnp.diag(jnp.tile(x, 3)))[0],
    "quotient by a size": lambda x: x / jnp.abs(x),
    "inverse root of a square": lambda x: x * lax.rsqrt(x * x),
    "across a pole": lambda x: jnp.arctan(x**-1),
    "tangent": lambda x: jnp.arctan(jnp.tan(x)),
    "power of zero": lambda x: 0.0 ** jnp.maximum(x, 0),
    "angle": lambda x: jnp.log(-1 + 1j * x).imag,
    "exponent": lambda x: 1.0 * jnp.frexp(x)[1],
    "fewer bits": lambda x: lax.reduce_precision(x, 5, 2),
    "half precision": lambda x: x.astype(jnp.bfloat16).astype(x.dtype),
    "whole number": lambda x: 1.0 * x.astype(int),
    "truth": lambda x: 1.0 * jnp.maximum(x, 0).astype(bool),
    "eigenvector": lambda x: jnp.linalg.eigh(jnp.diag(x))[1],
    "in a loop": lambda x: lax.scan(lambda c, y: (c + jnp.floor(x * y), y), x, Y)[0],
}
SMOOTH = {
    "normal": lambda x: stats.norm.logpdf(Y, x[0], jnp.exp(x[1])),
    "cauchy": lambda x: -jnp.log(1 + (x / 2) ** 2) + 1 / (1 + x**2),
    "kinks": lambda x: jnp.abs(x) + jnp.maximum(x, 0) + jnp.max(x),
    "logistic": lambda x: jnp.where(Y > 0, jax.nn.log_sigmoid(x[0] * Y), x[1]),
    "mixture": lambda x: special.logsumexp(x),
    "indexing in a loop": lambda x: lax.fori_loop(0, 4, lambda i, z: z * x[i % 2], 1.0),
}


@pytest.mark.parametrize("name", [*JUMPS, *SMOOTH])
def test_only_what_is_known_to_be_continuous_is_trusted(name):
    f = (JUMPS | SMOOTH)[name]
    assert as_model(lambda x: jnp.sum(f(x)), jnp.ones(2)).may_jump == (name in JUMPS)
