"""Many exact draws take one transition each, and must keep their law."""

from collections import OrderedDict

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import pdmpjax as pdmp
from pdmpjax.arguments import as_position
from pdmpjax.engines.adjusted import correction
from pdmpjax.engines.adjusted.engine import tuning_for
from pdmpjax.engines.plan import Cause, Plan, Reason
from pdmpjax.planning.warm_start import WarmStart
from pdmpjax.preconditioners import Hierarchical
from tests.preconditioners.test_curves import CASES, Skewed, fitted
from tests.statistics import Z, normal

COUNT = 20_000


def funnel(x):
    return normal(x[0] / 2) + normal(x[1:] / jnp.exp(x[0])) - 2 * x[0]


def funnel_draws(rng):
    v = 2 * rng.normal(size=(COUNT, 1))
    return np.hstack([v, np.exp(v) * rng.normal(size=(COUNT, 2))])


def funnel_normals(x):
    return np.hstack([x[:, :1] / 2, x[:, 1:] / np.exp(x[:, :1])])


def largest_z(target, start, standardised, **options):
    """How far one transition moves the first two moments, in standard errors."""
    options = options or {"step_size": 0.8, "duration": 3.2}
    kernel = pdmp.kernel(target, engine="adjusted", **options)

    def transition(x, key):
        first, second = jax.random.split(key)
        state, stats = kernel.step(second, kernel.init(x, first))
        return state.position, stats

    keys = jax.random.split(jax.random.key(0), len(start))
    end, stats = jax.jit(jax.vmap(transition))(start, keys)
    assert np.mean(np.any(end != start, axis=1)) > 0.3
    before, after = standardised(start), standardised(np.asarray(end))
    changes = np.hstack([np.tanh(after) ** p - np.tanh(before) ** p for p in (1, 2)])
    return np.max(np.abs(changes.mean(0)) / changes.std(0)) * len(start) ** 0.5, stats


def on_the_funnel():
    return largest_z(funnel, funnel_draws(np.random.default_rng(0)), funnel_normals)


def test_a_funnel_keeps_its_law_through_retries():
    z, stats = on_the_funnel()
    assert z < Z
    retried = np.asarray(stats.iterations) > 1
    assert np.mean(retried & (np.asarray(stats.events) == 1)) > 0.05


def test_walls_keep_the_law():
    target = pdmp.Target(normal, lower=0.0, inequalities=([[1.0, -1.0, 0.0]], [0.0]))
    start = np.abs(np.random.default_rng(0).normal(size=(COUNT, 3)))
    start[:, :2].sort(axis=1)
    assert largest_z(target, start, lambda x: x)[0] < Z


SABOTAGE = {
    "no correction": lambda state, head: jnp.where(
        head.log_acceptance_margin > -1, 1.0, -jnp.inf
    ),
    "unchecked retries": lambda state, head: jnp.where(
        state.checking, -jnp.inf, head.log_acceptance_margin
    ),
}


@pytest.mark.parametrize("fault", SABOTAGE)
@pytest.mark.one_in(2)
def test_the_test_notices_a_broken_acceptance_rule(fault, monkeypatch):
    decide = correction.after_segment

    def broken(state, head, curable):
        head = head._replace(log_acceptance_margin=SABOTAGE[fault](state, head))
        return decide(state, head, curable | state.checking)

    monkeypatch.setattr(correction, "after_segment", broken)
    assert on_the_funnel()[0] > Z


def in_learnt_coordinates(case, monkeypatch):
    start = case.draws(np.random.default_rng(2), COUNT // 4)
    plan = Plan("adjusted", Reason(Cause.ASKED, ""), "dense", has_hubs=True)
    tuning = tuning_for(fitted(case), np.float64(0.5), np.float64(3))
    warm = WarmStart(plan, tuning, as_position(start[0])[1], start[0])
    monkeypatch.setattr("pdmpjax.api.kernel.as_warm_start", lambda given: given)
    target = pdmp.Target(potential=lambda x: case.potential(x))
    return largest_z(target, start, case.normals, warm_start=warm)[0]


@CASES
def test_learnt_coordinates_keep_the_law(case, monkeypatch):
    assert in_learnt_coordinates(case, monkeypatch) < Z


def test_the_test_notices_a_broken_determinant(monkeypatch):
    linearize = Hierarchical.linearize

    def broken(frame, y):
        x, log_det, pull_back = linearize(frame, y)
        return x, 0 * log_det, pull_back

    fitted(Skewed)
    monkeypatch.setattr(Hierarchical, "linearize", broken)
    monkeypatch.setattr("pdmpjax.program.compiling.cache._kept", OrderedDict())
    assert in_learnt_coordinates(Skewed, monkeypatch) > Z
