import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from jax.scipy import linalg
from jax.scipy.stats import multivariate_normal, norm

from pdmpjax.targets import as_model

RNG = np.random.default_rng(0)
POINTS, Y = RNG.normal(size=4), jnp.asarray(RNG.normal(size=4))
TABLE, SQUARES = RNG.normal(size=(4, 4)), (POINTS[:, None] - POINTS) ** 2


def kernel(p):
    return jnp.exp(p[0] - jnp.exp(p[1]) * SQUARES) + jnp.eye(4)


def factor(p):
    return jnp.linalg.cholesky(kernel(p))


def white(p, b=Y, **options):
    return linalg.solve_triangular(factor(p), b - p[2], lower=True, **options)


def by_cho_solve(p, lower):
    cholesky, residual = linalg.cho_factor(kernel(p), lower=lower), Y - p[2]
    form = -0.5 * residual @ linalg.cho_solve(cholesky, residual)
    return form - jnp.sum(jnp.log(jnp.diag(cholesky[0])))


def several(p):
    each = lambda p, y: multivariate_normal.logpdf(y, p[2] * Y, kernel(p))  # noqa: E731
    return jax.vmap(each)(jnp.stack([p, -p, 2 * p, p**2]), TABLE) @ Y


def one_triangle(p):
    cholesky = linalg.cholesky(kernel(p) + jnp.triu(p[2] * TABLE, 1), lower=True)
    return jnp.log(jnp.diag(cholesky)).sum()


JOINED = {
    "by hand": lambda p: (
        -0.5 * white(p) @ white(p) - jnp.log(jnp.diag(factor(p))).sum()
    ),
    "in one sum": lambda p: jnp.sum(
        norm.logpdf(white(p)) - jnp.log(jnp.diag(factor(p)))
    ),
    "scipy": lambda p: multivariate_normal.logpdf(TABLE, p[2] * Y, kernel(p)) @ Y,
    "numpyro": lambda p: dist.MultivariateNormal(p[2], kernel(p)).log_prob(TABLE) @ Y,
    "student": lambda p: dist.MultivariateStudentT(4, p[2], factor(p)).log_prob(Y),
    "cho_solve, lower": lambda p: by_cho_solve(p, True),
    "cho_solve, upper": lambda p: by_cho_solve(p, False),
    "several matrices": several,
}
LEFT = {
    "part of a column": lambda p: jnp.sum(white(p)[:3] ** 2),
    "weighted": lambda p: jnp.sum(Y * white(p) ** 2),
    "along the rows": lambda p: jnp.sum(white(p, TABLE) ** 2, axis=1) @ Y,
    "transposed factor": lambda p: jnp.sum(white(p, trans=1) ** 2),
    "unit diagonal": lambda p: jnp.sum(white(p, unit_diagonal=True) ** 2),
    "other triangle": lambda p: jnp.sum(linalg.solve_triangular(factor(p), Y) ** 2),
    "two vectors": lambda p: Y @ linalg.cho_solve((factor(p), True), TABLE[0]),
    "transposed columns": lambda p: jnp.sum(
        jnp.asarray(TABLE).T * linalg.cho_solve((factor(p), True), TABLE)
    ),
    "part of the diagonal": lambda p: jnp.log(
        factor(p)[jnp.arange(3), jnp.arange(3)]
    ).sum(),
    "below the diagonal": lambda p: jnp.log(
        factor(p)[jnp.arange(4), 0 * jnp.arange(4)]
    ).sum(),
}


@pytest.mark.parametrize("name", JOINED | LEFT)
@pytest.mark.one_in(3)
def test_joining_changes_no_value_or_derivative(name):
    logdensity = (JOINED | LEFT)[name]
    potential = as_model(logdensity, np.zeros(3)).potential
    used = {node.op for node in potential.graph.nodes}
    assert ("cholesky" in used) == (name in LEFT)
    assert bool(used & {"pd_form", "pd_logdet"}) == (name in JOINED)

    def derivatives(f):
        hessian = jax.hessian(f) if name == "scipy" else jax.jacfwd(f)
        return jax.jit(lambda p: (jax.value_and_grad(f)(p), hessian(p)))

    found, expected = derivatives(lambda p: -potential(p)), derivatives(logdensity)
    for p in np.random.default_rng(1).normal(size=(3, 3)):
        for a, b in zip(*map(jax.tree.leaves, (found(p), expected(p))), strict=True):
            np.testing.assert_allclose(a, b, rtol=1e-9, atol=1e-12)


def test_only_the_triangle_that_is_factorised_counts():
    potential, p = as_model(one_triangle, np.zeros(3)).potential, np.ones(3)
    np.testing.assert_allclose(-potential(p), one_triangle(p))
    assert jax.grad(potential)(p)[2] == 0


def test_a_matrix_that_is_not_positive_definite_gives_nan():
    def logdensity(p):
        return multivariate_normal.logpdf(Y, 0 * Y, kernel(p) - 5 * jnp.eye(4))

    assert np.isnan(as_model(logdensity, np.zeros(3)).potential(np.zeros(3)))
