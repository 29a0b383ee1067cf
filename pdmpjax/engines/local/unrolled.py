"""`vmap` for a function of a few numbers, with each number as a vector of its own.

Plain `vmap` leaves short axes innermost, where a CPU cannot use its vector units. Here
slices, pads and sums over short axes happen while tracing, and only arithmetic on whole
vectors is left. This changes the speed alone.
"""

import math
from collections import Counter
from collections.abc import Callable
from functools import reduce
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from pdmpjax.process.lanes import any_lane
from pdmpjax.program import Node, trace
from pdmpjax.program.graphs.graph import run

# A larger array stays whole.
_LARGEST = 24
# A value that takes more operations than this is worth keeping in memory.
_DEAR = 8
_ELEMENTWISE = frozenset(
    {"add", "add_any", "sub", "mul", "div", "neg", "abs", "sign", "max", "min", "sqrt"}
    | {"rsqrt", "square", "integer_pow", "pow", "exp", "expm1", "log", "log1p", "tanh"}
    | {"logistic", "sin", "cos", "and", "or", "not", "lt", "le", "gt", "ge", "eq", "ne"}
    | {"select_n", "is_finite", "convert_element_type", "clamp"}
)
_REDUCTIONS: dict[str, Callable[[Array, Array], Array]] = {
    "reduce_sum": lax.add,
    "reduce_max": lax.max,
    "reduce_min": lax.min,
    "reduce_or": lax.bitwise_or,
    "reduce_and": lax.bitwise_and,
}


def unrolled_vmap(function: Callable[..., Any], one: Array, *args: Any) -> Any:
    """`jax.vmap(function)(*args)`. `one` is 1, in a way that XLA cannot see.

    XLA repeats cheap operations in every loop that uses them, but never a division. So
    a value that is used often and has grown costly is divided by `one`, which is exact.
    """
    program = trace(function, *jax.tree.map(lambda x: x[0], args))
    graph, leaves = program.graph, jax.tree.leaves(args)
    lanes, uses = len(leaves[0]), Counter(i for n in graph.nodes for i in n.inputs)
    uses.update(graph.outputs)
    costs: dict[Node, float] = {}

    def step(node: Node, operands: list[Any]) -> Any:
        if not node.uses_input:
            return run(node, program.consts, operands)
        sizes = [n.aval and math.prod(n.shape) for n in (node, *node.inputs)]
        rule = _rule(node) if all(n and n <= _LARGEST for n in sizes) else None
        if rule is None:
            axes = tuple(0 if i.uses_input else None for i in node.inputs)
            whole = jax.vmap(lambda *xs: run(node, program.consts, xs), axes)
            return whole(*map(_whole, operands))
        pairs = zip(node.inputs, operands, strict=True)
        grid = rule(node, *(_apart(x, i.uses_input, lanes) for i, x in pairs))
        cost = sum(costs.get(i, 0) for i in set(node.inputs)) + (node.op not in _MOVES)
        cost *= sizes[1] / sizes[0] if node.op in _REDUCTIONS else 1
        if uses[node] > 1 and cost > _DEAR and node.dtype == one.dtype:
            return _grid(node.shape, lambda index: grid[index] / one)
        costs[node] = cost
        return grid

    def outputs() -> list[Any]:
        found = graph.interpret(program.consts, leaves, step)
        pairs = zip(graph.outputs, found, strict=True)
        return [
            (list(x.flat) if _is_grid(x) else x)
            if node.uses_input
            else lax.broadcast(x, (lanes,))
            for node, x in pairs
        ]

    joined = [
        jnp.stack(x, axis=1).reshape(lanes, *node.shape) if isinstance(x, list) else x
        for node, x in zip(graph.outputs, fenced(outputs, one > 0), strict=True)
    ]
    return jax.tree.unflatten(program.out_tree, joined)


def fenced(compute: Callable[[], Any], true: Array) -> Any:
    """`compute()`, in a branch that is always taken. XLA fuses nothing across it."""
    once = jax.jit(compute)
    blank = jax.tree.map(lambda s: jnp.zeros(s.shape, s.dtype), once.eval_shape())
    return lax.cond(any_lane(true), once, lambda: blank)


def _grid(
    shape: tuple[int, ...], entry: Callable[[tuple[int, ...]], Any]
) -> np.ndarray:
    grid = np.empty(shape, object)
    for index in np.ndindex(shape):
        grid[index] = entry(index)
    return grid


def _is_grid(value: Any) -> bool:
    """Whether this is a NumPy array of vectors, each with one entry a lane."""
    return isinstance(value, np.ndarray) and value.dtype == object


def _apart(value: Any, varies: bool, lanes: int) -> np.ndarray:
    if _is_grid(value):
        return value
    value = value if varies else lax.broadcast(value, (lanes,))
    flat = value.reshape(lanes, -1)
    columns = (lax.index_in_dim(flat, i, 1, False) for i in range(flat.shape[1]))
    return _grid(value.shape[1:], lambda _: next(columns))


def _whole(value: Any) -> Any:
    if not _is_grid(value):
        return value
    return jnp.stack(list(value.flat), axis=1).reshape(-1, *value.shape)


def _rule(node: Node) -> Callable[..., np.ndarray] | None:
    if node.op in _ELEMENTWISE:
        return _elementwise
    if node.op in _REDUCTIONS:
        return _reduced
    if node.op == "pad" and any(min(c) < 0 for c in node.params["padding_config"]):
        return None
    if node.op == "reshape" and node.params["dimensions"] is not None:
        return None
    return _MOVES.get(node.op)


def _elementwise(node: Node, *grids: np.ndarray) -> np.ndarray:
    spread = [np.broadcast_to(grid, node.shape) for grid in grids]
    return _grid(node.shape, lambda index: node.apply(*(g[index] for g in spread)))


def _reduced(node: Node, grid: np.ndarray) -> np.ndarray:
    axes = node.params["axes"]
    last = np.moveaxis(grid, axes, range(-len(axes), 0)).reshape(*node.shape, -1)
    return _grid(node.shape, lambda index: reduce(_REDUCTIONS[node.op], last[index]))


def _broadcast(node: Node, grid: np.ndarray) -> np.ndarray:
    sizes = dict(zip(node.params["broadcast_dimensions"], grid.shape, strict=True))
    shape = [sizes.get(axis, 1) for axis in range(len(node.shape))]
    return np.broadcast_to(grid.reshape(shape), node.shape)


def _sliced(node: Node, grid: np.ndarray) -> np.ndarray:
    p = node.params
    strides = p["strides"] or [1] * grid.ndim
    index: Any = *map(slice, p["start_indices"], p["limit_indices"], strides), ...
    return grid[index]


def _padded(node: Node, grid: np.ndarray, filler: np.ndarray) -> np.ndarray:
    padded = np.broadcast_to(filler, node.shape).copy()
    sides = zip(node.params["padding_config"], node.shape, strict=True)
    index: Any = *(slice(low, n - high, gap + 1) for (low, high, gap), n in sides), ...
    padded[index] = grid
    return padded


_MOVES: dict[str, Any] = {
    "broadcast_in_dim": _broadcast,
    "concatenate": lambda node, *grids: np.concatenate(grids, node.params["dimension"]),
    "pad": _padded,
    "reshape": lambda node, grid: grid.reshape(node.shape),
    "slice": _sliced,
    "squeeze": lambda node, grid: grid.reshape(node.shape),
    "stack": lambda node, *grids: np.stack(grids, node.params["axis"]),
    "transpose": lambda node, grid: grid.transpose(node.params["permutation"]),
}
