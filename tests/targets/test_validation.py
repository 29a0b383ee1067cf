import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax, nn
from jax.scipy import special, stats

from pdmpjax.program import REWRITES
from pdmpjax.program.graphs.builder import Replacement
from pdmpjax.program.rewrites import composites
from pdmpjax.program.rewrites.registry import unchanged
from pdmpjax.targets import as_model
from pdmpjax.targets.potential import value_and_gradient
from pdmpjax.targets.validation import Validator
from tests.compilations import compilations
from tests.enclosure.harness import quickly

RANDOM = np.random.default_rng(0)
SPREAD = RANDOM.normal(size=(12, 2))
ROWS = np.sort(RANDOM.normal(1000, 1, 20_000)).astype(np.float32)


def verdict(f, points, dtype=np.float32):
    points = np.asarray(points, dtype)
    model = as_model(f, points[0])
    both = value_and_gradient(model.potential, model.start)
    found = quickly(lambda xs: lax.map(lambda x: both(x), xs), points)
    validator = Validator(model)
    assert validator.is_needed
    return validator.disagreement(*(np.asarray(a, float) for a in (points, *found)))


def logistic(x):
    return -jnp.sum(jnp.log1p(jnp.exp(x)) + x**2)


BROKEN = {
    "log density": lambda x: composites.softplus(x) * 1.01,
    "derivative with respect to x": lambda x: composites.surrogate(
        composites.softplus(x), 1.02 * composites.softplus(x)
    ),
    "gives nan": lambda x: composites.softplus(x) + 0 * jnp.sqrt(x),
}


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("said", BROKEN)
def test_a_wrong_rewrite_is_caught(said, dtype, monkeypatch):
    def wrong(node):
        return Replacement(BROKEN[said], *node.inputs[0].inputs)

    monkeypatch.setitem(REWRITES.by_op, "log1p", [wrong])
    assert said in verdict(logistic, SPREAD, dtype)


def test_a_lost_wall_is_caught(monkeypatch):
    monkeypatch.setitem(REWRITES.by_op, "select_n", [lambda n: unchanged(n.inputs[2])])
    said = verdict(lambda x: jnp.where(x[0] > 0, -jnp.exp(x[0]), -jnp.inf), SPREAD)
    assert "as written gives -inf" in said


# Each has results that differ from JAX's, for a reason that is no fault.
HARMLESS = {
    "ties at the start": (
        lambda x: jnp.max(x) + jnp.maximum(x[0], 0) - jnp.sqrt(x[1] ** 2),
        np.zeros((1, 2)),
    ),
    "cancellation as written": (
        lambda x: 1e4 * jnp.sum(jnp.log(1 - nn.sigmoid(x))),
        13 + SPREAD,
    ),
    "overflow and underflow as written": (
        lambda x: jnp.log(1 + jnp.exp(x[0])) + jnp.log(special.ndtr(x[1])),
        100 * SPREAD,
    ),
    "a derivative that underflows as written": (
        lambda x: jnp.sum(jnp.exp(x) / (1 + jnp.exp(x))),
        50 + SPREAD,
    ),
    "a long sum far from zero": (
        lambda x: jnp.sum(stats.norm.logpdf(ROWS, x[0], jnp.exp(x[1]))),
        np.array([1000, 0]) + SPREAD / 150,
    ),
    "a library's approximation": (
        lambda x: jnp.sum(
            special.betaln(jnp.exp(x[0]), np.arange(1.0, 30)) + 10.6 * x[0]
        ),
        1.5 + SPREAD / 30,
    ),
    "a probability in the tail": (
        lambda x: jnp.sum(jnp.log(1 - special.ndtr(x))),
        4.5 + SPREAD / 2,
    ),
}


@pytest.mark.parametrize("name", HARMLESS)
def test_rounding_raises_no_alarm(name):
    assert verdict(*HARMLESS[name]) is None


def test_as_written_has_no_rewrite_fold_or_trimmed_loop():
    def f(x):
        steps = lax.scan(lambda c, y: (c + 1, jnp.log(jnp.exp(x / y))), 0, ROWS[:5])
        return jnp.sum(steps[1]) - jnp.sum((ROWS - x) ** 2)

    model = as_model(f, 1000.0)
    written = model.as_written
    assert {"scan", "log"}.isdisjoint(model.potential.graph.operations)
    assert {"scan", "log"} <= written.potential.graph.operations
    assert written.cost > len(ROWS) > model.cost
    assert (model.rewrites, written.rewrites) == (REWRITES, None)
    assert written.potential(model.start) == pytest.approx(-f(np.float64(1000)))
    assert not Validator(written).is_needed


def test_new_data_compile_nothing():
    def validator(y):
        return Validator(as_model(lambda x: -jnp.sum(nn.relu(x - y) ** 2), SPREAD[0]))

    validator(np.zeros(2)).compile()
    with compilations() as seen:
        said = validator(np.ones(2)).disagreement([[3, 0]], [4.0], [[4.0, 0.0]])
    assert said is None and not seen
