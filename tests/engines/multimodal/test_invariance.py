"""Many exact draws make a jump, a swap or a scan each, and must keep their law."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.stats import norm

from pdmpjax.engines.adjusted.engine import AdjustedEngine
from pdmpjax.engines.chain import Chain
from pdmpjax.engines.multimodal import jump, ladder
from pdmpjax.engines.multimodal.engine import MultimodalEngine
from pdmpjax.preconditioners import Frame
from pdmpjax.preconditioners.mixture import Mixture
from pdmpjax.targets import as_model
from tests.statistics import Z

COUNT, SHARE = 20_000, 0.25
MEANS, SDS = np.array([[-1.0, 0.0], [1.0, 0.5]]), np.array([[0.3], [0.8]])
# It is wrong on purpose, in place, shape and weight.
MIXTURE = Mixture.of(
    Frame(MEANS + 0.1, np.array([[[0.3, 0], [0.1, 0.2]], [[0.6, 0], [-0.2, 0.9]]])),
    np.log([0.1, 0.9]),
    2,
    may_grow=False,
)


def overlapping(x):
    logs = norm.logpdf(x, MEANS, SDS).sum(axis=1) + np.log([SHARE, 1 - SHARE])
    return jax.nn.logsumexp(logs)


def exact_draws(rng):
    modes = (rng.random(COUNT) > SHARE).astype(int)
    return MEANS[modes] + SDS[modes] * rng.normal(size=(COUNT, 2))


def largest_z(before, after):
    changes = np.hstack([np.tanh(after) ** p - np.tanh(before) ** p for p in (1, 2)])
    return np.max(np.abs(changes.mean(0)) / changes.std(0)) * COUNT**0.5


@pytest.mark.parametrize("broken", [None, "Jacobian", "shares", "chances"])
def test_a_jump_keeps_the_law_unless_its_ratio_is_broken(broken):
    mixture, rng = jax.tree.map(jnp.asarray, MIXTURE), np.random.default_rng(0)
    parts = {
        None: lambda x, k: 0,
        "Jacobian": lambda x, k: mixture.log_dets[k],
        "shares": lambda x, k: mixture.log_shares(x)[k],
        "chances": lambda x, k: -jnp.log(mixture.weights[k]) / 2,
    }

    def jumped(x, uniforms):
        mode = jump.drawn_mode(mixture, x, uniforms[0])
        end, new, log_ratio = jump.proposed_jump(mixture, x, mode, uniforms[1:3])
        log_ratio -= parts[broken](end, new) - parts[broken](x, mode)
        log_ratio += overlapping(end) - overlapping(x)
        return jnp.where(jnp.log(uniforms[3]) < log_ratio, end, x)

    x = np.concatenate([exact_draws(rng) for _ in range(10)])
    end = np.asarray(jax.jit(jax.vmap(jumped))(x, rng.random((len(x), 4))))
    assert (largest_z(x, end) * 10**0.5 > Z) == bool(broken)


@pytest.mark.parametrize("power", [1.0, 0.5, -1.0])
def test_a_swap_keeps_the_law_unless_its_ratio_is_broken(power):
    rng = np.random.default_rng(0)
    rungs = ladder.Ladder.around(MIXTURE, False, np.inf)
    number, precisions = int(rungs.number), rungs.betas + (1 - rungs.betas) / 100

    def swapped(x, parity, uniforms):
        chances = ladder.swap_chances(rungs, power * (1 - 1 / 100) * x**2 / 2)
        return x[ladder.swapped_order(chances, parity, uniforms)]

    y = rng.normal(size=(COUNT, ladder.ROOM))
    others = rng.integers(0, 2, COUNT), rng.random(y.shape)
    end = jax.jit(jax.vmap(swapped))(y / precisions**0.5, *others) * precisions**0.5
    np.testing.assert_allclose(end[:, number:], y[:, number:])
    assert (largest_z(y[:, :number], np.asarray(end)[:, :number]) > Z) == (power != 1)


def z_of_a_whole_transition():
    plain = AdjustedEngine(as_model(overlapping, np.zeros(2)), "cpu")
    engine = MultimodalEngine(plain, tempers=False)
    tuning = jax.tree.map(jnp.asarray, engine.initial_tuning(MIXTURE))

    def transition(key, x):
        chain = Chain.of(engine, tuning)
        return chain.transition(key, chain.particle(key, x), x).x

    x = exact_draws(np.random.default_rng(0))
    keys = jax.random.split(jax.random.key(0), COUNT)
    return largest_z(x, np.asarray(jax.jit(jax.vmap(transition))(keys, x)))


def test_moves_and_jumps_together_keep_the_law():
    assert z_of_a_whole_transition() < Z


@pytest.mark.slow
def test_the_whole_loop_shows_a_lost_jacobian(monkeypatch):
    right = jump.proposed_jump

    def without_jacobian(mixture, *others):
        return right(mixture._replace(log_dets=0 * mixture.log_dets), *others)

    monkeypatch.setattr(jump, "proposed_jump", without_jacobian)
    assert z_of_a_whole_transition() > Z
