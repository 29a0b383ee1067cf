"""Pytrees as JSON and named arrays, with no pickle."""

import copyreg
from collections import OrderedDict, namedtuple
from functools import cache, partial
from typing import Any

import jax
import numpy as np


def encoded(tree: Any, arrays: dict[str, np.ndarray]) -> Any:
    """A pytree as JSON, with its leaves moved into `arrays`."""
    if tree is None:
        return None
    if isinstance(tree, dict):
        kind = "ordered" if isinstance(tree, OrderedDict) else "dict"
        return {kind: [[_key(k), encoded(v, arrays)] for k, v in tree.items()]}
    if isinstance(tree, list | tuple):
        items = [encoded(item, arrays) for item in tree]
        if hasattr(tree, "_fields"):
            return {"named": [type(tree).__name__, tree._fields, items]}
        return {"list" if isinstance(tree, list) else "tuple": items}
    if jax.tree_util.all_leaves([tree]):
        name = f"array_{len(arrays)}"
        arrays[name] = np.asarray(tree)
        return name
    # A class cannot be stored without its code, so its leaves are kept by name.
    named = jax.tree.leaves_with_path(tree)
    keystr = jax.tree_util.keystr
    leaves = OrderedDict((keystr(k, simple=True, separator="."), v) for k, v in named)
    return encoded(leaves, arrays)


def _key(key: Any) -> Any:
    if isinstance(key, tuple):
        return list(map(_key, key))
    key = key.item() if isinstance(key, np.generic) else key
    return key if isinstance(key, str | int | float | None) else str(key)


def decoded(tree: Any, arrays: dict[str, np.ndarray], classes: tuple = ()) -> Any:
    """The inverse of `encoded`. Named tuples of these `classes` keep their class."""
    if not isinstance(tree, dict):
        return tree and arrays[tree]
    ((kind, items),) = tree.items()
    inner = partial(decoded, arrays=arrays, classes=classes)
    if kind in ("dict", "ordered"):
        pairs = ((_hashable(k), inner(v)) for k, v in items)
        return dict(pairs) if kind == "dict" else OrderedDict(pairs)
    if kind == "named":
        name, fields, values = items
        known = {cls.__name__: cls for cls in classes}.get(name)
        return (known or _stand_in(name, tuple(fields)))(*map(inner, values))
    return {"list": list, "tuple": tuple}[kind](map(inner, items))


class _StandIn(type):
    """The kind of class that takes the place of a user's named tuple."""


@cache
def _stand_in(name: str, fields: tuple[str, ...]) -> Any:
    return _StandIn(name, (namedtuple(name, fields),), {"__slots__": ()})


def _reduced(cls: Any) -> tuple[Any, ...]:
    return _stand_in, (cls.__name__, cls._fields)


# No module holds such a class, so `pickle` has to be told how to make it again.
copyreg.pickle(_StandIn, _reduced)


def _hashable(key: Any) -> Any:
    return tuple(map(_hashable, key)) if isinstance(key, list) else key
