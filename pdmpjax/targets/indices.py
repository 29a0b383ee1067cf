"""Refuses an index past the end of its array, which JAX would read as the last one."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from pdmpjax.arguments import is_traced
from pdmpjax.program import Program
from pdmpjax.program.graphs import compat
from pdmpjax.program.graphs.graph import Graph, Node, ancestors, run, run_scan

# Any number that no array is likely to hold.
_STAND_IN = 0.3719


def _broadcast(node: Node, x: Any) -> np.ndarray:
    kept = node.params["broadcast_dimensions"]
    new = [axis for axis in range(len(node.shape)) if axis not in kept]
    return np.broadcast_to(np.expand_dims(x, tuple(new)), node.shape)


# How JAX prepares an index. It would compile each of these steps.
_IN_NUMPY: dict[str, Callable[..., Any]] = {
    "add": lambda _, a, b: np.add(a, b),
    "sub": lambda _, a, b: np.subtract(a, b),
    "lt": lambda _, a, b: np.less(a, b),
    "select_n": lambda _, which, *cases: np.choose(np.asarray(which, int), cases),
    "convert_element_type": lambda node, x: np.asarray(x).astype(node.dtype),
    "concatenate": lambda node, *xs: np.concatenate(xs, node.params["dimension"]),
    "broadcast_in_dim": _broadcast,
}


def require_indices_in_range(density: Program, start: Array) -> None:
    """Raise if the density depends on an entry that its array does not have."""
    if is_traced(density.consts, start):
        return
    with jax.ensure_compile_time_eval():
        for node, indices in (*_fixed_reads(density), *_reads_in_loops(density)):
            outside = _outside(node, list(map(np.asarray, indices)))
            if outside and _matters(density, node, start):
                raise ValueError(
                    f"The model reads index {outside[0]} of an axis that has only "
                    f"{outside[1]} entries, at {compat.user_line(node.traceback)}. "
                    "Number groups from 0, and give the array an entry for each."
                )


def _fixed_reads(density: Program) -> Iterator[tuple[Node, list[Any]]]:
    """Each read at places that the data alone decide, with those places."""
    for node in filter(_is_plain_read, density.graph.nodes):
        if not any(index.uses_input for index in node.inputs[1:]):
            yield node, _values(density, node.inputs[1:])


def _reads_in_loops(density: Program) -> Iterator[tuple[Node, list[Any]]]:
    """The same inside a `scan`. The places have the step as their first axis."""
    for loop in (node for node in density.graph.nodes if node.op == "scan"):
        (body,), known = loop.graphs, _known_operands(loop)
        reads = [
            node
            for node in filter(_is_plain_read, body.nodes)
            if _operands_of(node.inputs[1:]) <= known
        ]
        if reads:
            yield from zip(reads, _places(density, loop, known, reads), strict=True)


def _operands_of(nodes: Sequence[Node]) -> set[int]:
    return {node.params["index"] for node in ancestors(nodes) if node.op == "input"}


def _known_operands(loop: Node) -> set[int]:
    """Those of a loop's body that follow from the data alone, as a counter does."""
    known = {i for i, operand in enumerate(loop.inputs) if not operand.uses_input}
    carried = loop.graphs[0].outputs[: loop.params["num_carry"]]
    needs = {
        i: _operands_of([new])
        for i, new in enumerate(carried, loop.params["num_consts"])
    }
    while lost := {i for i in known & needs.keys() if not needs[i] <= known}:
        known -= lost
    return known


def _places(density: Program, loop: Node, known: set[int], reads: list[Node]) -> Any:
    """Runs as much of the loop as decides where it reads."""
    carried = loop.graphs[0].outputs[: loop.params["num_carry"]]

    def body(*operands: Any) -> list[Any]:
        def value(nodes: Sequence[Node]) -> list[Any]:
            return Graph(tuple(nodes)).evaluate(density.consts, operands)

        numbered = enumerate(carried, loop.params["num_consts"])
        carry = [value([new])[0] if i in known else None for i, new in numbered]
        return [*carry, *(value(node.inputs[1:]) for node in reads)]

    operands = [
        _values(density, [operand])[0] if i in known else None
        for i, operand in enumerate(loop.inputs)
    ]
    return run_scan(loop, body, operands)[len(carried) :]


def _values(density: Program, nodes: Sequence[Node]) -> list[Any]:
    def step(node: Node, operands: list[Any]) -> Any:
        if function := _IN_NUMPY.get(node.op):
            return function(node, *map(np.asarray, operands))
        return run(node, density.consts, operands)

    return Graph(tuple(nodes)).interpret(density.consts, (), step)


def _is_plain_read(node: Node) -> bool:
    """Modes that clip or fill were asked for, unless `vmap` made them of a slice."""
    if node.op != "gather":
        return node.op == "dynamic_slice"
    modes, numbers = lax.GatherScatterMode, node.params["dimension_numbers"]
    was_slice = node.params["mode"] == modes.CLIP and not numbers.collapsed_slice_dims
    return was_slice or node.params["mode"] == modes.PROMISE_IN_BOUNDS


def _outside(node: Node, indices: list[np.ndarray]) -> tuple[int, int] | None:
    """An index that is out of range, as the user wrote it, and its axis's length."""
    axes: Any = range(len(indices))
    if node.op == "gather":
        axes = node.params["dimension_numbers"].start_index_map
        indices = list(np.moveaxis(indices[0], -1, 0))
    for axis, index in zip(axes, indices, strict=True):
        length = node.inputs[0].shape[axis]
        if node.params["slice_sizes"][axis] == 1 and index.size:
            if index.max() >= length:
                return int(index.max()), length
            if index.min() < 0:
                return int(index.min()) - length, length
    return None


def _matters(density: Program, read: Node, start: Array) -> bool:
    """Rows that only pad the data may have any index, if they are masked."""

    def step(node: Node, operands: list[Any]) -> Any:
        if node is not read:
            return run(node, density.consts, operands, step)
        other = node.dtype.type(_STAND_IN).item()
        if node.op == "dynamic_slice":
            return jnp.full(node.shape, other, node.dtype)
        filled = {"mode": lax.GatherScatterMode.FILL_OR_DROP, "fill_value": other}
        return node.apply(*operands, params={**node.params, **filled})

    both = jax.jit(lambda x: (density(x), density.interpreted(step)(x)))
    aside = start + np.random.default_rng(0).normal(0, 0.1, start.shape)
    for x in (start, aside.astype(start.dtype)):
        clipped, changed = map(float, both(x))
        rounding = 16 * np.finfo(start.dtype).eps * abs(clipped)
        if np.isfinite(clipped) and not abs(clipped - changed) <= rounding:
            return True
    return False
