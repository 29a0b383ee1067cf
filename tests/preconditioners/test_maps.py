"""Each preconditioner is the map that it says, and its fit finds known answers."""

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest

from pdmpjax.preconditioners import Frame, Hierarchical, LowRank

SIZE, COUNT = 40, 600
NOISE = np.linspace(0.5, 3, SIZE - 2)
LABELS = ["log_tau", "mu", *(f"theta[{i}]" for i in range(SIZE - 2))]


def hierarchy(x):
    """Centred normal effects, each with an observation of one."""
    log_tau, mu, theta = x[0], x[1], x[2:]
    effects = jnp.sum((theta - mu) ** 2) / jnp.exp(2 * log_tau) / 2
    data = jnp.sum(((theta - 1) / NOISE) ** 2) / 2
    return (log_tau**2 + mu**2) / 2 + effects + len(theta) * log_tau + data


def hierarchy_draws(rng, log_tau):
    """The effects are exact given the hubs, whose own law does not matter to a fit."""
    mu, prior = 1 + rng.normal(size=log_tau.shape) / 4, np.exp(-2 * log_tau)
    precision = prior + NOISE**-2
    mean = (prior * mu + NOISE**-2) / precision
    x = np.hstack([log_tau, mu, mean + rng.normal(size=mean.shape) / precision**0.5])
    return x, np.asarray(jax.vmap(jax.grad(hierarchy))(x))


def unfitted(kind):
    diagonal = Frame(np.zeros(SIZE), np.ones(SIZE))
    dense = Frame(np.zeros(SIZE), np.eye(SIZE))
    return {
        "diagonal": diagonal,
        "dense": dense,
        "low-rank": LowRank.around(diagonal),
        "hubs over dense": Hierarchical.around(dense),
        "hubs over low-rank": Hierarchical.around(LowRank.around(diagonal)),
    }[kind]


def fitted(kind):
    rng = np.random.default_rng(0)
    return unfitted(kind).fit(*hierarchy_draws(rng, rng.normal(-1, 0.6, (COUNT, 1))))


KINDS = "diagonal", "dense", "low-rank", "hubs over dense", "hubs over low-rank"


@pytest.mark.parametrize("kind", KINDS)
def test_inverse_determinant_and_gradient_agree_with_autodiff(kind):
    frame = fitted(kind)
    chex.assert_trees_all_equal_shapes_and_dtypes(frame, unfitted(kind))
    y = np.random.default_rng(1).normal(size=(2, SIZE))
    np.testing.assert_allclose(frame.inverse(frame.forward(y)), y, atol=1e-9)

    @jax.jit
    def both_ways(frame, y):
        log_det = jnp.linalg.slogdet(jax.jacfwd(frame.forward)(y))[1]
        slope = jax.grad(lambda y: hierarchy(frame.forward(y)) - frame.log_det(y))(y)
        x, varying, pull_back = frame.linearize(y)
        ours = x, frame.log_det(y), pull_back(jax.grad(hierarchy)(x))
        return ours, (frame.forward(y), log_det, slope), log_det - varying

    found = [both_ways(frame, point) for point in y]
    for ours, autodiff, _ in found:
        chex.assert_trees_all_close(ours, autodiff, atol=1e-8)
    assert found[0][2] == pytest.approx(found[1][2])


def test_hubs_are_found_and_stay_right_far_down_the_neck():
    frame = fitted("hubs over dense")
    assert "follow log_tau, and their locations also follow mu." in frame.describe(
        LABELS
    )
    x, _ = hierarchy_draws(np.random.default_rng(1), np.full((COUNT, 1), -5.0))
    z = frame.hubs.inverse(x)[:, 2:]
    near = hierarchy_draws(np.random.default_rng(1), np.full((COUNT, 1), -1.0))[0]
    np.testing.assert_allclose(z.std(0), frame.hubs.inverse(near)[:, 2:].std(0), 0.05)


def gaussian_draws(size):
    """Scales that span a factor of a hundred, one wide direction and one narrow one."""
    rng = np.random.default_rng(0)
    axes = np.linalg.qr(rng.normal(size=(size, 2))).Q
    root = np.logspace(-1, 1, size)[:, None] * (
        np.eye(size) + axes * [29, -0.9] @ axes.T
    )
    y = rng.normal(size=(400, size))
    return y @ root.T, y @ np.linalg.inv(root), root


def test_low_rank_whitens_a_gaussian_from_fewer_draws_than_dimensions():
    x, gradients, root = gaussian_draws(1000)
    frame = LowRank.around(Frame(np.zeros(1000), np.ones(1000))).fit(x, gradients)
    left = np.linalg.svd(frame.shrink(root.T), compute_uv=False)
    assert np.linalg.cond(root / np.linalg.norm(root, axis=1)[:, None]) > 200
    assert left.max() / left.min() < 5


def test_a_gaussian_has_no_hubs():
    x, gradients, _ = gaussian_draws(SIZE)
    frame = unfitted("hubs over dense").fit(x, gradients)
    assert "No parameter was found" in frame.describe(LABELS)
