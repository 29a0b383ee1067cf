"""`constraints=` and `derived=`, on densities whose moments are known."""

import dataclasses
import pickle
import subprocess
import sys
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpyro.distributions import constraints

import pdmpjax as pdmp
from pdmpjax.targets import as_model
from tests.statistics import assert_mean

COUNTS = np.array([2.0, 3.0, 5.0])
CONSTRAINTS = {"w": "simplex", "s": "positive"}
INIT = {"w": [0.2, 0.3, 0.5], "s": 1.0}


class Named(NamedTuple):
    w: Any
    s: Any


@jax.tree_util.register_dataclass
@dataclasses.dataclass
class Fields:
    w: Any
    s: Any


def dirichlet_and_gamma(p):
    w, s = (p["w"], p["s"]) if isinstance(p, dict) else (p.w, p.s)
    return jnp.sum((COUNTS - 1) * jnp.log(w)) + 2 * jnp.log(s) - s


def twice(p):
    return {"twice": 2 * (p["s"] if isinstance(p, dict) else p.s)}


@pytest.mark.slow
def test_draws_are_constrained_with_derived_ones_beside_them(tmp_path):
    target = pdmp.Target(dirichlet_and_gamma, constraints=CONSTRAINTS, derived=twice)
    result = pdmp.sample(target, INIT, key=0, engine="adjusted")
    result.save(tmp_path / "run.npz")
    loaded = pdmp.load(tmp_path / "run.npz", pickle.loads(pickle.dumps(target)))
    draws = loaded.extend(1000).draws
    assert_mean(draws["w"], COUNTS / 10, within=0.02)
    assert_mean(draws["twice"], 6, within=0.4)
    np.testing.assert_allclose(draws["w"].sum(axis=-1), 1)
    assert list(result.summary()) == ["s", "twice", "w[0]", "w[1]", "w[2]"]


@pytest.mark.parametrize("kind", [dict, Named, Fields])
def test_each_kind_of_container_has_the_same_potential(kind):
    for given in (CONSTRAINTS, kind(**CONSTRAINTS)):
        target = pdmp.Target(dirichlet_and_gamma, constraints=given, derived=twice)
        model = as_model(target, kind(**INIT))
        # Stick-breaking has the Jacobian determinant w1 w2 w3.
        assert model.potential(model.start) == pytest.approx(
            1 - COUNTS @ np.log(INIT["w"])
        )
        position = model.layout.unflatten(model.start)
        assert isinstance(target.parameters_at(position), kind)
        assert target.report(position).keys() == {"w", "s", "twice"}


def test_a_constraint_holds_for_all_below_it_unless_another_is_nearer():
    given = {"group": "positive", "group.share": constraints.interval(2, 4)}
    target = pdmp.Target(lambda p: 0.0, constraints=given)
    found = target.parameters_at({"group": {"scale": 0.0, "share": 0.0}, "free": 0.0})
    assert found == {"group": {"scale": 1, "share": 3}, "free": 0}


@pytest.mark.slow
def test_a_kernel_holds_constrained_values():
    target = pdmp.Target(dirichlet_and_gamma, constraints=CONSTRAINTS)
    kernel = pdmp.kernel(target, duration=3.0, engine="adjusted")

    def step(state, key):
        state = kernel.step(key, state)[0]
        return state, state.position

    keys = jax.random.split(jax.random.key(1), 4000)
    draws = jax.lax.scan(step, kernel.init(INIT, 0), keys)[1]
    assert_mean(draws["s"][None], 3, within=0.25)
    assert_mean(draws["w"][None], COUNTS / 10, within=0.03)


@pytest.mark.slow
def test_an_expectation_sees_derived_quantities_and_has_the_jacobian():
    target = pdmp.Target(
        lambda p, rate: -rate * p["s"], constraints={"s": "positive"}, derived=twice
    )

    def mean(rate, key):
        return pdmp.expectation(lambda p, _: p["twice"], target, rate, {"s": 1.0}, key)

    found = jax.vmap(jax.value_and_grad(mean), (None, 0))(2.0, jnp.arange(40))
    assert_mean(np.stack(found, axis=1)[None], [1, -0.5], within=0.05)


@pytest.mark.slow
def test_under_vmap_with_a_traced_limit():
    def fit(top):
        target = pdmp.Target(jnp.log, constraints=constraints.interval(0, top))
        return pdmp.sample(target, top / 2, key=0)

    results = jax.vmap(fit)(jnp.array([1.0, 3.0]))
    assert results.ok.all()
    assert_mean(results[1].draws, 2, within=0.1)


@pytest.mark.parametrize(
    ("given", "init", "words"),
    [
        (CONSTRAINTS, INIT | {"s": -1.0}, "s starts at -1"),
        (CONSTRAINTS, INIT | {"s": 0.0}, "s starts at 0"),
        (CONSTRAINTS, INIT | {"w": [0.5, 0.5, 0.5]}, "w starts at .* Simplex"),
        (CONSTRAINTS, INIT | {"w": 1.0}, "w has shape .* a vector"),
        ({"sigma": "positive"}, INIT, r"names 'sigma', but init has only \['s', 'w'\]"),
        ({"s": "postive"}, INIT, "'postive' of 's'"),
        ({"s": "interval"}, INIT, r"interval\(0, 5\)"),
        ({"s": "boolean"}, INIT, "not a continuous one"),
    ],
)
def test_mistakes_are_named(given, init, words):
    with pytest.raises(ValueError, match=words):
        pdmp.sample(pdmp.Target(dirichlet_and_gamma, constraints=given), init, key=0)


def test_mistakes_in_derived_are_refused_before_sampling():
    for derived, words in ((lambda p: p, "as does init"), (lambda p: p["s"], "a dict")):
        target = pdmp.Target(dirichlet_and_gamma, derived=derived)
        with pytest.raises((TypeError, ValueError), match=words):
            as_model(target, INIT)


def test_without_numpyro_the_extra_is_named(monkeypatch):
    monkeypatch.setitem(sys.modules, "numpyro", None)
    with pytest.raises(ImportError, match=r"pdmpjax\[numpyro\]"):
        pdmp.Target(jnp.log, constraints="positive")


def test_a_numpyro_that_was_imported_lazily_is_left_whole():
    script = """
import importlib.util, sys
spec = importlib.util.find_spec("numpyro")
spec.loader = importlib.util.LazyLoader(spec.loader)
numpyro = sys.modules["numpyro"] = importlib.util.module_from_spec(spec)
spec.loader.exec_module(numpyro)
import pdmpjax as pdmp
pdmp.Target(abs, constraints="positive")
numpyro.handlers.seed(numpyro.factor, 0)("a", 0.0)
"""
    subprocess.run([sys.executable, "-c", script], check=True)
