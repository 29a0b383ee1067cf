"""A field's map, which is fitted to probes, on a series with a scale near zero."""

import functools

import jax
import jax.numpy as jnp
import numpy as np

from pdmpjax.preconditioners import Frame, Hierarchical, LowRank

MONTHS = 48
SERIES = np.sin(np.arange(MONTHS) * np.pi / 2) + np.linspace(0, 1, MONTHS)


def given_scales(log_scales, field):
    level, seasons = field.reshape(2, -1)
    years = jnp.convolve(seasons, jnp.ones(4), "valid")
    parts = years, jnp.diff(level), SERIES - level - seasons
    squares = jnp.stack([jnp.sum(part**2) for part in parts])
    scales = jnp.cumsum(jnp.exp(log_scales))
    sizes = np.array([len(part) for part in parts])
    return jnp.sum(squares / scales**2 / 2 + sizes * jnp.log(scales))


@jax.jit
@jax.vmap
@jax.grad
def _gradient(x):
    return given_scales(x[:3], x[3:])


def gradient_at(points):
    return np.asarray(_gradient(points))


def draws(seed, count=300):
    """The field has its exact law given the scales, of which the first goes deep."""
    rng = np.random.default_rng(seed)
    log_scales = np.array([-4.0, -3, -2]) + 0.4 * rng.normal(size=(count, 3))
    # The log of a scale whose density is flat at zero has this tail.
    log_scales[:, 0] -= rng.exponential(size=count)
    zero = np.zeros(2 * MONTHS)
    precision = jax.vmap(jax.hessian(given_scales, 1), (0, None))(log_scales, zero)
    slope = jax.vmap(jax.grad(given_scales, 1), (0, None))(log_scales, zero)
    noise = np.linalg.cholesky(precision) @ rng.normal(size=(count, 2 * MONTHS, 1))
    field = np.linalg.solve(precision, noise - slope[..., None])[..., 0]
    return np.hstack([log_scales, field])


def refitted(frame, seed, probed=gradient_at):
    x = draws(seed)
    return frame.fit(x, gradient_at(x), probed)


@functools.cache
def fitted(seed):
    x = draws(seed)
    diagonal = LowRank.around(Frame(x.mean(axis=0), x.std(axis=0)))
    return refitted(Hierarchical.around(diagonal, "dense"), seed)


def worst_misfit(frame):
    x = draws(100)
    return np.var(frame.pull_at(x, gradient_at(x)) - frame.inverse(x), axis=0)[3:].max()


def test_the_typical_fit_leaves_no_direction_in_the_neck():
    assert np.median([worst_misfit(fitted(seed)) for seed in range(7)]) < 1


def test_a_map_is_kept_when_new_probes_fit_the_draws_worse():
    def misleading(points):
        return gradient_at(np.hstack([points[:, :3] / 2 - 2, points[:, 3:]]))

    good = fitted(0)
    assert refitted(good, 1, misleading).hubs is good.hubs


def test_a_map_that_fits_the_draws_worse_is_replaced():
    good = fitted(0)
    slopes = good.hubs.coefficients.root_slopes / 2
    halved = good.hubs.coefficients._replace(root_slopes=slopes)
    bad = good._replace(hubs=good.hubs._replace(coefficients=halved))
    assert worst_misfit(refitted(bad, 1)) < worst_misfit(bad) / 10
