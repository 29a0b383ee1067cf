"""Terms made of motifs: mapped over any axis, broadcast, chained, and put in loops."""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from tests.program.rewrites.fuzz.motifs import ELEMENTWISE, MOTIFS, SIZE, VECTOR


class Term(NamedTuple):
    """A function of two arrays of these `shapes`. Its name says how it was made."""

    name: str
    function: Callable
    shapes: tuple
    provable: bool
    narrow: bool
    stateful: bool
    # True if it feeds one motif to another, which may overflow at any position.
    chained: bool = False

    @property
    def size(self):
        return sum(map(math.prod, self.shapes))

    def __call__(self, x):
        """One number, in which each entry of the output has its own weight."""
        a, b = jnp.split(x, [math.prod(self.shapes[0])])
        out = self.function(a.reshape(self.shapes[0]), b.reshape(self.shapes[1]))
        weights = (1 + np.arange(out.size) * 7 % 16) / 8
        return jnp.sum(out * weights.reshape(out.shape).astype(x.dtype))


def plain(name):
    motif = MOTIFS[name]
    shapes = (motif.shape or VECTOR,) * 2
    return Term(name, motif.function, shapes, *motif[2:])


def _pick(rng, options):
    return options[rng.integers(len(options))]


def broadcast(term, rng):
    shapes = _pick(rng, [((), VECTOR), (VECTOR, ()), ((SIZE, 1), VECTOR), ((), ())])
    if term.name == "slope of a maximum":  # `jax.jvp` does not broadcast.
        return term
    return term._replace(name=f"{term.name} of {shapes}", shapes=shapes)


def mapped(term, rng):
    # Mostly as long as the other axes, so that no shape betrays a mix-up.
    length = _pick(rng, [SIZE, SIZE, SIZE, 2, 1])
    axes = [int(rng.integers(len(shape) + 1)) for shape in term.shapes]
    if rng.random() < 0.3:
        axes[rng.integers(2)] = None
    shapes = tuple(
        shape if axis is None else (*shape[:axis], length, *shape[axis:])
        for shape, axis in zip(term.shapes, axes, strict=True)
    )
    out = _pick(rng, [0, -1])
    function = jax.vmap(term.function, tuple(axes), out)
    name = f"vmap({term.name}, {axes}, {out}, length {length})"
    return term._replace(name=name, function=function, shapes=shapes)


def jitted(term, rng):
    return term._replace(name=f"jit({term.name})", function=jax.jit(term.function))


def chained(term, rng):
    outer = _pick(rng, list(ELEMENTWISE))

    def function(a, b):
        inner = term.function(a, b)
        # Past an overflow no derivative means anything, even if a clamp hides it.
        return ELEMENTWISE[outer](inner, jnp.flip(inner) / 2 + 0.25) + 0 * inner

    return term._replace(name=f"{outer}({term.name})", function=function, chained=True)


def looped(term, rng):
    reverse, feedback, lagged = map(bool, rng.integers(2, size=3))
    counter, stride = _pick(rng, [(), (1,), VECTOR, (4,)]), _pick(rng, [1, 2, -1])

    def function(a, b):
        shape = jax.eval_shape(term.function, a, b)

        def step(carry, row):
            state, count, total, earlier = carry
            out = term.function(state, b * row) + jnp.sum(count * (count > 1)) / 8
            state = state * 0.75 + a * row / 4
            if feedback:
                state += jnp.tanh(jnp.mean(out)) / 8
            following = state, count + stride, total + jnp.sum(out), out
            return following, earlier if lagged else out

        zeros = jnp.zeros(shape.shape, shape.dtype)
        count = jnp.arange(math.prod(counter), dtype=jnp.int32).reshape(counter)
        rows = np.array([1, 0.5, -0.75, 1.25], a.dtype)
        first = a, count, jnp.sum(zeros), zeros
        (state, count, total, _), outs = lax.scan(step, first, rows, reverse=reverse)
        return outs + total / 4 + jnp.sum(state) * jnp.sum(count) / 16

    name = f"scan({term.name}, {reverse=}, {feedback=}, {lagged=}, {counter}+{stride})"
    return term._replace(name=name, function=function)


def random_term(rng, name):
    """The motif of this name, inside one or two wrappers."""
    term = plain(name)
    if MOTIFS[name].shape is None and rng.random() < 0.4:
        term = broadcast(term, rng)
    for _ in range(rng.integers(1, 3)):
        term = _pick(rng, [mapped] * 5 + [looped] * 2 + [chained, jitted])(term, rng)
    return term


def random_terms(seed, count):
    """Terms of motifs that are dealt like cards, so that each gets its turn."""
    rng = np.random.default_rng(seed)
    deck = np.concatenate([rng.permutation(list(MOTIFS)) for _ in range(count)])
    return [random_term(rng, str(name)) for name in deck[:count]]


def in_programs(terms, size):
    """Groups that are compiled together. An enclosure covers all of one or none."""
    kinds = (
        [t for t in terms if (t.provable, t.stateful) == kind]
        for kind in ((True, False), (False, False), (False, True))
    )
    return [kind[i : i + size] for kind in kinds for i in range(0, len(kind), size)]


def density(terms):
    """A sum of the terms, each of its own coordinates and times one more of its own.

    So the gradient holds each term's value and gradient, apart from all the others.
    """

    def function(x):
        blocks = jnp.split(x, np.cumsum([1 + term.size for term in terms])[:-1])
        return sum(z[0] * term(z[1:]) for term, z in zip(terms, blocks, strict=True))

    return function
