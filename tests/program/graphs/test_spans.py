"""Spans must hold every entry that matters, and terms must add up to the whole."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from pdmpjax.program import REWRITES, trace
from pdmpjax.program.graphs.graph import Graph
from pdmpjax.program.graphs.spans import spans_of
from pdmpjax.program.graphs.terms import terms_of

RNG = np.random.default_rng(0)
Z, TABLE = RNG.integers(0, 3, 6).astype(float), jnp.asarray(RNG.normal(size=(3, 6)))
ROWS = np.array([5, 0, 0, 3])


def whole(z):
    return z.astype(int)


# Each function has the widest span that it should be given.
FUNCTIONS = {
    "entrywise": (lambda z: jnp.exp(z) * TABLE, 0),
    "neighbours": (lambda z: z[1:] * z[:-1], 1),
    "rolled": (lambda z: z * jnp.roll(z, 1), 5),
    "read": (lambda z: z[ROWS] + 1, 0),
    "as an index": (lambda z: TABLE[0][whole(z)], 0),
    "transitions": (lambda z: TABLE[whole(z[:-1]), whole(z[1:])], 1),
    "by its own entries": (lambda z: z[whole(z)], 5),
    "written": (lambda z: jnp.zeros(9).at[np.array([8, 1, 2, 4, 0, 6])].set(z), 0),
    "added up": (lambda z: jnp.zeros(3).at[np.arange(6) // 2].add(z), 1),
    "counted": (lambda z: jnp.zeros(3).at[whole(z)].add(1.0), 5),
    "rows": (lambda z: jax.nn.logsumexp(z.reshape(2, 3), axis=1), 2),
    "turned": (lambda z: z.reshape(2, 3).T.ravel()[::-1], 0),
    "outer": (lambda z: z[:, None] @ TABLE[:1], 0),
    "product": (lambda z: TABLE @ z, 5),
    "running": (jnp.cumsum, 5),
    "sorted": (jnp.sort, 5),
    "padded": (lambda z: jnp.pad(z[:3], 2, constant_values=z[3]), 0),
    "loop": (lambda z: jax.lax.scan(lambda c, x: (c + x, c), 0.0, z)[1], 5),
}


@pytest.mark.parametrize("name", FUNCTIONS)
def test_an_entry_changes_nothing_outside_its_spans(name):
    function, widest = FUNCTIONS[name]
    program = trace(function, Z, rewrites=REWRITES)
    source = next(node for node in program.graph.nodes if node.op == "input")
    ((first, last),) = spans_of(program.graph.outputs, source, program.consts)
    assert np.max(last - first) == widest
    compiled = jax.jit(function)
    for i, shift in np.ndindex(len(Z), 3):
        changed = compiled((Z + shift * (np.arange(6) == i)) % 3) != compiled(Z)
        assert np.all(((first <= i) & (i <= last)) | ~changed)


def test_terms_add_up_and_a_check_of_all_entries_comes_apart():
    def total(z):
        inner = 2.5 * jnp.sum(z**2 - z[0]) - jnp.sum(z[1] + TABLE) / 3 + jnp.cos(z) @ z
        return -jnp.where(jnp.any(z < 0) | ~jnp.all(z < 3), -jnp.inf, inner)

    program = trace(total, Z, rewrites=REWRITES)
    terms = list(terms_of(program.graph.outputs[0], lambda node: node.uses_input))

    def added(z):
        found = 0.0
        for term in terms:
            factors = Graph(term.factors).evaluate(program.consts, [jnp.asarray(z)])
            if term.must_be is None:
                found += term.weight * np.prod(np.broadcast_arrays(*factors), 0).sum()
            else:
                assert factors[0].shape == z.shape
                found += 0 if np.all(factors[0] == term.must_be) else np.inf
        return found

    assert added(Z) - added(Z / 2) == pytest.approx(total(Z) - total(Z / 2))
    assert added(Z - 1) == added(Z + 1) == np.inf
