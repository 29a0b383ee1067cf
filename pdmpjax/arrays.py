"""Code that is written once, and runs in NumPy on the host or in JAX under a trace.

Each function takes the namespace `xp`. In NumPy a loop is Python's own, so the host
compiles nothing for it.
"""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

T = TypeVar("T")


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


def cond(xp: Any, condition: Any, then: Callable[[], T], otherwise: T) -> T:
    """`then()` if the condition holds. If not, it is not computed."""
    if xp is np or condition is False:
        return then() if condition else otherwise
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


def largest(xp: Any, values: Any, count: int) -> Any:
    """The indices of the largest values, largest first."""
    count = min(count, len(values))
    return np.argsort(-values)[:count] if xp is np else lax.top_k(values, count)[1]


def running_minimum(xp: Any, values: Any, axis: int = 0) -> Any:
    return np.minimum.accumulate(values, axis) if xp is np else lax.cummin(values, axis)
