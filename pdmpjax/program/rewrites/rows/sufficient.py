"""Sums of squares over many rows, cut down to their sufficient statistics.

With `A = Q R`, the sum `|A s|²` is `|R s|²`, and R has only as many rows as s has
entries. That is an identity, and as stable in rounding as the sum itself.
"""

import contextlib
import math
from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import jax.numpy as jnp
import numpy as np

from pdmpjax.arguments import is_traced
from pdmpjax.program.compiling.cache import remembered
from pdmpjax.program.compiling.compiled import is_staging
from pdmpjax.program.compiling.keyed import keyed
from pdmpjax.program.graphs.graph import Graph, Node, ancestors, run
from pdmpjax.program.graphs.program import Program, Traced
from pdmpjax.program.graphs.structure import structure_of
from pdmpjax.program.rewrites.rows.expansion import (
    Expander,
    Feature,
    NotQuadraticError,
    Term,
    product,
)

_FEWEST_ROWS = 100
_LARGEST_MATRIX = 5e7
_WIDEST_DENSE = 64
# These have a value for any real operands, but for overflow and single points.
_TOTAL = frozenset(
    {"input", "add", "sub", "neg", "mul", "div", "square", "integer_pow", "exp", "tanh"}
    | {"logistic", "abs", "max", "min", "sin", "cos", "dot_general", "reduce_sum"}
    | {"cumsum", "slice", "reshape", "squeeze", "broadcast_in_dim", "transpose", "pad"}
    | {"concatenate", "gather", "dynamic_slice", "convert_element_type", "stack"}
)


def with_sums_folded(program: Program) -> Callable[..., Any] | None:
    """The same function of one argument with such sums cut down, if it has any."""
    if is_traced(program.consts) or is_staging():
        return None
    graph = program.graph
    if not any(node.uses_input and _rows(node) >= _FEWEST_ROWS for node in graph.nodes):
        return None
    kinds = [(c.shape, str(c.dtype)) for c in program.consts]
    expand, key = partial(_expansions, program), structure_of("squares", graph, kinds)
    # The expansions read the nodes of the first graph that had this structure.
    nodes, expansions = remembered(key, expand) if key else expand()
    twins = dict(zip(graph.nodes, nodes, strict=True))
    folds = {n: _folded(n, program.consts, *found) for n, found in expansions.items()}
    if not any(folds.values()):
        return None

    def function(x: Any) -> Any:
        values: dict[Node, Any] = {}

        def step(node: Node, operands: list[Any]) -> Any:
            values.update(
                zip(map(twins.__getitem__, node.inputs), operands, strict=True)
            )
            if fold := folds.get(twins[node]):
                return fold(values)
            return run(node, program.consts, operands)

        return program.interpreted(step)(x)

    return function


def _expansions(program: Program) -> tuple[tuple[Node, ...], dict[Node, Any]]:
    nodes, found = program.graph.nodes, {}
    live = {node for node in nodes if node.uses_input}
    for node in nodes:
        if node in live and _rows(node) >= _FEWEST_ROWS:
            with contextlib.suppress(NotQuadraticError):
                found[node] = _expanded(program, live, node)
    return nodes, found


def _rows(node: Node) -> int:
    if node.op not in ("reduce_sum", "dot_general") or node.shape != ():
        return 0
    return math.prod(node.inputs[0].shape) if node.dtype.kind == "f" else 0


def _expanded(program: Program, live: set[Node], total: Node) -> tuple[list, Any, bool]:
    """The terms of a sum, and the function from the data to their arrays.

    Last comes whether an entry of a feature can be NaN, as a logarithm can.
    """
    terms: list[Term] = []
    wholes: list[Node] = []

    def arrays(consts: Any) -> list[Any]:
        def constant(node: Node) -> Any:
            return Graph((node,)).evaluate(consts, ())[0]

        expander = Expander(live, constant, _rows(total) // 3)
        terms[:] = expander.terms(total, jnp.ones((), total.dtype))
        wholes[:] = [n for n in expander.wholes if math.prod(n.shape) > 1]
        sizes = [sum(m.size for m in term.form.matrices) for term in terms]
        if max(sizes) > _LARGEST_MATRIX or all(term.power == 1 for term in terms):
            raise NotQuadraticError
        return [(t.weights, t.form.offset, t.form.matrices) for t in terms]

    # Its own numbers are data too, so that other ones compile nothing.
    found = Traced(arrays, program.consts).verbatim(keep_custom_derivatives=False)
    key = structure_of("squares", found.graph, str(found.out_tree))

    def of_numbers(numbers: Any, consts: Any) -> Any:
        return replace(found, consts=numbers)(consts)

    may_fail = any(n.uses_input and n.op not in _TOTAL for n in ancestors(wholes))
    return terms, keyed(key, of_numbers, found.consts, program.consts), may_fail


def _folded(
    total: Node, consts: Any, terms: list[Term], arrays: Any, may_fail: bool
) -> Feature | None:
    try:
        found = arrays(consts)
        # Zero times NaN would raise a wall at an entry that no row reads.
        if may_fail and any(_has_unread(m) for *_, matrices in found for m in matrices):
            return None
        parts = [
            _reduced(t, total.dtype, *a) for t, a in zip(terms, found, strict=True)
        ]
    except NotQuadraticError:
        return None
    return lambda values: sum(part(values) for part in parts)


def _has_unread(matrix: Any) -> bool:
    return not np.asarray(matrix).reshape(-1, matrix.shape[-1]).any(axis=0).all()


def _reduced(
    term: Term, dtype: Any, weights: Any, offset: Any, matrices: Any
) -> Feature:
    """One term, with its arrays multiplied out in float64."""
    weights = np.asarray(weights, float).ravel()
    used = weights != 0
    blocks = [
        np.asarray(m, float).reshape(len(used), -1)[used] for m in (*matrices, offset)
    ]
    weights, features = (
        weights[used],
        [*term.form.features, lambda _: np.ones(1, dtype)],
    )
    if not all(np.isfinite(a).all() for a in (weights, *blocks)):
        raise NotQuadraticError
    if term.power == 1:
        row = (weights @ np.hstack(blocks)).astype(dtype)
        linear = lambda values: jnp.sum(row * _joined(features, values))  # noqa: E731
        return product(product(term.factor, term.form.factor), linear)
    if (weights > 0).any() and (weights < 0).any():
        raise NotQuadraticError
    sign = np.sign(weights.sum(keepdims=True)).astype(dtype)
    roots = np.sqrt(np.abs(weights))[:, None]
    squares = _sum_of_squares([roots * b for b in blocks], features, dtype)
    outer = term.form.factor and (lambda values: jnp.square(term.form.factor(values)))  # type: ignore[misc]
    return product(product(term.factor, outer), lambda v: jnp.sum(sign * squares(v)))


def _sum_of_squares(
    blocks: list[np.ndarray], features: list[Feature], dtype: Any
) -> Feature:
    # Effects by group are orthogonal across groups, so their share of R is diagonals.
    grouped = _by_group(blocks)
    others = [i for i in range(len(blocks)) if i not in grouped]
    rest = np.hstack([blocks[i] for i in others])
    if rest.shape[1] > max(_WIDEST_DENSE, _dense_width(rest)):
        raise NotQuadraticError
    remaining, shares = {i: blocks[i] for i in grouped}, []
    for i in grouped:
        norms = np.linalg.norm(remaining[i], axis=0)
        # What is left of a column that earlier ones explain is only rounding.
        independent = norms > 1e-13 * np.linalg.norm(blocks[i], axis=0)
        units = remaining.pop(i) * independent / np.where(independent, norms, 1)
        diagonals = {j: np.sum(units * b, axis=0) for j, b in remaining.items()}
        remaining = {j: b - units * diagonals[j] for j, b in remaining.items()}
        overlap = units.T @ rest
        rest = rest - units @ overlap
        diagonals = {j: d.astype(dtype) for j, d in ({i: norms} | diagonals).items()}
        shares.append((diagonals, overlap.astype(dtype)))
    triangle = np.asarray(np.linalg.qr(rest, mode="r"), dtype)

    def squares(values: Mapping[Node, Any]) -> Any:
        s = _joined([features[i] for i in others], values)
        total = jnp.sum(jnp.square(triangle @ s))
        for diagonals, overlap in shares:
            own = sum(d * features[j](values) for j, d in diagonals.items())
            total += jnp.sum(jnp.square(own + overlap @ s))
        return total

    return squares


def _by_group(blocks: list[np.ndarray]) -> list[int]:
    """The widest blocks that together give each row one column at most: its group."""
    width = max(block.shape[1] for block in blocks)
    found: list[int] = []
    used = np.zeros((len(blocks[0]), width), bool)
    for i, block in enumerate(blocks):
        if block.shape[1] == width > 8:
            both = used | (block != 0)
            if both.sum(axis=1).max(initial=0) <= 1:
                used, found = both, [*found, i]
    return found


def _dense_width(matrix: np.ndarray) -> float:
    """The most columns at which R costs no more than the matrix's own entries do."""
    return math.sqrt(np.count_nonzero(matrix))


def _joined(features: list[Feature], values: Mapping[Node, Any]) -> Any:
    return jnp.concatenate([feature(values) for feature in features])
