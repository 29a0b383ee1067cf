"""Executables, kept by the structure of their jaxpr rather than by its identity."""

import threading
from collections import OrderedDict
from collections.abc import Callable, Hashable
from typing import Any

import jax

from pdmpjax.program.graphs.graph import frozen

_MOST_KEPT = 48
# JAX reads these as it compiles, so the jaxpr does not show them.
_LOWERING_SETTINGS = (
    "jax_default_device",
    "jax_default_matmul_precision",
    "jax_threefry_partitionable",
)
_executables: OrderedDict[Hashable, Any] = OrderedDict()
_lock = threading.Lock()


def cached(jaxpr: Any, variant: Hashable, compile: Callable[[], Any]) -> Any:
    """The executable of an equal jaxpr and variant if there is one, or `compile()`."""
    inputs = tuple((a.shape, a.dtype) for a in jaxpr.in_avals)
    settings = tuple(getattr(jax.config, name, None) for name in _LOWERING_SETTINGS)
    key = frozen(jaxpr, with_rules=False), inputs, variant, settings
    with _lock:
        if key in _executables:
            _executables.move_to_end(key)
            return _executables[key]
    executable = compile()
    with _lock:
        _executables[key] = executable
        if len(_executables) > _MOST_KEPT:
            _executables.popitem(last=False)
    return executable
