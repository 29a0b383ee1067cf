"""Warps, partners and straightened fields: their maps, their fits and their law."""

import functools

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

from pdmpjax.preconditioners import Frame, Hierarchical, LowRank
from pdmpjax.preconditioners.fields import curvature_hubs, spread_of_scales
from pdmpjax.preconditioners.warp import Warp

MONTHS = 24


class Skewed:
    """The logs of exponential variables, which have one long tail and one wall."""

    def potential(x):
        return jnp.sum(jnp.exp(x) - x)

    def draws(rng, count):
        return np.log(rng.exponential(size=(count, 3)))

    def normals(x):
        return stats.norm.ppf(stats.expon.cdf(np.exp(x)))


class Shrunk:
    """Six coefficients, each with a log scale of its own."""

    def potential(x):
        log_scales, effects = x.reshape(2, 6)
        z = effects / jnp.exp(log_scales)
        return jnp.sum(log_scales**2 / 2 + z**2 / 2 + log_scales)

    def draws(rng, count):
        log_scales, z = rng.normal(size=(2, count, 6))
        return np.hstack([log_scales, z * np.exp(log_scales)])

    def normals(x):
        return np.hstack([x[:, :6], x[:, 6:] / np.exp(x[:, :6])])


class Components:
    """Two walks with a log scale each. The first is seen through a curve."""

    def innovations(x):
        walks = jnp.stack([jnp.sinh(x[2 : 2 + MONTHS]), x[2 + MONTHS :]])
        return jnp.diff(walks, prepend=0) * 10 / jnp.exp(x[:2, None])

    def potential(x):
        bend = jnp.sum(jnp.log(jnp.cosh(x[2 : 2 + MONTHS])))
        of_scales = jnp.sum((x[:2] / 0.3) ** 2 / 2 + MONTHS * x[:2])
        return jnp.sum(Components.innovations(x) ** 2) / 2 + of_scales - bend

    def draws(rng, count):
        log_scales = 0.3 * rng.normal(size=(count, 2))
        steps = rng.normal(size=(count, 2, MONTHS)) * np.exp(log_scales)[..., None]
        walks = np.cumsum(steps / 10, axis=2)
        return np.hstack([log_scales, np.arcsinh(walks[:, 0]), walks[:, 1]])

    def normals(x):
        steps = jax.vmap(Components.innovations)(x).reshape(len(x), -1)
        return np.hstack([x[:, :2] / 0.3, steps])


CASES = pytest.mark.parametrize("case", [Skewed, Shrunk, Components])


@functools.cache
def gradient_of(case):
    gradient = jax.jit(jax.vmap(jax.grad(case.potential)))
    return lambda points: np.asarray(gradient(points))


def linear(case):
    x = case.draws(np.random.default_rng(0), 800)
    size = x.shape[1]
    diagonal = LowRank.around(Frame(np.zeros(size), np.ones(size)))
    blank = diagonal if case is Components else Frame(np.zeros(size), np.eye(size))
    return blank.fit(x, gradient_of(case)(x))


def unfitted(case):
    return Hierarchical.around(linear(case), "dense" if case is Components else None)


@functools.cache
def fitted(case):
    x = case.draws(np.random.default_rng(0), 800)
    return unfitted(case).fit(x, gradient_of(case)(x), gradient_of(case))


def divergence(case, frame):
    x = case.draws(np.random.default_rng(1), 2000)
    return np.var(frame.pull_at(x, gradient_of(case)(x)) - frame.inverse(x), 0).sum()


@CASES
def test_inverse_determinant_and_gradient_agree_with_autodiff(case):
    frame = fitted(case)
    chex.assert_trees_all_equal_shapes_and_dtypes(frame, unfitted(case))
    y = 1.5 * np.random.default_rng(1).normal(size=(2, len(frame.spread)))
    np.testing.assert_allclose(frame.inverse(frame.forward(y)), y, atol=1e-8)

    @jax.jit
    def both_ways(frame, y):
        def potential(y):
            return case.potential(frame.forward(y)) - frame.log_det(y)

        log_det = jnp.linalg.slogdet(jax.jacfwd(frame.forward)(y))[1]
        x, varying, pull_back = frame.linearize(y)
        slope = pull_back(jax.grad(case.potential)(x))
        ours = x, frame.inverse(x), frame.log_det(y), slope
        autodiff = frame.forward(y), y, log_det, jax.grad(potential)(y)
        return ours, autodiff, log_det - varying

    found = [both_ways(frame, point) for point in y]
    for ours, autodiff, _ in found:
        chex.assert_trees_all_close(ours, autodiff, atol=1e-7)
    assert found[0][2] == pytest.approx(found[1][2])


@CASES
def test_the_fit_leaves_far_less_than_a_linear_map_does(case):
    assert divergence(case, fitted(case)) < divergence(case, linear(case)) / 5


@pytest.mark.parametrize(
    ("case", "words"),
    [
        (Skewed, "A warp takes the skew out of 3 of the axes"),
        (Shrunk, "One other parameter governs each of"),
        (Components, "The bend that limits put into"),
    ],
)
def test_the_description_names_what_was_learnt(case, words):
    assert words in fitted(case).describe([f"x[{i}]" for i in range(50)])


def test_each_coefficient_gets_its_own_scale_as_a_partner():
    assert fitted(Shrunk).hubs.partners.pairs() == {i + 6: i for i in range(6)}


def test_only_the_bent_walk_is_straightened():
    bent = fitted(Components).straightening.warp.places()
    assert set(range(2 + MONTHS // 2, 2 + MONTHS)) <= set(bent)
    assert set(bent) <= set(range(2, 2 + MONTHS))


def test_curvature_shows_the_scales_of_a_field_and_what_a_map_leaves():
    x, gradient_at = (
        Components.draws(np.random.default_rng(0), 20),
        gradient_of(Components),
    )
    assert sorted(curvature_hubs(gradient_at, x, gradient_at(x), [])) == [0, 1]
    diagonal = Frame(x.mean(axis=0), x.std(axis=0))
    assert spread_of_scales(gradient_at, diagonal) > 3
    assert spread_of_scales(gradient_at, fitted(Components)) < 1.5


def test_any_warp_is_inverted_far_into_its_tails():
    rng = np.random.default_rng(0)
    weights = np.exp(rng.normal(-1, 1.5, (5, 200))) * (rng.random((5, 200)) < 0.7)
    weights[1:3] += 0.1
    warp = Warp(weights, np.int32(200))
    y = rng.normal(size=(50, 200)) * np.logspace(-2, 2, 50)[:, None]
    np.testing.assert_allclose(warp.inverse(warp.linearize(y)[0]), y, 1e-8, 1e-9)
