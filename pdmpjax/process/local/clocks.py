"""Clocks that declare what they read and what their jumps write."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np
from jax import Array

from pdmpjax.arguments import as_rows, is_traced, require_positive
from pdmpjax.process.flows import EllipticalFlow, LinearFlow
from pdmpjax.process.parts import Jump, Process


class LocalClocks:
    """A family of m like clocks, of which clock j sees only the coordinates `reads[j]`.

    It rings at the positive part of `rate(x, v)`, and then calls `jump(key, x, v)`,
    which returns a new `(x, v)`. All of these vectors hold the k coordinates it sees.
    A clock whose rate reads neither `x` nor `v` is a timer, and no event renews it.

    Args:
        reads: an `(m, k)` array of integers.
        writes: the columns of `reads` that a jump changes. By default all. If they
            repeat a coordinate, the first counts.
        data: a pytree with m rows. Row j is then the last argument of both functions.
        loose: booleans that broadcast to `(m, k)`. For these reads the bound holds at
            any velocity up to the process's `speed`, so a change does not renew it.
    """

    def __init__(
        self,
        rate: Callable[..., Array],
        jump: Jump,
        reads: Any,
        writes: Sequence[int] | None = None,
        data: Any = None,
        *,
        loose: Any = False,
    ) -> None:
        if not (callable(rate) and callable(jump)):
            raise TypeError(
                "LocalClocks takes the functions rate(x, v) and jump(key, x, v), and "
                "then the coordinates that each clock reads."
            )
        self.rate, self.jump, self.reads = rate, jump, as_indices(reads, "reads")
        count, width = self.reads.shape
        self.writes = np.arange(width) if writes is None else np.asarray(writes)
        listed = self.writes.ndim == 1 and self.writes.dtype.kind in "iu"
        if not (
            listed and self.writes.size and np.isin(self.writes, range(width)).all()
        ):
            raise ValueError(
                f"writes must list columns of reads, from 0 to {width - 1}, not "
                f"{writes!r:.60}. A jump can write only what its clock reads."
            )
        empty = not jax.tree.leaves(data)
        self.data, rows = (data, count) if empty else as_rows(data, "data")
        if rows != count:
            raise ValueError(
                f"data has {rows} rows and reads has {count}. Give one row a clock."
            )
        try:
            self.loose = np.broadcast_to(np.asarray(loose, bool), (count, width))
        except ValueError:
            raise ValueError(
                f"loose must broadcast to the shape of reads, {(count, width)}."
            ) from None


@dataclass(frozen=True)
class LocalProcess(Process):
    """A `Process` of `LocalClocks`. An event renews only the clocks that read it.

    Args:
        flow: `LinearFlow()`, or `EllipticalFlow()` if no read is loose.
        speed: the velocity up to which `loose` reads hold. A jump beyond it, or one
            that moves a position, renews every clock: that is slow, but still exact.
        keeps_speed: a promise that no jump goes beyond `speed`, which lets clocks with
            loose reads run in parallel. A breach then counts as a violation.
    """

    clocks: Sequence[LocalClocks]  # type: ignore[assignment]
    speed: float = 1.0
    keeps_speed: bool = False

    def __post_init__(self) -> None:
        listed = isinstance(self.clocks, Sequence) and self.clocks
        if not listed or not all(isinstance(c, LocalClocks) for c in self.clocks):
            raise TypeError(
                "clocks must be a list of at least one pdmp.LocalClocks, not "
                f"{self.clocks!r:.60}. For a timer, give them a constant rate."
            )
        require_positive("speed", self.speed)
        circles = isinstance(self.flow, EllipticalFlow) and self.flow.centre is None
        loose = any(family.loose.any() for family in self.clocks)
        if not (isinstance(self.flow, LinearFlow) or (circles and not loose)):
            raise TypeError(
                "In a LocalProcess each coordinate moves by itself, so flow must be "
                "pdmp.LinearFlow() or, with no loose reads, pdmp.EllipticalFlow()."
            )


def as_indices(indices: Any, name: str) -> np.ndarray:
    """An `(m, k)` array of coordinates, of its own, that is known while tracing."""
    if is_traced(jax.tree.leaves(indices)):
        raise TypeError(
            f"{name} set the dependency graph, so they cannot be traced. Make them "
            "with NumPy, or outside jit and vmap."
        )
    try:
        array = np.asarray(indices)
    except ValueError:
        raise ValueError(
            f"The rows of {name} differ in length. Make one family for each length."
        ) from None
    if array.size == 0:
        raise ValueError(f"{name} is empty, so there are no terms. Give at least one.")
    if array.dtype.kind not in "iu":
        raise TypeError(f"{name} must be integers, not {array.dtype}. Use astype(int).")
    if array.ndim != 2:
        raise ValueError(
            f"{name} must have the shape (m, k), one row a term, not {array.shape}. "
            f"For one coordinate a term, use {name}[:, None]."
        )
    if array.min() < 0 or array.max() >= 2**31:
        worst = array.min() if array.min() < 0 else array.max()
        raise ValueError(f"{name} holds {worst}, which is out of range. Count from 0.")
    return array.astype(np.int32)


def require_in_range(indices: np.ndarray, size: int, who: str) -> None:
    """Refuse an index past the position's end, which JAX would clamp in silence."""
    if indices.max() >= size:
        raise ValueError(
            f"{who} has the index {indices.max()}, which is out of range for a "
            f"position of {size} coordinates. Count from 0, or give a longer init."
        )


def first_places(among: np.ndarray, sought: np.ndarray) -> np.ndarray:
    """Row by row, the first column of `among` that holds each of `sought`, or -1."""
    width = among.shape[1]
    dtype = np.int8 if width < 128 else np.int32
    if width <= 16:
        places = np.full(sought.shape, -1, dtype)
        for column in reversed(range(width)):
            places[sought == among[:, column, None]] = column
        return places
    offsets = np.arange(len(among))[:, None] * 2**31
    keys, first = np.unique(among + offsets, return_index=True)
    found = np.minimum(np.searchsorted(keys, sought + offsets), len(keys) - 1)
    return np.where(keys[found] == sought + offsets, first[found] % width, -1).astype(
        dtype
    )
