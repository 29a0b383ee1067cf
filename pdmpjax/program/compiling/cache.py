"""What this process has compiled or traced, kept by structure and not by identity."""

import threading
from collections import OrderedDict
from collections.abc import Callable, Hashable
from typing import Any, TypeVar

import jax

from pdmpjax.program.compiling import folder
from pdmpjax.program.graphs.graph import frozen

T = TypeVar("T")

# A call keeps about a dozen entries.
_MOST_KEPT = 144
# JAX reads these as it traces or compiles, and no jaxpr shows them.
_SETTINGS = (
    "jax_default_device",
    "jax_default_matmul_precision",
    "jax_default_prng_impl",
    "jax_disable_most_optimizations",
    "jax_enable_x64",
    "jax_threefry_partitionable",
)
_kept: OrderedDict[Hashable, Any] = OrderedDict()
_lock = threading.Lock()


def settings() -> tuple[str, ...]:
    return tuple(str(getattr(jax.config, name, None)) for name in _SETTINGS)


def recalled(key: Hashable) -> Any:
    """The value that is kept under this key and JAX's present settings, or None."""
    with _lock:
        if (key := (key, settings())) not in _kept:
            return None
        _kept.move_to_end(key)
        return _kept[key]


def keep(key: Hashable, value: Any) -> None:
    with _lock:
        _kept[key, settings()] = value
        if len(_kept) > _MOST_KEPT:
            _kept.popitem(last=False)


def remembered(key: Hashable, compute: Callable[[], T]) -> T:
    """The value for an equal key if there is one, or `compute()`."""
    if (value := recalled(key)) is None:
        keep(key, value := compute())
    return value


def cached(jaxpr: Any, variant: Hashable, compile: Callable[[], T]) -> T:
    """The executable of an equal jaxpr and variant if there is one, or `compile()`."""
    inputs = tuple((a.shape, a.dtype) for a in jaxpr.in_avals)
    return remembered((frozen(jaxpr, with_rules=False), inputs, variant), compile)


def forget() -> None:
    """Drop all that this process keeps."""
    with _lock:
        _kept.clear()


def clear_cache() -> None:
    """Empty the cache of compiled programs, on disk and in this process.

    Results stay as they are, and later calls give the same draws.
    """
    forget()
    folder.trim(0)
