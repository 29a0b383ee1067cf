import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from jax.scipy.stats import norm

from pdmpjax.targets import as_model

RNG = np.random.default_rng(0)
ROWS = 3000
X, Y = RNG.normal(size=(ROWS, 3)), RNG.normal(1e3, 1, ROWS)
SD, SIGNS = RNG.uniform(1, 2, ROWS), RNG.choice([-1.0, 1.0], ROWS)
GROUP, SEEN = RNG.integers(0, 19, ROWS), RNG.random(ROWS) < 0.8
# The same throughout some groups, where a slope cannot be told from an intercept.
STEPS = np.where(GROUP < 6, GROUP % 3 * 0.1, SEEN)
TABLE = RNG.normal(size=(ROWS, 2))


def residual(p):
    return Y - X @ p[:3] - p[3]


FOLDED = {
    "regression": lambda p: norm.logpdf(Y, X @ p[:3] + p[3], jnp.exp(p[4])).sum(),
    "numpyro": lambda p: dist.Normal(X @ p[:3], jnp.exp(p[4])).log_prob(Y).sum(),
    "known scales": lambda p: norm.logpdf(Y, jnp.tanh(p[0]) * X[:, 0], SD).sum(),
    "inner product": lambda p: -residual(p) @ residual(p) / jnp.exp(p[4]),
    "scaled residual": lambda p: -jnp.mean((residual(p) / jnp.exp(p[4])) ** 2),
    "groups": lambda p: norm.logpdf(
        Y, p[0] + p[1] * p[4:][GROUP] + p[2] * X[:, 0]
    ).sum(),
    "slopes by group": lambda p: norm.logpdf(
        Y, p[4:][GROUP] + p[3:-1][GROUP] * STEPS + jnp.sin(p[:20])[GROUP] * X[:, 1]
    ).sum(),
    "crossed groups": lambda p: norm.logpdf(
        Y, p[4:][GROUP] + p[:20][GROUP[::-1]]
    ).sum(),
    "masked": lambda p: jnp.where(SEEN, norm.logpdf(residual(p)), 0).sum(),
    "two columns": lambda p: norm.logpdf(TABLE, p[:2], 2.0).sum(axis=1).sum(),
    "two sums": lambda p: (
        -jnp.sum(residual(p) ** 2 + 3 * (X[:, 1] - p[5]) ** 2 - p[6] * Y)
    ),
}
LEFT = {
    "mixed signs": lambda p: jnp.sum(SIGNS * residual(p) ** 2),
    "varying scales": lambda p: norm.logpdf(Y, p[0], jnp.exp(X @ p[1:4])).sum(),
    "quartic": lambda p: -jnp.sum(residual(p) ** 4),
    "robust": lambda p: -jnp.sum(jnp.log1p(residual(p) ** 2)),
}


@pytest.mark.parametrize("name", FOLDED | LEFT)
def test_folding_changes_no_value(name):
    logdensity = (FOLDED | LEFT)[name]
    model = as_model(logdensity, np.zeros(24))
    assert (model.cost < ROWS) == (name in FOLDED)
    points = np.random.default_rng(1).normal(size=(5, 24))
    found, expected = (
        jax.jit(jax.vmap(jax.value_and_grad(f)))(points)
        for f in (lambda p: -model.potential(p), logdensity)
    )
    for a, b in zip(found, expected, strict=True):
        np.testing.assert_allclose(a, b, rtol=1e-9, atol=1e-6)
