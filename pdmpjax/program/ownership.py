"""Private copies of the arrays that a traced function reads.

On the CPU, JAX may share memory with a NumPy array that its owner later refills. An
array of JAX's own can be deleted or donated. A run that is to be extended needs neither
to happen to its data.
"""

from typing import Any
from weakref import WeakValueDictionary

import jax
import numpy as np

from pdmpjax.program.compat import is_staging

_PIECE = 2**16
# Each copy by its own id, and by the id of the array that it was made from.
_copies: WeakValueDictionary[int, jax.Array] = WeakValueDictionary()
_by_source: WeakValueDictionary[int, jax.Array] = WeakValueDictionary()


def owned(tree: Any) -> Any:
    """The pytree with private copies of its arrays. No array is copied twice."""
    # Under `jit` nothing outlives the call, and nothing can be copied now.
    return tree if is_staging() else jax.tree.map(_owned, tree)


def _owned(array: Any) -> Any:
    if isinstance(array, jax.core.Tracer) or _copies.get(id(array)) is array:
        return array
    if not isinstance(array, np.ndarray | jax.Array):
        return array
    if jax.dtypes.issubdtype(array.dtype, jax.dtypes.extended):
        return array  # Keys share no memory with NumPy.
    copy = _by_source.get(id(array))
    if copy is None or not _is_equal(array, copy):
        # Only from an array of JAX's own does `may_alias=False` make a copy.
        copy = jax.device_put(jax.device_put(array), may_alias=False)
        _copies[id(copy)] = _by_source[id(array)] = copy.block_until_ready()
    return copy


def _is_equal(array: Any, copy: jax.Array) -> bool:
    if jax.typeof(array) != jax.typeof(copy):
        return False
    if not all(getattr(x, "is_fully_addressable", True) for x in (array, copy)):
        return False
    # In pieces, since a comparison that allows for NaN copies both sides.
    one, other = np.ravel(np.asarray(array)), np.ravel(np.asarray(copy))
    has_nan = array.dtype.kind in "fc"
    return all(
        np.array_equal(one[i : i + _PIECE], other[i : i + _PIECE], has_nan)
        for i in range(0, array.size, _PIECE)
    )
