import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

import pdmpjax as pdmp
from pdmpjax.errors import UnsupportedOperationError
from pdmpjax.targets import as_model

Y = jnp.asarray(np.random.default_rng(0).normal(size=9))
WEIGHTS = np.cos(np.arange(9))


def volatility(p, reverse=False, memory=jax.nn.sigmoid):
    def step(scale, y):
        variance = jnp.exp(p[0]) + (y - p[1]) ** 2 + memory(p[2]) * scale**2
        return jnp.sqrt(variance), y / scale

    last, z = lax.scan(step, p[3], Y, reverse=reverse)
    return last + z @ WEIGHTS


def log_volatility(p):
    def step(scale, y):
        return jnp.exp(p[0] * y + p[1] * jnp.log(scale)), scale

    return lax.scan(step, 2.0, Y)[1] @ WEIGHTS


def moving_average(p):
    def step(carry, y):
        before, error, total = carry
        error = y - p[0] - p[1] * before - p[2] * error
        return (y, error, total - error**2 * jnp.exp(p[3]) + p[3]), None

    return sum(lax.scan(step, (p[0], 0.0, p[1]), Y)[0])


def lags(p, reverse=False):
    def step(carry, y):
        return (y * p[2], carry[0]), y - p[0] * carry[0] - p[1] * carry[1]

    last, errors = lax.scan(step, (p[3], 1.0), Y, reverse=reverse)
    return errors @ WEIGHTS + last[0] * last[1]


def counted(p):
    def step(i, carry):
        level = p[0] * carry[0] + jnp.sin(p[i % 4] * Y[i])
        return level, carry[1] + level**2 * i

    return lax.fori_loop(2, 8, step, (0.0, 0.0))[1]


def counted_backwards(p):
    def step(count, y):
        return count + 2, jnp.tanh(p[0] * count) * y

    count, terms = lax.scan(step, 1, Y, reverse=True)
    return terms @ WEIGHTS + count * p[1]


def unread_state(p):
    def step(carry, y):
        return (jnp.sin(p * y), carry[1]), None

    last, kept = lax.scan(step, (p, p[0]), Y)[0]
    return jnp.sum(last) * kept


def total_that_is_read(p):
    def step(total, y):
        return total + jnp.exp(p[0] * y), total

    return lax.scan(step, p[1], Y)[1] @ WEIGHTS


def alternating(p):
    return lax.scan(lambda total, y: (jnp.exp(p[0] * y) - total, None), p[1], Y)[0]


def with_a_branch(p):
    def step(level, y):
        push = lax.cond(y > 0, lambda: jnp.sqrt(y * p[0] ** 2), lambda: p[1] * y)
        return level * p[2] + push, None

    return lax.scan(step, 0.0, Y)[0]


# Each with the operations that stay in its loop.
LOOPS = {
    "variance": (volatility, {"add", "mul"}),
    "variance, backwards": (lambda p: volatility(p, reverse=True), {"add", "mul"}),
    "variance of any sign": (
        lambda p: volatility(p, memory=lambda x: x),
        {"add", "mul", "square", "sqrt"},
    ),
    "log scale": (log_volatility, {"add", "mul"}),
    "moving average": (moving_average, {"sub", "mul"}),
    "lags": (lags, set()),
    "lags, backwards": (lambda p: lags(p, reverse=True), set()),
    "fori_loop": (counted, {"add", "mul"}),
    "counter, backwards": (counted_backwards, set()),
    "map": (lambda p: lax.map(lambda y: jnp.sin(y * p).sum(), Y) @ WEIGHTS, set()),
    "unread state": (unread_state, set()),
    "total that is read": (total_that_is_read, {"add"}),
    "alternating": (alternating, {"sub"}),
    "branch": (with_a_branch, None),
}


@pytest.mark.parametrize("name", LOOPS)
def test_trimming_changes_no_value(name):
    logdensity, staying = LOOPS[name]
    model = as_model(logdensity, np.zeros(4))
    bodies = [body for node in model.potential.graph.nodes for body in node.graphs]
    inside = {node.op for body in bodies for node in body.nodes} - {"input", "literal"}
    assert "cond" in inside if staying is None else inside == staying
    points = np.random.default_rng(1).normal(size=(20, 4))
    found, expected = (
        jax.jit(lambda xs, f=f: lax.map(jax.value_and_grad(f), xs))(points)
        for f in (lambda p: -model.potential(p), logdensity)
    )
    defined = np.isfinite(expected[0])
    assert defined.sum() >= 5
    np.testing.assert_allclose(found[0], expected[0], rtol=1e-9)
    np.testing.assert_allclose(found[1][defined], expected[1][defined], 1e-9, 1e-9)


def test_a_loop_too_large_to_hold_is_left():
    def logdensity(p):
        row = lambda y: jnp.sum(jnp.sin(p * y + jnp.arange(10_000)))  # noqa: E731
        return jnp.sum(lax.map(row, jnp.arange(10_000.0)))

    assert any(n.op == "scan" for n in as_model(logdensity, 0.0).potential.graph.nodes)


def test_a_moved_operation_keeps_its_line():
    def term(y, p):
        return p**2 * (y * p).astype(int)

    def logdensity(p):
        return -jnp.sum(lax.map(lambda y: term(y, p), Y))

    with pytest.raises(UnsupportedOperationError, match=r"\(.*term\)"):
        pdmp.simulate(
            logdensity, 0.5, key=0, num_events=5, bound=pdmp.bounds.Certified()
        )
