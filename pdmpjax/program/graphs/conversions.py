"""Traces that read a function's NumPy data afresh, in the precision that holds now.

JAX remembers how it converted a NumPy array for as long as any trace holds the result,
whether or not 64-bit mode or the numbers have changed since. A trace in float64 would
get data rounded to float32, and the user's own next call would get float64 and fail.
"""

import weakref
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np

from pdmpjax.program.graphs import compat
from pdmpjax.program.graphs.program import Traced


def traced_afresh(function: Callable[..., Any], *args: Any) -> Traced:
    """A trace that has none of another mode's conversions, and leaves none behind."""
    traced = Traced(function, *args)
    if _forget_conversions(traced.jaxpr):
        jax.clear_caches()  # A `jit` inside the function has kept them too.
        traced = Traced(function, *args)
        _forget_conversions(traced.jaxpr)
    return traced


def _forget_conversions(jaxpr: Any) -> bool:
    """Returns whether any of them was made in the other mode."""
    is_stale = False
    for array in _converted(jaxpr):
        is_wide = array.dtype != _narrowed(array.dtype)
        # JAX watches the user's array, of which this is a view unless it was rounded.
        if not is_wide and weakref.getweakrefcount(array.base):
            continue
        could_be_wider = array.dtype.itemsize == 4 and array.dtype.kind in "fiu"
        is_stale |= could_be_wider if jax.enable_x64.value else is_wide
        # No call empties this cache, so it is told that the array has gone.
        for reference in weakref.getweakrefs(array):
            if reference.__callback__ is not None:
                reference.__callback__(reference)
    return is_stale


def _narrowed(dtype: np.dtype) -> np.dtype:
    with jax.enable_x64(False):
        return jax.dtypes.canonicalize_dtype(dtype)


def _converted(jaxpr: Any) -> Iterator[np.ndarray]:
    """The NumPy data of a jaxpr and its bodies that have been through that cache."""
    jaxpr, consts = compat.opened(jaxpr)
    literals = (getattr(var, "val", None) for e in jaxpr.eqns for var in e.invars)
    for value in (*consts, *literals):
        if isinstance(value, np.ndarray) and weakref.getweakrefcount(value):
            yield value
    for equation in jaxpr.eqns:
        for body in compat.bodies(equation):
            yield from _converted(body)
