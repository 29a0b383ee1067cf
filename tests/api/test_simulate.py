import jax
import jax.numpy as jnp
import numpy as np
import pytest

import pdmpjax as pdmp
from tests.statistics import BANANA_MEAN, assert_mean, assert_moments, banana, normal


def run(key, shift=0.0, events=6000):
    return pdmp.simulate(
        lambda x: banana(x - shift), jnp.zeros(2), key, num_events=events
    )


def test_jit_and_vmap_give_the_same_paths():
    keys = jax.random.split(jax.random.key(0), 3)
    plain = run(keys[1], events=30)
    jitted = jax.jit(run, static_argnums=2)(keys[1], 0.0, 30)
    batch = jax.vmap(lambda key: run(key, events=30))(keys)
    np.testing.assert_allclose(jitted.positions, plain.positions, atol=1e-8)
    np.testing.assert_allclose(batch.positions[1], plain.positions, atol=1e-8)
    assert batch.stats.iterations[1] == plain.stats.iterations
    assert batch.times.shape == (3, 31)
    assert batch.cov().shape == (3, 2, 2)


def test_vmap_over_keys_and_data():
    shifts = jnp.linspace(-1, 1, 64)
    paths = jax.jit(jax.vmap(run))(jnp.arange(64), shifts)
    assert_mean(
        paths.discretize(500)[:, 20:] - shifts[:, None, None], BANANA_MEAN, within=0.1
    )


@pytest.mark.parametrize("shape", [(5000, 3), (4, 40, 3)])
def test_large_sums_matrix_products_and_scatters_compile_under_jit(shape):
    x = np.random.default_rng(0).normal(size=shape)
    groups = np.arange(shape[-2]) % 3

    def target(b):
        return normal(b) + normal(jnp.tanh(x @ jnp.outer(b, b)[0] + b[groups]) / 50)

    path = jax.jit(lambda key: pdmp.simulate(target, jnp.ones(3), key, num_events=50))(
        0
    )
    assert path.stats.events == 50


def test_one_failed_path_does_not_stall_the_others():
    def signed(sign):
        return pdmp.simulate(lambda x: sign * normal(x), jnp.ones(2), 0, num_events=500)

    stats = jax.vmap(signed)(jnp.array([1.0, -1.0, jnp.nan])).stats
    expected = [pdmp.Status.OK, pdmp.Status.DIVERGED, pdmp.Status.NOT_FINITE]
    assert stats.status.tolist() == expected
    assert stats.events[0] == 500
    with pytest.raises(pdmp.SamplingError, match="potential"):
        signed(-1.0)


def test_a_jump_or_a_wall_sets_the_status_under_jit():
    def stepped(height):
        target = lambda x: normal(x) + jnp.where(x > 0.3, height, 0)  # noqa: E731
        return pdmp.simulate(target, 0.0, key=0).stats.status

    statuses = jax.jit(jax.vmap(stepped))(jnp.array([0, 0.05, -jnp.inf]))
    expected = [pdmp.Status.OK, pdmp.Status.DISCONTINUOUS, pdmp.Status.OUTSIDE_SUPPORT]
    assert statuses.tolist() == expected


def test_a_given_velocity_and_preconditioner():
    path = pdmp.simulate(
        normal, [1, 2], 0, num_events=9, velocity=[3, -0.5], preconditioner=[3, 0.5]
    )
    np.testing.assert_allclose(path.velocities[0], [3, -0.5])
    np.testing.assert_allclose(np.abs(path.velocities), np.tile([3, 0.5], (10, 1)))


@pytest.mark.parametrize("sampler", [None, pdmp.Boomerang()])
def test_kernel(sampler):
    kernel = pdmp.kernel(lambda p: normal((p["x"] - 1) / 0.8), sampler, duration=1.5)

    def chain(key):
        def step(state, key):
            state, info = kernel.step(key, state)
            return state, (state.position["x"], info.status)

        first = kernel.init({"x": jnp.zeros(2)}, key)
        return jax.lax.scan(step, first, jax.random.split(key, 5000))[1]

    draws, statuses = jax.vmap(chain)(jax.random.split(jax.random.key(0), 4))
    assert not statuses.any()
    assert_moments(draws[:, 10:], 1.0, 0.64)


def test_a_kernel_step_lasts_its_duration_from_wherever_it_is_put():
    kernel = pdmp.kernel(normal, duration=0.25)
    state = kernel.init(0.0, 0)
    state = state._replace(position=-1e3 * state.particle.v[0])
    moved, info = kernel.step(1, state)
    assert info.events == 0
    assert abs(moved.position) == pytest.approx(1e3 - 0.25)


@pytest.mark.parametrize(
    "derivative", [jax.grad, jax.jacfwd, lambda f: jax.grad(jax.jit(f))]
)
def test_derivatives_are_refused(derivative):
    def through_kernel(start):
        kernel = pdmp.kernel(normal)
        return kernel.step(0, kernel.init(0.0, 0)._replace(position=start))[0].position

    for function in (lambda shift: run(0, shift).mean()[0], through_kernel):
        with pytest.raises(TypeError, match=r"pdmp\.expectation"):
            derivative(function)(1.0)


def test_a_table_lookup_runs_under_jit():
    edges, widths = jnp.array([-1.0, 1.0]), jnp.array([1.0, 1.0, 1.0])

    def logdensity(x):
        return -((x / widths[jnp.searchsorted(edges, x)]) ** 2) / 2

    kernel = pdmp.kernel(logdensity, engine="adjusted")
    state, stats = jax.jit(kernel.step)(jax.random.key(1), kernel.init(0.3, 0))
    assert stats.status == 0
    assert state.position != 0.3


def test_nested_vmaps_hold_one_plain_loop_and_give_the_same_paths():
    def end(scale, key):
        sampler = pdmp.BouncyParticle(scale)
        path = pdmp.simulate(lambda x: -x @ x * scale, jnp.ones(3), key, sampler, 20)
        return path.flat_positions[-1]

    scales, keys = jnp.arange(1.0, 6), jnp.arange(7)
    grid = jax.jit(jax.vmap(jax.vmap(end, (None, 0)), (0, None))).lower(scales, keys)
    # Rows of the skeleton, with no axis for the batch.
    assert "tensor<22x3xf64>" in grid.as_text()
    assert "x22x3xf64>" not in grid.as_text()
    np.testing.assert_allclose(grid.compile()(scales, keys)[3, 5], end(4.0, 5))
