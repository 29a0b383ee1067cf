"""Code that is written once, and runs in NumPy on the host or in JAX under a trace.

Each function takes the namespace `xp`. In NumPy a loop is Python's own, so the host
compiles nothing for it.
"""

import contextlib
from collections.abc import Callable, Iterator
from contextvars import ContextVar
from functools import partial
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

T = TypeVar("T")
# Up to this length a mask takes less time than the compilation of a scan.
_LONGEST_MASKED = 512
_is_branchless = ContextVar("is_branchless", default=False)


def namespace_of(*trees: Any) -> Any:
    """`jax.numpy` if any value is a JAX array, and otherwise NumPy."""
    in_jax = any(isinstance(x, jax.Array) for x in jax.tree.leaves(trees))
    return jnp if in_jax else np


def while_loop(
    xp: Any, goes_on: Callable[[T], Any], step: Callable[[T], T], first: T
) -> T:
    if xp is not np:
        return lax.while_loop(goes_on, step, first)
    while goes_on(first):
        first = step(first)
    return first


def fori_loop(xp: Any, count: Any, step: Callable[[Any, T], T], first: T) -> T:
    if xp is not np:
        return lax.fori_loop(0, count, step, first)
    for i in range(count):
        first = step(i, first)
    return first


@contextlib.contextmanager
def branchless(is_wanted: bool = True) -> Iterator[None]:
    """While this holds, `cond` traces both sides and selects, as suits a GPU."""
    token = _is_branchless.set(is_wanted)
    try:
        yield
    finally:
        _is_branchless.reset(token)


def cond(xp: Any, condition: Any, then: Callable[[], T], otherwise: T) -> T:
    """`then()` if the condition holds. If not, it need not be computed."""
    if xp is np or condition is False:
        return then() if condition else otherwise
    if _is_branchless.get():
        return jax.tree.map(partial(jnp.where, condition), then(), otherwise)
    return lax.cond(condition, then, lambda: otherwise)


def choose(xp: Any, condition: Any, if_true: T, if_false: T) -> T:
    """One of two pytrees."""
    if xp is np:
        return if_true if condition else if_false
    return jax.tree.map(lambda *both: xp.where(condition, *both), if_true, if_false)


def stacked(xp: Any, count: int, function: Callable[[Any], T]) -> T:
    """The pytrees `function(i)`, along a new first axis."""
    if xp is not np:
        return lax.map(function, jnp.arange(count))
    return jax.tree.map(lambda *rows: np.stack(rows), *map(function, range(count)))


def with_entries(xp: Any, array: Any, index: Any, values: Any) -> Any:
    """The array with `values` at `index`. The old one must not be used again."""
    if xp is not np:
        return array.at[index].set(values)
    array[index] = values
    return array


def with_added(xp: Any, array: Any, indices: Any, values: Any) -> Any:
    """As `with_entries`, but it adds along the last axis, and an index may repeat."""
    if xp is not np:
        return jnp.asarray(array).at[..., indices].add(values)
    np.add.at(array.T, indices, values.T)
    return array


def largest(xp: Any, values: Any, count: int) -> Any:
    """The indices of the largest values, largest first."""
    count = min(count, len(values))
    return np.argsort(-values)[:count] if xp is np else lax.top_k(values, count)[1]


def running_minimum(xp: Any, values: Any) -> Any:
    """Along the first axis."""
    if xp is np:
        return np.minimum.accumulate(values)
    if len(values) > _LONGEST_MASKED:
        return lax.cummin(values)
    earlier = jnp.tri(len(values), dtype=bool)[..., None]
    return jnp.where(earlier, values, np.inf).min(axis=1)


def counts_below(xp: Any, ordered: Any, values: Any) -> Any:
    """Row by row, how many ordered entries are below each value, and not above it."""
    if xp is np:
        rows = list(zip(ordered, values, strict=True))
        sides: Any = "left", "right"
        return np.array(
            [[np.searchsorted(*row, side) for row in rows] for side in sides]
        )
    length, takes_ties = ordered.shape[1], np.array([False, True])[:, None, None]

    def halved(i: Any, counts: Any) -> Any:
        more = counts + (1 << (length.bit_length() - 1 - i)).astype(np.int32)
        last = jnp.take_along_axis(ordered[None], more - 1, axis=2, mode="clip")
        holds = (last < values) | (takes_ties & (last == values))
        return jnp.where(holds & (more <= length), more, counts)

    # JAX's `searchsorted` cannot be held in a program of ours from version 0.12 on.
    first = jnp.zeros((2, *values.shape), np.int32)
    return lax.fori_loop(0, length.bit_length(), halved, first)


def median_where(xp: Any, values: Any, counts: Any) -> Any:
    """The median of those values that count, or zero if none does."""
    ordered, number = xp.sort(xp.where(counts, values, np.inf)), counts.sum()
    return xp.where(number, (ordered[(number - 1) // 2] + ordered[number // 2]) / 2, 0)
