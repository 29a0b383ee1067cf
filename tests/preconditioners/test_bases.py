"""The layers that are fitted to Hessians, against cases with known answers."""

import chex
import jax
import numpy as np
import pytest
from scipy import sparse

from pdmpjax.preconditioners.curvature import sparse_hessian
from pdmpjax.preconditioners.dense_basis import joint_axes
from pdmpjax.preconditioners.sparse_basis import sparse_basis
from pdmpjax.preconditioners.stiffness import fitted_stiffness


def series(size):
    """The precision of a persistent autoregression."""
    return sparse.diags_array(
        [-0.99, 1.9901, -0.99], offsets=[-1, 0, 1], shape=(size,) * 2
    )


def shuffled_lattice(side=20):
    path = sparse.diags_array([-1, 2.005, -1], offsets=[-1, 0, 1], shape=(side, side))
    order = np.random.default_rng(0).permutation(side**2)
    return sparse.kronsum(path, path).tocsr()[order][:, order]


@pytest.mark.parametrize("precision", [series(300), series(20_000), shuffled_lattice()])
def test_a_sparse_hessian_is_recovered_from_a_few_hundred_gradients(precision):
    scales, calls = precision.diagonal() ** -0.5, []

    def gradient_at(points):
        calls.append(len(points))
        return points @ precision

    found = sparse_hessian(gradient_at, 0 * scales, scales)
    wrong = np.abs((found - precision * scales[0] ** 2).data) > 1e-6
    assert wrong.sum() <= 0.02 * precision.nnz
    assert sum(calls) < 800


def test_independent_coordinates_have_no_field():
    assert sparse_hessian(lambda points: points, np.zeros(500), np.ones(500)) is None


@pytest.mark.parametrize("precision", [series(300), shuffled_lattice()])
def test_a_sparse_factor_removes_most_of_the_correlation(precision):
    precision, rng = precision.toarray(), np.random.default_rng(0)
    x = rng.multivariate_normal(0 * precision[0], np.linalg.inv(precision), 200)
    basis = sparse_basis(lambda points: points @ precision, x, x @ precision)
    left = basis.pull(basis.pull(precision).T)
    left /= np.sqrt(np.outer(left.diagonal(), left.diagonal()))
    assert np.linalg.cond(left) < np.linalg.cond(precision) / 10

    def maps(basis, w):
        return basis.forward(w), basis.pull(w), basis.inverse(basis.forward(w))

    on_host = maps(basis, x[0])
    chex.assert_trees_all_close(jax.jit(maps)(basis, x[0]), on_host, atol=1e-9)
    np.testing.assert_allclose(on_host[2], x[0], atol=1e-9)
    jacobian = jax.jacfwd(jax.tree.map(jax.numpy.asarray, basis).forward)(x[0])
    np.testing.assert_allclose(on_host[1], x[0] @ jacobian, atol=1e-9)
    assert np.linalg.slogdet(jacobian)[1] == pytest.approx(basis.log_det(), abs=1e-8)


def test_matrices_with_common_axes_all_become_diagonal():
    rng = np.random.default_rng(0)
    mixing = rng.normal(size=(8, 8))
    matrices = mixing * np.exp(rng.normal(size=(6, 1, 8))) @ mixing.T
    axes = joint_axes(matrices)
    turned = axes @ matrices @ axes.T
    scales = np.einsum("nii->ni", turned) ** -0.5
    assert np.abs(turned * scales[:, None] * scales[..., None] - np.eye(8)).max() < 0.1


def test_the_parameter_that_stiffens_the_others_is_found():
    """Each of 1,000 coordinates has a curvature of 1 + 0.03 x[0]."""
    y = np.random.default_rng(0).normal(size=(600, 1001))
    curvature = np.where(np.arange(1001) == 0, 1, 1 + 0.03 * y[:, :1])
    y /= np.sqrt(curvature)
    slope = fitted_stiffness(y, y, y * curvature, np.arange(9)).gradient(0 * y[0])
    assert slope[0] == pytest.approx(30, rel=0.1)
    assert not slope[1:].any()
