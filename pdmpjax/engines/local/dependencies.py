"""The dependency graph: which clocks an event of each clock renews."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse

from pdmpjax.process.local.clocks import LocalClocks

# Tables of neighbours may hold this many entries for each read.
_MOST_NEIGHBOURS = 8

Masks = Sequence[np.ndarray | bool]


class Dependents(NamedTuple):
    """After clock c, renew `clocks[spans[c, 0]:spans[c, 1]]`.

    `clocks` starts with a list of all clocks, which those that affect most others
    share. So a hub costs no memory that is quadratic.
    """

    spans: np.ndarray
    clocks: np.ndarray


def _incidence(
    tables: Sequence[np.ndarray], masks: Masks, size: int
) -> sparse.csr_array:
    """The matrix of clocks by coordinates, for the entries that the masks keep."""
    parts = []
    for table, mask in zip(tables, masks, strict=True):
        kept = np.broadcast_to(mask, table.shape)
        starts = np.concatenate([[0], np.cumsum(kept.sum(axis=1))])
        entries = np.ones(starts[-1], bool), table[kept], starts
        parts.append(sparse.csr_array(entries, shape=(len(table), size)))
    matrix = sparse.vstack(parts, format="csr")
    matrix.sum_duplicates()
    return matrix


def _writes(families: Sequence[LocalClocks], size: int) -> sparse.csr_array:
    written = [family.reads[:, family.writes] for family in families]
    return _incidence(written, [True] * len(written), size)


def dependents(families: Sequence[LocalClocks], firm: Masks, size: int) -> Dependents:
    """For each clock, the others with a `firm` read of a coordinate that it writes."""
    writes = _writes(families, size)
    reads = _incidence([family.reads for family in families], firm, size)
    count = writes.shape[0]
    readers = np.bincount(reads.indices, minlength=size)
    most = np.maximum.reduceat(readers[writes.indices], writes.indptr[:-1])
    sweeping = (most > count / 2) & (count > 64)
    pairs = (sparse.diags_array(~sweeping, dtype=bool) @ writes @ reads.T).tocoo()
    kept = (pairs.row != pairs.col) & pairs.data
    rows, columns = pairs.row[kept], pairs.col[kept]
    lengths = np.bincount(rows, minlength=count)
    ends = count + np.cumsum(lengths)
    spans = np.where(sweeping[:, None], [0, count], np.stack([ends - lengths, ends], 1))
    clocks = np.concatenate(
        [np.arange(count), columns[np.argsort(rows, kind="stable")]]
    )
    return Dependents(spans.astype(np.int32), clocks.astype(np.int32))


def neighbour_tables(
    families: Sequence[LocalClocks], firm: Masks, size: int
) -> list[np.ndarray] | None:
    """For each family, rows of a clock and then those that it shares a coordinate with.

    Rows are padded with the number of clocks. There are no tables if an event renews
    other clocks, or if they would be too large.
    """
    tables, writes = [family.reads for family in families], _writes(families, size)
    count, reads = writes.shape[0], _incidence(tables, [True] * len(tables), size)
    if np.bincount(writes.indices).max() > 1:
        return None
    firmly = (writes @ _incidence(tables, firm, size).T).tocoo()
    if np.any(firmly.row != firmly.col):
        return None
    linked = writes @ reads.T
    linked = (linked + linked.T).tocsr()
    linked.setdiag(False)
    linked.eliminate_zeros()
    found, first = [], 0
    for table in tables:
        rows = linked[first : first + len(table)]
        degrees = np.diff(rows.indptr)
        if len(table) * int(degrees.max()) > _MOST_NEIGHBOURS * reads.nnz:
            return None
        padded = np.full((len(table), 1 + degrees.max()), count, np.int32)
        padded[:, 0] = first + np.arange(len(table))
        padded[:, 1:][np.arange(degrees.max()) < degrees[:, None]] = rows.indices
        found.append(padded)
        first += len(table)
    return found
