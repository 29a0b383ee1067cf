"""A density splits into rows exactly, or is left whole."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from jax import lax
from jax.scipy import special, stats

import pdmpjax as pdmp
from pdmpjax.errors import NoRowsError
from pdmpjax.targets import as_model

N, SIZE = 61, 8
_rng = np.random.default_rng(0)
X, Y = _rng.normal(size=(N, 3)), 1.0 * _rng.integers(2, size=N)
GROUP, WEIGHTS = _rng.integers(4, size=N), _rng.random(N)

PREDICTORS = {
    "product": lambda p: X @ p[:3],
    "transposed": lambda p: p[:3] @ X.T,
    "einsum": lambda p: jnp.einsum("j,ij->i", p[:3], X),
    "broadcast": lambda p: jnp.sum(X * p[:3], axis=-1),
    "columns": lambda p: p[0] + p[1] * X[:, 1] + p[2] * jnp.asarray(X)[:, 2] ** 2,
    "vmap": lambda p: jax.vmap(lambda x: x @ p[:3])(X),
    "groups": lambda p: X @ p[:3] + jnp.exp(p[3]) * p[4:][GROUP],
    "slopes by group": lambda p: jnp.sum(p.reshape(4, 2)[GROUP] * X[:, :2], axis=1),
    "standardised": lambda p: (X - jnp.mean(X, 0)) / jnp.std(X, 0) @ p[:3],
    "column vector": lambda p: (X @ p[:3, None]).squeeze(),
    "network": lambda p: jnp.tanh(X @ p[:6].reshape(3, 2)) @ p[6:],
}
TERMS = {
    "logistic": lambda p, eta: Y * eta - jax.nn.softplus(eta),
    "bernoulli": lambda p, eta: stats.bernoulli.logpmf(Y, special.expit(eta)),
    "poisson": lambda p, eta: stats.poisson.logpmf(Y, jnp.exp(eta)),
    "laplace": lambda p, eta: stats.laplace.logpdf(Y, eta, jnp.exp(p[3])),
    "probit": lambda p, eta: stats.norm.logcdf(jnp.where(Y > 0, eta, -eta)),
    "mixture": lambda p, eta: special.logsumexp(jnp.stack([eta, -eta * Y]), axis=0),
}
TOTALS = {
    "sum": lambda p, t: jnp.sum(t),
    "mean times n": lambda p, t: N * jnp.mean(t),
    "weights": lambda p, t: WEIGHTS @ t,
    "mask": lambda p, t: jnp.sum(t, where=WEIGHTS > 0.3),
    "two sums": lambda p, t: jnp.sum(Y * t) - 0.1 * jnp.sum(jnp.cos(t)),
    "scaled by a parameter": lambda p, t: jnp.exp(p[3]) * jnp.sum(t) - N * p[3],
}
COUPLINGS = {
    "cumulative sum": jnp.cumsum,
    "recursion": lambda e: lax.scan(lambda c, x: (c / 2 + x,) * 2, 0.0, e)[1],
    "centring": lambda e: e - e.mean(),
    "softmax": jax.nn.log_softmax,
    "largest": lambda e: e - e.max(),
    "sort": jnp.sort,
    "reversal": lambda e: e * e[::-1],
    "neighbour": lambda e: e - jnp.roll(e, 1),
    "one row for all": lambda e: e - e[0],
    "mixing matrix": lambda e: np.tri(N) @ e,
    "group totals": lambda e: e - jax.ops.segment_sum(e, GROUP, 4)[GROUP],
    "convolution": lambda e: jnp.convolve(e, jnp.ones(3), "same"),
}


def generated(seed, coupling=lambda eta: eta):
    """Successive seeds go through every entry of each table."""
    rng = np.random.default_rng(seed // 11)
    predictor = list(PREDICTORS.values())[seed % len(PREDICTORS)]
    term, total = (
        list(table.values())[(seed + rng.integers(6)) % 6] for table in (TERMS, TOTALS)
    )
    return lambda p: total(p, term(p, coupling(predictor(p)))) - p @ p / 2


def assert_splits(model):
    rows = model.rows

    def joined(x):
        return rows.rest(x) + jax.vmap(rows.term, (None, 0))(x, rows.data).sum()

    def both(x):
        whole = model.as_written.unfolded
        return jax.value_and_grad(joined)(x), jax.value_and_grad(whole)(x)

    assert rows.num_rows == N
    x = np.random.default_rng(1).normal(0, 0.5, model.layout.size)
    for ours, theirs in zip(*jax.jit(both)(x), strict=True):
        np.testing.assert_allclose(ours, theirs, rtol=1e-9, atol=1e-10)
    return rows


@pytest.mark.parametrize(
    "seed",
    [*range(22), *(pytest.param(s, marks=pytest.mark.slow) for s in range(22, 66))],
)
def test_the_split_equals_the_original(seed):
    assert_splits(as_model(generated(seed), np.zeros(SIZE)))


@pytest.mark.parametrize("name", COUPLINGS)
def test_coupled_rows_are_left_whole(name):
    for seed in np.random.default_rng(len(name)).integers(66, size=3):
        model = as_model(generated(seed, COUPLINGS[name]), np.zeros(SIZE))
        with pytest.raises(NoRowsError, match=r"`\S+` at .*test_row_split.py:\d+"):
            model.rows  # noqa: B018


@pytest.mark.parametrize(
    ("density", "why"),
    [
        (lambda p: -jnp.log(jnp.sum(jnp.exp(X @ p[:3]))), "not by a sum|not linear"),
        (lambda p: -(jnp.sum(jnp.tanh(X @ p[:3])) ** 2), "not linear"),
        (lambda p: -jnp.sum(jnp.cosh(p - Y)), "parameter of its own"),
    ],
)
def test_the_obstacle_is_named(density, why):
    with pytest.raises(ValueError, match=f"test_row_split.py:.*({why})"):
        pdmp.sample(density, np.zeros(N), key=0, subsample=True)


OUTCOMES = {
    "Poisson": lambda eta, scale: dist.Poisson(jnp.exp(eta)),
    "Bernoulli": lambda eta, scale: dist.Bernoulli(logits=eta),
    "Binomial": lambda eta, scale: dist.Binomial(3, logits=eta),
    "StudentT": lambda eta, scale: dist.StudentT(4, eta, scale),
    "NegativeBinomial2": lambda eta, scale: dist.NegativeBinomial2(jnp.exp(eta), scale),
}


@pytest.mark.parametrize("name", OUTCOMES)
def test_a_numpyro_plate_has_rows_that_cannot_jump(name):
    def model():
        beta = numpyro.sample("beta", dist.Normal().expand([3]))
        scale = numpyro.sample("scale", dist.HalfNormal())
        effects = numpyro.sample("effects", dist.Normal(0, scale).expand([4]))
        with numpyro.plate("rows", N):
            eta = numpyro.deterministic("eta", X @ beta + effects[GROUP])
            numpyro.sample("y", OUTCOMES[name](eta, scale), obs=Y)

    assert not assert_splits(as_model(pdmp.from_numpyro(model), None)).may_jump


@pytest.mark.parametrize("name", ["Bernoulli", "Poisson", "StudentT"])
def test_so_has_an_observed_variable_of_pymc(name):
    pm = pytest.importorskip("pymc")
    with pm.Model() as model:
        eta, scale = X @ pm.Normal("beta", shape=3), pm.HalfNormal("scale")
        parameters = {
            "Bernoulli": {"logit_p": eta},
            "Poisson": {"mu": pm.math.exp(eta)},
            "StudentT": {"nu": 4, "mu": eta, "sigma": scale},
        }
        getattr(pm, name)("y", **parameters[name], observed=Y)
    assert not assert_splits(as_model(pdmp.from_pymc(model), None)).may_jump


def smooth(p):
    return -jnp.sum(jnp.cosh(X @ p))


@pytest.mark.parametrize(
    ("density", "may_jump"),
    [
        (lambda p: smooth(p) + jnp.where(p[0] > -1, 0, -jnp.inf), False),
        (lambda p: smooth(p) + jnp.where(p[0] > -1, 0, -1.0), True),
        (
            lambda p: smooth(p) + jnp.maximum(jnp.where(p[0] > -1, 0, -jnp.inf), -1),
            True,
        ),
        (lambda p: smooth(jnp.where(p > -1, p, jnp.nan)), True),
        (lambda p: jnp.sum(jnp.where(X @ p > -9, X @ p, -jnp.inf)), True),
        (
            lambda p: jnp.sum(jnp.where(jnp.isfinite(jnp.log(X @ p + 9)), 1.0, X @ p)),
            True,
        ),
    ],
)
def test_only_walls_outside_the_rows_are_allowed(density, may_jump):
    assert as_model(density, np.zeros(3)).rows.may_jump == may_jump
