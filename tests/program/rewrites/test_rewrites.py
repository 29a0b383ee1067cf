"""Rewrites at their edges: batch axes, conditioning, foreign types, and failure."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.extend.core import Primitive
from jax.scipy import special
from scipy import special as exact

from pdmpjax.enclosure import enclose
from pdmpjax.errors import UnsupportedOperationError
from pdmpjax.program import REWRITES, calls_lapack, trace
from pdmpjax.program.graphs.builder import Replacement
from pdmpjax.program.rewrites.cpu import CPU_REWRITES
from pdmpjax.targets import as_model, model
from pdmpjax.targets.potential import value_and_gradient
from tests.enclosure.harness import quickly

KNOTS = np.linspace(-3, 3, 5)


def sampled(f, x):
    """The log density and its gradient, by the program that is sampled."""
    traced = as_model(f, x)
    both = value_and_gradient(traced.potential, traced.start)
    return [-np.asarray(y) for y in quickly(lambda x: both(x), traced.start)]


def every_mapping(f, rank):
    """`f` under two `vmap`s, over each pair of axes."""
    pairs = itertools.product(range(rank + 1), range(rank + 2))
    return [jax.vmap(jax.vmap(f, inner), outer) for inner, outer in pairs]


@pytest.mark.parametrize(
    ("f", "rank", "size"),
    [
        (lambda x: jnp.interp(x, KNOTS, KNOTS**3), 1, 3),
        (lambda x: special.xlogy(x, jnp.exp(x[::-1])), 1, 3),
        (lambda a: jnp.linalg.slogdet(a)[1], 2, 3),
        (lambda a: jnp.linalg.slogdet(a)[1], 2, 2),
        (jnp.linalg.det, 2, 3),
    ],
    ids=["interp", "xlogy", "slogdet", "small slogdet", "det"],
)
def test_calls_under_vmap_over_any_axes(f, rank, size):
    def every(x):
        return jnp.stack([mapped(x) for mapped in every_mapping(f, rank)])

    x = np.random.default_rng(0).normal(size=(size,) * (rank + 2))
    program = trace(every, x, rewrites=REWRITES)
    ours, theirs = quickly(lambda x: (program(x), every(x)), x)
    np.testing.assert_allclose(ours, theirs, rtol=1e-9)


def test_a_mapped_interpolation_is_still_proven():
    columns = jax.vmap(lambda c: jnp.interp(c, KNOTS, KNOTS), in_axes=1)
    x = jnp.array([[0.1, 1.0], [-1.0, 0.2]])
    out = quickly(lambda x: enclose(columns, x, x, 0.1), x)
    np.testing.assert_allclose([out.lower(0.1), out.upper(0.1)], [1.1 * x.T] * 2)


def test_a_wide_table_keeps_its_small_values_in_float32():
    r, x = np.geomspace(0.003, 100, 60), np.float32(1.02)

    def flux(x):
        return jnp.interp(x, r.astype(np.float32), (r**-3).astype(np.float32))

    # The step crosses a knot.
    out = quickly(lambda x: enclose(flux, x, np.float32(0.2), 1.0), x)
    assert sampled(flux, x)[0] == pytest.approx(np.interp(x, r, r**-3), rel=1e-5)
    for t in (0.0, 0.5, 1.0):
        right = np.interp(x + 0.2 * t, r, r**-3)
        assert right - 0.2 < out.lower(t) - 1e-5 < right < out.upper(t) + 1e-5 < 1.2


@pytest.mark.parametrize("sign", [1, -1])
def test_a_binomial_with_many_successes_in_float32(sign):
    def f(z):
        return 3e7 * jax.nn.log_sigmoid(sign * z) + 5 * jax.nn.log_sigmoid(-sign * z)

    right = sign * (3e7 * exact.expit(-15.0) - 5 * exact.expit(15.0))
    assert sampled(f, np.float32(15 * sign))[1] == pytest.approx(right, rel=1e-5)


@pytest.mark.parametrize("a", [7.5, 8.0, 50.0, 1e6])
def test_the_slope_of_betaln_keeps_its_digits(a):
    # ψ(a) - ψ(a + 2) is a sum of two terms.
    right, f = -1 / a - 1 / (a + 1), lambda a: special.betaln(a, 2.0)
    assert sampled(f, np.float32(a))[1] == pytest.approx(right, rel=1e-5)
    assert sampled(f, np.float64(a))[1] == pytest.approx(right, rel=1e-12)


@pytest.mark.parametrize(
    ("f", "detail"),
    [
        (lambda x: jnp.abs(jnp.exp(1j * x)), "complex"),
        (lambda x: jnp.abs(jnp.fft.rfft(x)), "`fft`"),
        (lambda x: jnp.exp(x.astype(jnp.float16)).astype(float), "float16"),
        (lambda x: x * ((x > 0).astype(jnp.int8) * 100 * 2), "int8"),
    ],
)
def test_unknown_types_end_the_proof_and_still_differentiate(f, detail):
    x = jnp.array([0.5, -1.0, 2.0])
    with pytest.raises(UnsupportedOperationError, match=detail):
        jax.eval_shape(lambda: enclose(f, x, x, 0.1))
    right = quickly(jax.value_and_grad(lambda x: jnp.sum(f(x))), x)
    for ours, theirs in zip(sampled(lambda x: jnp.sum(f(x)), x), right, strict=True):
        np.testing.assert_allclose(ours, theirs, atol=1e-12)


def test_a_foreign_primitive_is_not_taken_for_one_of_its_name():
    cube = Primitive("exp")
    cube.def_impl(lambda x: x**3)
    cube.def_abstract_eval(lambda x: x)
    program = trace(lambda x: jnp.log(cube.bind(x)), 2.0, rewrites=REWRITES)
    assert program(2.0) == pytest.approx(np.log(8))
    with pytest.raises(UnsupportedOperationError, match="custom exp"):
        enclose(cube.bind, 2.0, 1.0, 0.1)


def fails(*_):
    raise IndexError


@pytest.mark.parametrize("rewrite", [fails, lambda n: Replacement(fails, *n.inputs)])
def test_a_rewrite_that_raises_leaves_the_program_alone(rewrite, monkeypatch):
    monkeypatch.setitem(REWRITES.by_op, "sin", [rewrite])
    monkeypatch.setattr(model, "with_loops_trimmed", fails)
    monkeypatch.setattr(model, "with_sums_folded", lambda program: fails)
    traced = as_model(lambda x: jnp.sin(x[0]), jnp.ones(1))
    assert "sin" in traced.potential.graph.operations
    assert traced.potential(traced.start) == pytest.approx(-np.sin(1))


def test_a_loop_that_counts_with_a_vector():
    y = jnp.arange(6.0)

    def f(x):
        def step(places, _):
            return places + 1, jnp.sum((y[places] - x) ** 2)

        return -jnp.sum(lax.scan(step, jnp.arange(3), length=4)[1]) / 2

    assert "scan" not in as_model(f, 0.0).potential.graph.operations
    assert sampled(f, 0.0)[1] == 12 * 2.5


@pytest.mark.parametrize(
    ("f", "size", "expected"),
    [
        (lambda a: a @ a, 40, False),
        (jnp.linalg.cholesky, 3, False),
        (jnp.linalg.cholesky, 40, True),
        (jnp.linalg.inv, 3, True),
        (lambda a: lax.map(jnp.linalg.eigvalsh, a[None]), 3, True),
    ],
)
def test_calls_to_lapack_are_found(f, size, expected):
    assert calls_lapack(trace(f, jnp.eye(size), rewrites=CPU_REWRITES)) == expected
