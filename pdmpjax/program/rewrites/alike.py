"""Many terms that are alike, computed as one array.

A Python loop over data, or over the leaves of a position, repeats its operations with
other numbers or other coordinates. Each repeat would be compiled by itself.
"""

from collections import Counter, defaultdict
from collections.abc import Callable, Hashable, Sequence
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from pdmpjax.arguments import is_traced
from pdmpjax.program.graphs.graph import Graph, Node, run
from pdmpjax.program.graphs.program import Program

_FEWEST_ALIKE = 12
_BATCH = "batch of alike"


class _Batch(NamedTuple):
    """The values of some nodes on a first axis, or the one value that they share."""

    value: Any
    axis: int | None


def with_alike_batched(program: Program) -> Callable[..., Any] | None:
    """The same function with long sums and joins batched, if it has any."""
    graph = program.graph
    if len(graph.nodes) < 2 * _FEWEST_ALIKE:
        return None
    kinds = _kinds(graph)
    new: dict[Node, Node] = {}
    uses = Counter([*(i for node in graph.nodes for i in node.inputs), *graph.outputs])
    inner = {
        i for n in graph.nodes for i in n.inputs if uses[i] == 1 and _adds_to(n, i)
    }
    for node in graph.nodes:
        found = None if node in inner else _batched(node, inner, kinds, program.consts)
        if found is None:
            new[node] = node.with_inputs([new[i] for i in node.inputs])
        else:
            needed, function = found
            inputs = tuple(new[i] for i in needed)
            new[node] = Node(_BATCH, inputs, {"function": function}, node.aval)
    if all(node.op != _BATCH for node in new.values()):
        return None

    def step(node: Node, operands: list[Any]) -> Any:
        if node.op == _BATCH:
            return node.params["function"](operands)
        return run(node, program.consts, operands)

    outputs = Graph(tuple(new[node] for node in graph.outputs))
    return Program(program.consts, outputs, program.out_tree).interpreted(step)


def _is_sum(node: Node) -> bool:
    return (
        node.op in ("add", "sub")
        and node.dtype.kind == "f"
        and all(i.shape == node.shape for i in node.inputs)
    )


def _adds_to(node: Node, operand: Node) -> bool:
    """Whether the operand is a running total, which a loop adds one more term to."""
    return _is_sum(node) and _is_sum(operand) and operand is node.inputs[0]


def _kinds(graph: Graph) -> dict[Node, int]:
    """Nodes of one kind differ only in numbers, data, and where they slice."""
    numbers: dict[Hashable, int] = {}
    kinds: dict[Node, int] = {}
    for node in graph.nodes:
        key: Hashable = node
        if node.op in ("literal", "const"):
            key = "data", node.shape, node.dtype
        elif node.op == "slice" and node.params["strides"] is None:
            key = node.inputs[0], node.shape
        elif node.primitive and node.aval is not None and not node.graphs:
            key = node.signature, tuple(kinds[i] for i in node.inputs)
        kinds[node] = numbers.setdefault(key, len(numbers))
    return kinds


def _batched(
    node: Node, inner: set[Node], kinds: dict[Node, int], consts: Sequence[Any]
) -> tuple[list[Node], Callable[[list[Any]], Any]] | None:
    """The nodes that a batched form of this one reads, and its function of those."""
    is_join = node.op in ("concatenate", "stack")
    if not (is_join or _is_sum(node)):
        return None
    terms = [(1, i) for i in node.inputs] if is_join else _terms(node, inner)
    groups = defaultdict(list)
    for sign, term in terms:
        groups[sign, kinds[term]].append(term)
    large = {key: g for key, g in groups.items() if len(set(g)) >= _FEWEST_ALIKE}
    if not large or (is_join and len(groups) > 1):
        return None
    rest = [(sign, term) for sign, term in terms if (sign, kinds[term]) not in large]
    needed = dict.fromkeys(term for _, term in rest)
    for group in large.values():
        _note_shared(tuple(group), needed, set())

    def function(operands: list[Any]) -> Any:
        values = dict(zip(needed, operands, strict=True))
        batch = partial(_batch, values=values, consts=consts, known={})
        if is_join:
            axis = node.params.get("dimension", node.params.get("axis"))
            rows = batch(node.inputs).value
            return jnp.moveaxis(rows, 0, axis).reshape(node.shape)
        parts = [(s, jnp.sum(batch(tuple(g)).value, 0)) for (s, _), g in large.items()]
        parts += [(sign, values[term]) for sign, term in rest]
        return sum(sign * part for sign, part in parts)

    return list(needed), function


def _terms(total: Node, inner: set[Node]) -> list[tuple[int, Node]]:
    terms = []
    while True:
        terms.append((1 if total.op == "add" else -1, total.inputs[1]))
        if (total := total.inputs[0]) not in inner:
            return [(1, total), *reversed(terms)]


def _note_shared(nodes: tuple[Node, ...], needed: dict, seen: set) -> None:
    first = nodes[0]
    if nodes in seen:
        return
    seen.add(nodes)
    if len(set(nodes)) == 1:
        needed[first] = None
    else:
        for column in zip(*(node.inputs for node in nodes), strict=True):
            _note_shared(column, needed, seen)


def _batch(
    nodes: tuple[Node, ...], values: dict, consts: Sequence[Any], known: dict
) -> _Batch:
    first = nodes[0]
    if len(set(nodes)) == 1:
        return _Batch(values[first], None)
    if nodes in known:
        return known[nodes]
    if first.op in ("literal", "const"):
        data = [
            n.params["value"] if n.op == "literal" else consts[n.params["index"]]
            for n in nodes
        ]
        rows = (jnp if is_traced(data) else np).stack(data)
    elif first.op == "slice" and first.params["strides"] is None:
        rows = _sliced(values[first.inputs[0]], nodes)
    else:
        columns = zip(*(node.inputs for node in nodes), strict=True)
        operands, axes = zip(
            *(_batch(c, values, consts, known) for c in columns), strict=True
        )
        rows = jax.vmap(first.apply, axes)(*operands)
    return known.setdefault(nodes, _Batch(rows, 0))


def _sliced(source: Any, nodes: tuple[Node, ...]) -> Any:
    entries = np.arange(source.size).reshape(source.shape)
    ends = ((n.params["start_indices"], n.params["limit_indices"]) for n in nodes)
    places = np.stack([entries[tuple(map(slice, *both))] for both in ends])
    flat, start = jnp.ravel(source), places.flat[0]
    if np.array_equal(places.ravel(), start + np.arange(places.size)):
        return flat[start : start + places.size].reshape(places.shape)
    return flat[places]
