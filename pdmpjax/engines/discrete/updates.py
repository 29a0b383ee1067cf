"""Exact updates of one discrete variable, given all the others.

Entries that share no term of the potential are conditionally independent, and are
updated together. If no term reads entries more than k - 1 apart, every kth forms such a
group. So independent entries make one group, and a Markov chain two.
"""

import math
from collections.abc import Sequence
from functools import reduce
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from pdmpjax.arrays import namespace_of
from pdmpjax.program import Program
from pdmpjax.program.graphs.graph import Graph, Node
from pdmpjax.program.graphs.spans import spans_of
from pdmpjax.program.graphs.terms import Term, terms_of
from pdmpjax.targets.integers import Support

# A support this small is always enumerated, and a larger one if that computes no more
# than so many numbers.
_SMALL_SUPPORT, _CHEAP_ENUMERATION = 16, 2**18
_METROPOLIS_STEPS = 3


class Outcome(NamedTuple):
    """An update's new values, and its counts.

    Attributes:
        moves: for each entry, the share of its steps that changed it.
        has_choice: whether any entry was offered another value of positive density.
        evaluations: how many times the variable's terms were computed.
    """

    values: Array
    moves: Array
    has_choice: Array
    evaluations: Array


class Update:
    """Draws from the full conditional if the support is small, or else by Metropolis.

    Attributes:
        noise_shape: that of the uniform numbers which one update takes.
    """

    def __init__(
        self, potential: Program, place: int, shape: tuple[int, ...], support: Support
    ) -> None:
        self._consts, self._place, self._shape = potential.consts, place, shape
        self._support, self._size = support, math.prod(shape)
        nodes, readers = potential.graph.nodes, set[Node]()
        for node in nodes:
            is_own = node.op == "input" and node.params["index"] == place
            if is_own or not readers.isdisjoint(node.inputs):
                readers.add(node)
        self._terms = list(terms_of(potential.graph.outputs[0], readers.__contains__))
        self._graph = Graph(tuple(x for term in self._terms for x in term.factors))
        work = sum(x.aval.size for x in self._graph.nodes if x in readers and x.aval)
        affordable = max(_SMALL_SUPPORT, _CHEAP_ENUMERATION / max(work, 1))
        self.enumerates = support.count <= affordable
        self._steps = 1 if self.enumerates else _METROPOLIS_STEPS
        self.noise_shape = self._steps, 2 - self.enumerates, self._size
        sources = (node for node in nodes if node.op == "input" and node in readers)
        self._spans = self._spans_of_terms(next(sources, None))
        widths = [np.int32(0), *((last - first).max() for first, last in self._spans)]
        self.groups = 1 + reduce(namespace_of(widths).maximum, widths)

    def _spans_of_terms(self, source: Node | None) -> list[tuple[Any, Any]]:
        if self._size == 1 or source is None:
            return [(np.int32(0), np.int32(0))] * len(self._terms)
        found = iter(spans_of(self._graph.outputs, source, self._consts))
        by_term = [[next(found) for _ in term.factors] for term in self._terms]
        return [
            (reduce(xp.minimum, firsts), reduce(xp.maximum, lasts))
            for firsts, lasts in (zip(*spans, strict=True) for spans in by_term)
            for xp in [namespace_of(firsts, lasts)]
        ]

    def __call__(
        self, values: Sequence[Array], uniforms: Array, scales: Array
    ) -> Outcome:
        """`values` are all the potential's inputs, and `scales` those of the steps."""

        def step(i: Array, old: Outcome) -> Outcome:
            group, own = i % self.groups, uniforms[i // self.groups]
            is_due = jnp.arange(self._size, dtype=np.int32) % self.groups == group
            candidates = self._candidates(old.values, own[-1], scales)
            candidates = jnp.where(is_due, candidates, old.values)
            potentials = jax.vmap(lambda z: self._by_entry(values, z, group))(
                candidates
            )
            choose = _from_conditional if self.enumerates else _by_metropolis
            chosen = jnp.take_along_axis(
                candidates, choose(potentials, own[0])[None], 0
            )
            is_possible = potentials < jnp.inf
            new = jnp.where(is_possible.any(axis=0), chosen[0], old.values)
            return Outcome(
                new,
                old.moves + (new != old.values).astype(new.dtype) / self._steps,
                old.has_choice | jnp.any(is_possible & (candidates != old.values)),
                old.evaluations + len(candidates),
            )

        z = values[self._place].ravel()
        first = Outcome(z, jnp.zeros_like(z), jnp.zeros((), bool), jnp.int32(0))
        last = lax.fori_loop(np.int32(0), self._steps * self.groups, step, first)
        return last._replace(values=last.values.reshape(self._shape))

    def _candidates(self, z: Array, uniforms: Array, scales: Array) -> Any:
        """On the first axis: the whole support, or the present value and a proposal."""
        if self.enumerates:
            support = self._support.low + np.arange(self._support.count)
            return support.astype(z.dtype)[:, None]
        # Cauchy steps forgive a poor scale, and now and then leap to another mode.
        step = scales * jnp.tan(np.pi * (uniforms - 0.5))
        proposal = z + jnp.sign(step) * jnp.ceil(jnp.abs(step))
        is_exact = jnp.abs(proposal) < 2.0 ** min(jnp.finfo(z.dtype).nmant, 52)
        return jnp.stack([z, jnp.where(is_exact, proposal, z)])

    def _by_entry(self, values: Sequence[Array], z: Array, group: Array) -> Array:
        """For each entry of the group, the sum of the terms that read it."""
        inputs = [*values]
        inputs[self._place] = z.reshape(self._shape)
        factors = iter(self._graph.evaluate(self._consts, inputs))
        total = jnp.zeros_like(z)
        for term, (first, last) in zip(self._terms, self._spans, strict=True):
            entries = _entries(term, [next(factors) for _ in term.factors], z.dtype)
            if self._size == 1:
                total += entries.sum()
                continue
            if entries.size == self._size and _is_entrywise(first, last, entries):
                total += entries.ravel()
                continue
            owners = first + (group - first) % self.groups
            owners = jnp.where(owners <= last, owners, self._size)
            alike = tuple(axis for axis, n in enumerate(owners.shape) if n == 1)
            total = total.at[owners].add(entries.sum(alike, keepdims=True), mode="drop")
        return jnp.where(jnp.isfinite(total), total, jnp.inf)


def _is_entrywise(first: Any, last: Any, entries: Array) -> bool:
    """Whether the ith term is known to read the ith entry alone."""
    own = np.arange(entries.size).reshape(entries.shape)
    return namespace_of(first, last) is np and all(
        np.array_equal(x, own) for x in (first, last)
    )


def _entries(term: Term, factors: list[Any], dtype: Any) -> Array:
    if term.must_be is None:
        return (term.weight * reduce(jnp.multiply, factors)).astype(dtype)
    return jnp.where(factors[0] == term.must_be, 0, jnp.inf).astype(dtype)


def _from_conditional(potentials: Array, uniforms: Array) -> Array:
    weights = jnp.exp(potentials.min(axis=0) - potentials)
    if len(weights) == 2:
        return (weights[0] < uniforms * weights.sum(axis=0)).astype(np.int32)
    below = jnp.cumsum(weights, axis=0)
    return jnp.argmax((below >= uniforms * below[-1]) & (weights > 0), axis=0)


def _by_metropolis(potentials: Array, uniforms: Array) -> Array:
    return (jnp.log(uniforms) < potentials[0] - potentials[1]).astype(np.int32)
