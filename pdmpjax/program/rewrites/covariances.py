"""A normal density's log-determinant and quadratic form, however they are spelled.

Both are sums: of logarithms down the diagonal of a Cholesky factor, and of squares down
a solved column. Where such terms are summed in whole groups, each becomes an equal
share of its group's composite.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import lru_cache
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from pdmpjax.program.graphs.builder import Replacement
from pdmpjax.program.graphs.graph import Graph, Node, ancestors, evaluate_from
from pdmpjax.program.graphs.linalg import symmetric
from pdmpjax.program.rewrites import composites
from pdmpjax.program.rewrites.registry import (
    either_way,
    is_real,
    literal,
    rewrite,
    unbroadcast,
)

_MOVES = frozenset({"transpose", "reshape", "squeeze", "broadcast_in_dim"})
# Beyond this, float32 could not number the entries.
_MOST_ENTRIES = 2**24
_DEPTH = 6


class _Sum(NamedTuple):
    """A sum over these axes of an array of this shape."""

    shape: tuple[int, ...]
    axes: tuple[int, ...]

    def rows(self, entries: np.ndarray) -> np.ndarray:
        """The entries, with a row for each output."""
        moved = np.moveaxis(entries, self.axes, range(-len(self.axes), 0))
        return moved.reshape(-1, np.prod([self.shape[a] for a in self.axes], dtype=int))


@rewrite("reduce_sum")
def _sum(node: Node) -> Replacement | None:
    (terms,) = node.inputs
    if not terms.uses_input or not is_real(node):
        return None
    found = _shares(terms, _Sum(terms.shape, tuple(node.params["axes"])), _DEPTH)
    return found and _joined(node.apply, [found])


@rewrite("dot_general")
def _inner_product(node: Node) -> Replacement | None:
    (a, b), (summed, batch) = node.inputs, node.params["dimension_numbers"]
    axes, kept = tuple(summed[0]), list(batch[0])
    alike = axes == tuple(summed[1]) and kept == list(batch[1]) == sorted(kept)
    if not (alike and a.shape == b.shape and len(axes) + len(kept) == len(a.shape)):
        return None
    found = _product_shares(a, b, _Sum(a.shape, axes)) if is_real(node) else None
    return found and _joined(lambda x: jnp.sum(x, axes), [found])


def _joined(function: Callable[..., Any], parts: Sequence[Any]) -> Replacement:
    """`function` of the parts, which are replacements or nodes."""
    parts = [Replacement(lambda x: x, p) if isinstance(p, Node) else p for p in parts]

    def whole(*values: Array) -> Any:
        rest = iter(values)
        return function(*(p.function(*[next(rest) for _ in p.operands]) for p in parts))

    return Replacement(whole, *(node for part in parts for node in part.operands))


def _is_uniform(node: Node) -> bool:
    return np.prod(unbroadcast(node).shape) == 1


def _shares(node: Node, total: _Sum, depth: int) -> Replacement | None:
    """Other terms with the same total, if this node has any that can be grouped."""
    if node.shape != total.shape or not depth:
        return None
    if node.op == "log":
        return _logdet_shares(node.inputs[0], total)
    if node.op in ("square", "mul"):
        found = _product_shares(node.inputs[0], node.inputs[-1], total)
        if found or node.op == "square":
            return found
    if node.op in ("add", "sub", "neg"):
        linear = [True] * len(node.inputs)
    elif node.op in ("mul", "div"):
        a, b = map(_is_uniform, node.inputs)
        linear = [b, a and not b and node.op == "mul"]
    else:
        return None
    pairs = list(zip(node.inputs, linear, strict=True))
    parts = [(ok and _shares(i, total, depth - 1)) or i for i, ok in pairs]
    return None if parts == list(node.inputs) else _joined(node.apply, parts)


def _logdet_shares(entries: Node, total: _Sum) -> Replacement | None:
    factor = _origin(entries)
    if not _is_factor(factor):
        return None
    size, places = factor.shape[-1], _places(entries, factor)
    matrices, rows, columns = places // size**2, places // size % size, places % size
    if (places < 0).any() or (rows != columns).any():
        return None
    if not _in_whole_groups(total, matrices, rows, size):
        return None

    def shares(k: Array) -> Array:
        share = composites.pd_logdet(k)[..., None, None] / (2 * size)
        return _moved(entries, factor, share)

    return _joined(shares, [_covariance(factor)])


def _product_shares(a: Node, b: Node, total: _Sum) -> Replacement | None:
    (a, first), (b, second) = _unscaled(a), _unscaled(b)
    if a.shape != total.shape or b.shape != total.shape:
        return None
    for solved, other in ((a, b), (b, a)):
        end = _origin(solved)
        start = end if solved is other else _first_of_two_solves(solved, other)
        factor = start and _factor_of(start, forward=True)
        if start is None or factor is None:
            continue
        left, size = start.params["left_side"], factor.shape[-1]
        places, width = _places(solved, end), end.shape[-1]
        if left:
            columns = places // (size * width) * width + places % width
        else:
            columns = places // size
        rows = places // width % size if left else places % size
        if (places < 0).any() or not _in_whole_groups(total, columns, rows, size):
            return None
        parts = [_covariance(factor), start.inputs[1], *first, *second]
        return _joined(_form_shares(solved, end, left), parts)
    return None


def _form_shares(solved: Node, end: Node, left: bool) -> Callable[..., Array]:
    def shares(k: Array, r: Array, *scales: Array) -> Array:
        share = composites.pd_form(k, r if left else r.mT) / k.shape[-1]
        out = _moved(solved, end, jnp.expand_dims(share, -2 if left else -1))
        for scale in scales:
            out = out * scale
        return out

    return shares


def _unscaled(node: Node) -> tuple[Node, list[Node]]:
    """The node without a factor that all its entries share, and any such factor."""
    for scale, rest in either_way(node) if node.op == "mul" else ():
        if _is_uniform(scale) and not _is_uniform(rest):
            return rest, [scale]
    return node, []


def _first_of_two_solves(solved: Node, other: Node) -> Node | None:
    """The first solve of `cho_solve`, if `solved` is its result for `other`."""
    end = _origin(solved)
    if (factor := _factor_of(end, forward=False)) is None:
        return None
    start, source = _origin(end.inputs[1]), _origin(other)
    if _factor_of(start, forward=True) is not factor or start.shape != end.shape:
        return None
    if start.params["left_side"] != end.params["left_side"]:
        return None
    if _origin(start.inputs[1]) is not source or source.aval.size >= _MOST_ENTRIES:
        return None
    unmoved = np.array_equal(_places(end.inputs[1], start), _numbered(start.shape))
    given = _places(start.inputs[1], source).ravel()[_places(solved, end)]
    return start if unmoved and np.array_equal(given, _places(other, source)) else None


def _factor_of(solve: Node, forward: bool) -> Node | None:
    """The Cholesky factor that a node solves with: as it is, or else transposed."""
    if solve.op != "triangular_solve" or solve.params["unit_diagonal"]:
        return None
    triangle, params = solve.inputs[0], solve.params
    factor, flip = _origin(triangle), params["transpose_a"] == params["left_side"]
    if not _is_factor(factor) or factor.shape != triangle.shape:
        return None
    if (params["lower"] != flip) != forward or solve.aval.size >= _MOST_ENTRIES:
        return None
    places = _places(triangle, factor)
    read = np.tril(places if params["lower"] else places.mT)
    return factor if np.array_equal(read, np.tril(_numbered(factor.shape))) else None


def _is_factor(node: Node) -> bool:
    usable = node.op == "cholesky" and node.uses_input and is_real(node)
    return usable and 0 < node.aval.size < _MOST_ENTRIES


def _covariance(factor: Node) -> Node | Replacement:
    """The symmetric matrix that was factorised."""
    (k,) = factor.inputs
    halved = k.op == "div" and literal(k.inputs[1]) == 2 and k.inputs[0].op == "add"
    rank = len(k.shape)
    for a, b in either_way(k.inputs[0]) if halved else ():
        swapped = (*range(rank - 2), rank - 1, rank - 2)
        moves_a = b.op == "transpose" and b.inputs[0] is a
        if moves_a and tuple(b.params["permutation"]) == swapped:
            return k
    return Replacement(symmetric, k)


def _in_whole_groups(
    total: _Sum, groups: np.ndarray, members: np.ndarray, size: int
) -> bool:
    """Whether each output has every member of a group once, or none of them."""
    codes = np.sort(total.rows(groups * size + members), axis=1)
    if not codes.size or codes.shape[1] % size:
        return False
    codes = codes.reshape(-1, size)
    return bool(np.all(codes == codes[:, :1] // size * size + np.arange(size)))


def _origin(node: Node) -> Node:
    """The array whose entries the node holds, moved about and perhaps with zeros."""
    while True:
        if node.op in _MOVES or _is_fixed_gather(node):
            node = node.inputs[0]
        elif _is_mask(node):
            node = node.inputs[2]
        else:
            return node


def _is_fixed_gather(node: Node) -> bool:
    if node.op != "gather" or not _is_fixed(node.inputs[1]):
        return False
    # Any other fill would be taken for the number of an entry.
    fill = node.params["fill_value"]
    return fill is None or fill == 0 or bool(np.isnan(fill))


def _is_mask(node: Node) -> bool:
    if node.op != "select_n" or len(node.inputs) != 3:
        return False
    return literal(node.inputs[1]) == 0 and _is_fixed(node.inputs[0])


def _is_fixed(node: Node) -> bool:
    """Whether the code itself gives its value, with no data."""
    return not node.uses_input and all(
        n.op != "const" and not n.graphs for n in ancestors([node])
    )


def _moved(node: Node, origin: Node, values: Array) -> Array:
    """The node, had its origin these values."""
    return evaluate_from([node], {origin: jnp.broadcast_to(values, origin.shape)})[0]


def _numbered(shape: tuple[int, ...]) -> np.ndarray:
    return np.arange(np.prod(shape, dtype=int)).reshape(shape)


def _places(node: Node, origin: Node) -> np.ndarray:
    """For each entry its flat index in the origin, or -1 if it has none."""
    copies = {origin: Node("input", params={"index": 0}, aval=origin.aval)}
    for step in ancestors([node], copies):
        if step is not origin:
            inputs = tuple(copies[i] for i in step.inputs)
            copies[step] = replace(step, inputs=inputs, traceback=None)
    return _followed(Graph((copies[node],)), origin.shape, origin.dtype)


@lru_cache(maxsize=32)
def _followed(moves: Graph, shape: tuple[int, ...], dtype: Any) -> np.ndarray:
    numbers = (_numbered(shape) + 1).astype(dtype)
    spec = jax.ShapeDtypeStruct(shape, dtype)
    with jax.core.eval_context():
        (found,) = (
            jax.jit(lambda x: moves.evaluate((), [x])).lower(spec).compile()(numbers)
        )
    return np.nan_to_num(np.asarray(found, float), nan=0).astype(int) - 1
