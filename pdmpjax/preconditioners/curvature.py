"""Hessians of the potential, dense or sparse, from differences of its gradient."""

import itertools
import math
from collections.abc import Callable
from typing import Any

import numpy as np

# From points on the rows of an array to the potential's gradient at each.
GradientAt = Callable[[np.ndarray], np.ndarray]

# A probe moves by this share of a coordinate's scale.
_STEP = 0.1
# A smaller entry is not worth an edge, nor one that hardly stands out from its row.
_WEAKEST, _OVER_TYPICAL = 0.03, 6
_MOST_NEIGHBOURS = 14
# The numbers of classes into which coordinates are dealt. No two share a factor.
_FEW_CLASSES, _MANY_CLASSES = (43, 47, 49), (121, 125, 127)
# A field has at least this many couplings per coordinate of the whole model.
_LEAST_COUPLED = 0.2


def _responses(gradient_at: GradientAt, x: Any, scales: Any, moved: Any) -> Any:
    """The scaled Hessian times each row of `moved`."""
    steps = _STEP * scales * moved
    change = gradient_at(x + steps) - gradient_at(x - steps)
    return np.nan_to_num(change * scales / (2 * _STEP), posinf=0, neginf=0)


def dense_hessian(gradient_at: GradientAt, x: Any, scales: Any, among: Any) -> Any:
    """That of some coordinates, in units of their scales."""
    found = _responses(gradient_at, x, scales, np.eye(len(x))[among])[:, among]
    return (found + found.T) / 2


def sparse_hessian(gradient_at: GradientAt, x: Any, scales: Any) -> Any:
    """Its few large entries in units of the scales, or None if it has next to none.

    The scales are those of each coordinate given the others. All coordinates of one
    remainder move together, so a few hundred gradients serve in any dimension. Two
    remainders name a neighbour, by the Chinese remainder theorem, and a third confirms.
    """
    from scipy import sparse

    size = len(x)
    moduli = _FEW_CLASSES if size <= math.prod(_FEW_CLASSES[:2]) else _MANY_CLASSES
    tables = []
    for modulus in moduli:
        tables.append(_class_responses(gradient_at, x, scales, modulus))
        if np.count_nonzero(tables[-1]) < size * (1 + _LEAST_COUPLED):
            return None
    rows, columns = _candidates(tables)
    totals, counts = np.zeros((2, len(rows)))
    for table in tables:
        # Two neighbours in one class show only their sum.
        cells = rows * table.shape[1] + columns % table.shape[1]
        alone = np.bincount(cells)[cells] == 1
        totals, counts = totals + alone * table.ravel()[cells], counts + alone
    mirror = np.lexsort((rows, columns))
    values = (totals + totals[mirror]) / np.maximum(counts + counts[mirror], 1)
    if np.count_nonzero(values[rows != columns]) < size * _LEAST_COUPLED:
        return None
    return sparse.csr_array((values, (rows, columns)), shape=(size, size))


def _class_responses(gradient_at: GradientAt, x: Any, scales: Any, modulus: int) -> Any:
    """For each coordinate and class, the sum of their entries if it stands out."""
    moved = np.arange(len(x)) % modulus == np.arange(modulus)[:, None]
    table = np.ascontiguousarray(_responses(gradient_at, x, scales, moved).T)
    # A soft constraint on a sum couples everything a little, in a pattern of rank one.
    level = np.median(table, axis=1)
    table -= np.outer(level, level @ table / max(level @ level, 1e-300))
    ranked = np.sort(np.abs(table), axis=1)
    least = np.maximum(_OVER_TYPICAL * ranked[:, modulus // 2], _WEAKEST)
    least = np.maximum(least, ranked[:, -_MOST_NEIGHBOURS - 2])
    return np.where(np.abs(table) > least[:, None], table, 0)


def _candidates(tables: list[Any]) -> tuple[Any, Any]:
    """The pairs, in order, that respond to each other in every table."""
    first, second, third = tables
    (size, p), q = first.shape, second.shape[1]
    number = np.empty((p, q), int)
    number[np.arange(p * q) % p, np.arange(p * q) % q] = np.arange(p * q)
    most = [np.count_nonzero(table, axis=1).max() for table in (first, second)]
    classes = (
        np.argsort(table == 0, axis=1, kind="stable")[:, :count].T
        for table, count in zip((first, second), most, strict=True)
    )
    rows, found = np.arange(size), []
    # In a very long field, the nearest coordinate with those remainders is taken.
    lowest = np.clip(rows - p * q // 2, 0, max(0, size - p * q))
    for a, b in itertools.product(*classes):
        columns = lowest + (number[a, b] - lowest) % (p * q)
        sizes = first[rows, a], second[rows, b], third[rows, columns % third.shape[1]]
        found.append((rows * size + columns)[np.all(sizes, axis=0) & (columns < size)])
    pairs = np.concatenate(found)
    return np.divmod(np.intersect1d(pairs, pairs % size * size + pairs // size), size)
