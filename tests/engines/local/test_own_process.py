import jax
import jax.numpy as jnp
import numpy as np
import pytest

import pdmpjax as pdmp
from tests.engines.local import graphs

SIZE = 60
RING = (np.arange(SIZE)[:, None] + [0, -1, 1]) % SIZE
LAGS = np.linalg.inv(np.eye(SIZE) - 0.3 * np.eye(SIZE)[RING[:, 1:]].sum(axis=1))


def signs(key, x):
    return jax.random.rademacher(key, x.shape, x.dtype)


def ring_rate(x, v):
    return v[0] * (x[0] - 0.3 * (x[1] + x[2]))


def flip(key, x, v):
    return x, -v


def assert_ring(draws):
    graphs.assert_means(draws**2, LAGS[0, 0])
    graphs.assert_means(draws * np.roll(draws, 1, axis=-1), LAGS[0, 1])


@pytest.mark.parametrize("loose", [False, [False, True, True]])
def test_zigzag_on_a_ring(loose):
    clocks = pdmp.LocalClocks(ring_rate, flip, RING, writes=[0], loose=loose)
    path = pdmp.simulate(
        pdmp.LocalProcess([clocks], signs), np.zeros(SIZE), 0, num_events=80_000
    )
    assert path.stats.certified
    assert path.stats.violations == 0
    # A linear rate whose reads are firm is simulated exactly.
    assert (path.stats.efficiency > 0.999) == (loose is False)
    assert_ring(np.asarray(path.discretize(1500))[None])


@pytest.mark.parametrize("loose", [False, [False, True, True]])
@pytest.mark.slow
def test_jumps_that_move_positions_and_change_speeds(loose):
    def gibbs(key, x, v, rate):
        position, speed = jax.random.normal(key, (2,), x.dtype)
        return x.at[0].set(0.3 * (x[1] + x[2]) + position), v.at[0].set(3 * speed)

    clocks = [
        pdmp.LocalClocks(ring_rate, flip, RING, [0], loose=loose),
        pdmp.LocalClocks(lambda x, v, rate: rate, gibbs, RING, [0], np.full(SIZE, 0.5)),
    ]
    path = pdmp.simulate(
        pdmp.LocalProcess(clocks, signs), np.zeros(SIZE), 0, num_events=100_000
    )
    assert path.stats.violations == 0
    assert_ring(np.asarray(path.discretize(1000))[None])


@pytest.mark.slow
def test_ellipses():
    def refresh(key, x, v):
        return x, jax.random.normal(key, v.shape, v.dtype)

    clocks = [
        pdmp.LocalClocks(lambda x, v: -0.3 * v[0] * (x[1] + x[2]), flip, RING, [0]),
        pdmp.LocalClocks(lambda x, v: 0.5, refresh, RING[:, :1]),
    ]
    process = pdmp.LocalProcess(clocks, signs, pdmp.EllipticalFlow())
    path = pdmp.simulate(process, np.zeros(SIZE), 0, num_events=400_000)
    assert_ring(np.asarray(path.discretize(3000))[None, 10:])


def test_a_broken_promise_is_a_violation():
    clocks = pdmp.LocalClocks(
        ring_rate, lambda key, x, v: (x, -1.5 * v), RING, [0], loose=[False, True, True]
    )
    kernel = pdmp.kernel(pdmp.LocalProcess([clocks], signs, keeps_speed=True))
    with pytest.warns(pdmp.SamplingWarning, match="violations"):
        kernel.step(1, kernel.init(jnp.zeros(SIZE), 0))


@pytest.mark.parametrize(
    ("clocks", "message"),
    [
        (lambda: pdmp.LocalClocks(ring_rate, flip, RING, [3]), "columns of reads"),
        (lambda: pdmp.LocalClocks(ring_rate, flip, RING, data=np.ones(3)), "3 rows"),
        (lambda: pdmp.LocalClocks(ring_rate, flip, RING, loose=[1, 0]), "broadcast"),
        (lambda: pdmp.LocalClocks(ring_rate, flip, RING + 1), "out of range"),
        (lambda: pdmp.LocalClocks(lambda x, v: v, flip, RING), "scalar"),
        (lambda: pdmp.LocalClocks(ring_rate, lambda k, x, v: v, RING), "the pair"),
        (lambda: pdmp.Clock(ring_rate, flip), "LocalClocks"),
    ],
)
def test_bad_declarations(clocks, message):
    with pytest.raises((ValueError, TypeError), match=message):
        pdmp.simulate(pdmp.LocalProcess([clocks()], signs), np.zeros(SIZE), 0)


def test_a_flow_that_may_couple_coordinates_is_refused():
    flow = pdmp.Flow.of(lambda x, v, t: (x + t * v[::-1], v))
    with pytest.raises(TypeError, match="moves by itself"):
        pdmp.LocalProcess([pdmp.LocalClocks(ring_rate, flip, RING)], signs, flow)
