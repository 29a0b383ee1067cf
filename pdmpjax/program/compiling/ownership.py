"""Private copies of the arrays that a traced function reads.

On the CPU, JAX may share memory with a NumPy array that its owner later refills. An
array of JAX's own can be deleted or donated. A run that is to be extended needs neither
to happen to its data.
"""

from typing import Any
from weakref import WeakValueDictionary

import jax
import numpy as np

from pdmpjax.program.graphs.compat import is_staging

_PIECE = 2**16
# The copies by their own ids, and then by the ids of the arrays they came from.
_copies: WeakValueDictionary[int, jax.Array] = WeakValueDictionary()
_large: WeakValueDictionary[int, jax.Array] = WeakValueDictionary()
_by_source: WeakValueDictionary[int, jax.Array] = WeakValueDictionary()


def owned(tree: Any) -> Any:
    """The pytree with private copies of its arrays. No array is copied twice."""
    # Under `jit` nothing outlives the call, and nothing can be copied now.
    return tree if is_staging() else jax.tree.map(_owned, tree)


def adopted(array: Any) -> jax.Array:
    """An array that nobody else holds, as one that `owned` will not copy again."""
    if (known := _copies.get(id(array))) is not None:
        return known
    kept = jax.device_put(array).block_until_ready()
    _copies[id(kept)] = kept
    return kept


def _owned(array: Any) -> Any:
    if isinstance(array, jax.core.Tracer) or _copies.get(id(array)) is array:
        return array
    if not isinstance(array, np.ndarray | jax.Array):
        return array
    if isinstance(array, np.ndarray) and array.ndim == 0:
        return adopted(np.array(array))
    if jax.dtypes.issubdtype(array.dtype, jax.dtypes.extended):
        return array  # Keys share no memory with NumPy.
    # Each trace of `jnp.asarray(data)` gives a new array, so large ones go by content.
    known = (
        list(_large.values()) if array.size > _PIECE else [_by_source.get(id(array))]
    )
    copy = next((c for c in known if c is not None and _is_equal(array, c)), None)
    if copy is None:
        # Only from an array of JAX's own does `may_alias=False` make a copy.
        copy = jax.device_put(jax.device_put(array), may_alias=False)
        _copies[id(copy)] = _by_source[id(array)] = copy.block_until_ready()
        if array.size > _PIECE:
            _large[id(copy)] = copy
    return copy


def _is_equal(array: Any, copy: jax.Array) -> bool:
    if jax.typeof(array) != jax.typeof(copy):
        return False
    if not all(getattr(x, "is_fully_addressable", True) for x in (array, copy)):
        return False
    if getattr(array, "sharding", copy.sharding) != copy.sharding:
        return False
    one, other = np.atleast_1d(np.asarray(array), np.asarray(copy))
    # By bytes, which tell NaN and -0.0 for what they are, and in pieces to save memory.
    rows = max(1, _PIECE * len(one) // max(1, one.size))
    return all(
        one[i : i + rows].astype(other.dtype).tobytes() == other[i : i + rows].tobytes()
        for i in range(0, len(one), rows)
    )
