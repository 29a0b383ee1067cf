"""Sums over rows of data, cut down to the distinct rows and how often each occurs.

Surveys, counts and designed experiments repeat the same few rows many times over.
Their number is rounded up, so that a few rows more or less seldom compile anew.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from pdmpjax.arguments import is_traced
from pdmpjax.errors import NoRowsError
from pdmpjax.program.compiling.compiled import is_staging
from pdmpjax.program.graphs.graph import Node, evaluate_from, run
from pdmpjax.program.graphs.program import Program
from pdmpjax.program.rewrites.rows.row_sums import RowSums, sums_by_length

_FEWEST_ROWS = 200
# Weights cost a little, so at most this share of the rows may be distinct.
_MOST_DISTINCT = 0.6
# The number of rows that are kept has only so many binary digits.
_DIGITS_OF_COUNT = 4
# With more rows than these, padding would cost more than a compilation.
_MOST_PADDED = 20_000


def with_repeats_counted(program: Program) -> Callable[..., Any] | None:
    """The same function of one argument with such sums cut down, if it has any."""
    if is_traced(program.consts) or is_staging():
        return None
    shortened: dict[Node, tuple[RowSums, Any, Any]] = {}
    for count, sums in sums_by_length(program.graph.nodes).items():
        separable = [n for n in sums if count >= _FEWEST_ROWS and _separable(n)]
        if not separable:
            continue
        whole = _columns(program, RowSums(separable))
        distinct = _distinct(list(whole.values()))
        if distinct is None and count <= _MOST_PADDED and separable == sums:
            distinct = np.arange(count), np.ones(count, np.int32)
        if distinct is not None:
            distinct = _padded(*distinct)
            # Each sum by itself, since one may feed the rows of another.
            kept = {key: column[distinct[0]] for key, column in whole.items()}
            for node in separable:
                rows = RowSums([node])
                shortened[node] = rows, [kept[c] for c in rows.columns], distinct[1]
    if not shortened:
        return None

    def function(x: Any) -> Any:
        values: dict[Node, Any] = {}

        def step(node: Node, operands: list[Any]) -> Any:
            values.update(zip(node.inputs, operands, strict=True))
            if node not in shortened:
                return run(node, program.consts, operands)
            rows, columns, counts = shortened[node]
            return rows(columns, values, counts)[0]

        return program.interpreted(step)(x)

    return function


def _separable(node: Node) -> bool:
    try:
        return bool(RowSums([node]).columns)
    except NoRowsError:
        return False


def _columns(program: Program, rows: RowSums) -> dict[Any, np.ndarray]:
    found = evaluate_from([node for node, _ in rows.columns], {}, program.consts)
    pairs = zip(rows.columns, found, strict=True)
    return {key: np.moveaxis(np.asarray(array), key[1], 0) for key, array in pairs}


def _distinct(columns: list[np.ndarray]) -> tuple[np.ndarray, np.ndarray] | None:
    """The places of the distinct rows and their counts, if few enough are distinct."""
    count = len(columns[0])
    # Where that many repeat, a sample of this size holds some two dozen repeats.
    size = min(count, 8 * math.isqrt(count))
    sample = np.random.default_rng(0).choice(count, size, replace=False)
    if len(np.unique(_as_bytes([column[sample] for column in columns]))) == size:
        return None
    _, places, counts = np.unique(
        _as_bytes(columns), return_index=True, return_counts=True
    )
    if len(places) > _MOST_DISTINCT * count:
        return None
    # Out of order, since adding to one group many times in a row is slow.
    order = np.random.default_rng(0).permutation(len(places))
    return places[order], counts[order].astype(np.int32)


def _padded(places: np.ndarray, counts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """With rows that count for nothing. As copies, they are as finite as the rest."""
    spare = -len(places) % 2 ** max(len(places).bit_length() - _DIGITS_OF_COUNT, 4)
    return np.pad(places, (0, spare), "wrap"), np.pad(counts, (0, spare))


def _as_bytes(columns: list[np.ndarray]) -> np.ndarray:
    """Each row as one value, which equals another only if all their bits do."""
    flat = (np.ascontiguousarray(c.reshape(len(c), -1)) for c in columns)
    joined = np.hstack([column.view(np.uint8) for column in flat])
    return joined.view(f"V{joined.shape[1]}")[:, 0]
