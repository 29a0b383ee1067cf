"""For blocks of coordinates: the terms that touch each, in tables of a few widths.

Padding every block to the largest degree would take O(d²) with a hub, so blocks of
like degree share a table, and each table becomes one family of clocks.

A hub's own clock reads all its neighbours at each of its proposals. Shared among their
events, that cost grows about as the fourth root of its degree, once it is
preconditioned.
"""

from typing import NamedTuple

import numpy as np

from pdmpjax.targets import FactorTarget

# Each table is compiled by itself, so two are merged if that adds only this share of
# reads, and in any case while there are too many.
_SPARE_SHARE, _SPARE_READS, _MOST_TABLES = 0.2, 256, 6


class Terms(NamedTuple):
    """The terms of one factor for each block. Padding repeats a term, with no places.

    Attributes:
        rows: `(blocks, width)`, the number of each term.
        places: `(blocks, width, k)`, where in the block each argument lies, or -1.
    """

    factor: int
    rows: np.ndarray
    places: np.ndarray


class Table(NamedTuple):
    """Blocks of like degree. A block that is short repeats its last coordinate.

    Attributes:
        members: `(blocks, size)`, the coordinates of each block.
    """

    members: np.ndarray
    terms: list[Terms]


class _Groups(NamedTuple):
    """Block b has `items[starts[b]:starts[b] + counts[b]]`."""

    items: np.ndarray
    starts: np.ndarray
    counts: np.ndarray

    @staticmethod
    def of(blocks: np.ndarray, items: np.ndarray, count: int) -> "_Groups":
        span = int(items.max()) + 1
        pairs = np.sort((blocks.astype(np.int64) * span + items).ravel())
        pairs = pairs[np.diff(pairs, prepend=-1) > 0]
        counts = np.bincount(pairs // span, minlength=count)
        return _Groups(
            (pairs % span).astype(np.int32), np.cumsum(counts) - counts, counts
        )

    def padded(self, blocks: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The items of these blocks on rows, and which of them are not padding."""
        counts = self.counts[blocks, None]
        columns = np.arange(counts.max())
        places = self.starts[blocks, None] + np.minimum(columns, counts - 1)
        return self.items[np.maximum(places, 0)], columns < counts


def tables_for(target: FactorTarget, labels: np.ndarray) -> list[Table]:
    """The tables for blocks numbered from zero, where x[i] is in block `labels[i]`."""
    count = int(labels.max()) + 1
    members = _Groups.of(labels, np.arange(len(labels)), count)
    place = np.empty(len(labels), np.int8 if members.counts.max() < 128 else np.int32)
    place[members.items] = (
        np.arange(len(labels)) - members.starts[labels[members.items]]
    )
    touching = [
        _Groups.of(labels[f.indices], np.arange(len(f.indices))[:, None], count)
        for f in target.factors
    ]
    arities = [1, *(f.indices.shape[1] for f in target.factors)]
    reads = np.stack([g.counts for g in (members, *touching)], axis=1) * arities

    tables = []
    for blocks in _classes(reads):
        terms = []
        for number, groups in enumerate(touching):
            if groups.counts[blocks].any():
                rows, real = groups.padded(blocks)
                arguments = target.factors[number].indices[rows]
                inside = real[..., None] & (labels[arguments] == blocks[:, None, None])
                terms.append(
                    Terms(number, rows, np.where(inside, place[arguments], -1))
                )
        tables.append(Table(members.padded(blocks)[0], terms))
    return tables


def _classes(reads: np.ndarray) -> list[np.ndarray]:
    """Sets of blocks, given how many coordinates each reads through each factor."""
    totals = reads.sum(axis=1)
    # Like blocks have about as many reads, and most of them through the same factor.
    keys = np.ceil(np.log2(totals)).astype(int) * reads.shape[1] + reads.argmax(axis=1)
    classes = [np.flatnonzero(keys == key) for key in np.unique(keys)]
    widths = [reads[blocks].max(axis=0) for blocks in classes]

    def added(pair: tuple[int, int]) -> int:
        merged = np.maximum(*(widths[i] for i in pair))
        return sum(len(classes[i]) * int(np.sum(merged - widths[i])) for i in pair)

    while len(classes) > 1:
        i, j = min(((i, j) for j in range(len(classes)) for i in range(j)), key=added)
        cheap = added((i, j)) <= _SPARE_SHARE * totals.sum() + _SPARE_READS
        if not cheap and len(classes) <= _MOST_TABLES:
            break
        classes[i] = np.union1d(classes[i], classes.pop(j))
        widths[i] = np.maximum(widths[i], widths.pop(j))
    return classes
