"""Arguments as people give them, turned into clean ones or refused with the reason."""

import math
import operator
from collections.abc import Mapping
from numbers import Number
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from pdmpjax.errors import FewDigitsError


class Layout(NamedTuple):
    """How a pytree position lies in one flat vector."""

    tree: Any
    shapes: tuple[tuple[int, ...], ...]

    @property
    def size(self) -> int:
        return sum(map(math.prod, self.shapes))

    def unflatten(self, flat: Any) -> Any:
        """The pytree of a flat position. Leading axes of `flat` are kept."""
        leaves, start = [], 0
        for shape in self.shapes:
            end = start + math.prod(shape)
            leaves.append(flat[..., start:end].reshape(flat.shape[:-1] + shape))
            start = end
        return jax.tree.unflatten(self.tree, leaves)

    def names(self) -> list[str]:
        """A name for each leaf, such as `beta` or `group.scale`."""
        tree = jax.tree.unflatten(self.tree, range(len(self.shapes)))
        names = []
        for path, _ in jax.tree.leaves_with_path(tree):
            name = jax.tree_util.keystr(path, simple=True, separator=".")
            # One that the user chose stays as it is, even `1|group`.
            is_chosen = path and isinstance(getattr(path[0], "key", None), str)
            is_number = name[:1].isdigit() and not is_chosen
            names.append(f"x.{name}" if is_number else name or "x")
        return names

    def labels(self) -> list[str]:
        """A name for each coordinate, such as `beta[2]`."""
        return [
            f"{name}[{', '.join(map(str, index))}]" if shape else name
            for name, shape in zip(self.names(), self.shapes, strict=True)
            for index in np.ndindex(shape)
        ]


def is_traced(*trees: Any) -> bool:
    """Whether any value is being traced, so that it cannot be looked at."""
    return any(isinstance(x, jax.core.Tracer) for x in jax.tree.leaves(trees))


def _is_number_list(value: Any) -> bool:
    if not isinstance(value, list) or not value:
        return False
    if all(isinstance(x, Number) or getattr(x, "ndim", None) == 0 for x in value):
        return True
    if not all(map(_is_number_list, value)):
        return False
    return len({np.shape(jax.tree.map(lambda _: 0, row)) for row in value}) == 1


def _real_array(value: Any, name: str) -> Any:
    if is_traced(value):
        array: Any = jnp.asarray(value)
    elif np.ma.is_masked(value):
        raise ValueError(
            f"{name} has masked entries, and JAX would read the numbers under the "
            "mask. Drop those rows, or fill them in."
        )
    else:
        array = np.asarray(value)
    if not (array.dtype.kind in "iub" or jnp.issubdtype(array.dtype, jnp.floating)):
        raise TypeError(
            f"{name} must hold real numbers, but holds {value!r:.60}. "
            "Give arrays, numbers or lists of numbers, alone or in dicts and tuples."
        )
    return array


def _leaves(tree: Any, name: str) -> tuple[list[Any], Any]:
    leaves, structure = jax.tree.flatten(tree, is_leaf=_is_number_list)
    return [_real_array(leaf, name) for leaf in leaves], structure


def _joined(leaves: list[Any], dtype: Any) -> Array:
    if is_traced(leaves):
        return jnp.concatenate([jnp.ravel(x).astype(dtype) for x in leaves])
    with np.errstate(over="ignore"):
        return jnp.asarray(np.concatenate([np.ravel(x).astype(dtype) for x in leaves]))


def as_position(
    position: Any, name: str = "init", dtype: Any = None
) -> tuple[Array, Layout]:
    """A position as a flat vector, and the way back.

    By default it is float32 if JAX is in 32-bit mode or no leaf asks for more.
    """
    leaves, tree = _leaves(position, name)
    layout = Layout(tree, tuple(leaf.shape for leaf in leaves))
    if layout.size == 0:
        raise ValueError(
            f"{name} holds no numbers. Give one position, such as jnp.zeros(3) or "
            "{'mu': 0.0}."
        )
    narrow = all(x.dtype.kind not in "iub" and x.dtype.itemsize <= 4 for x in leaves)
    if dtype is None:
        dtype = jnp.float32 if narrow else jnp.result_type(float)
    flat = _joined(leaves, dtype)
    if flat.dtype == np.float32 and not is_traced(flat):
        given = np.concatenate([np.ravel(leaf) for leaf in leaves])
        if np.any(np.isfinite(given) & np.isinf(np.asarray(flat))):
            raise FewDigitsError(f"{name} is beyond the range of float32")
    return flat, layout


def flatten_like(tree: Any, layout: Layout, name: str, dtype: Any = float) -> Array:
    """A pytree shaped like the position, or one number for all, as a flat vector."""
    leaves, structure = _leaves(tree, name)
    if jax.tree_util.treedef_is_leaf(structure) and leaves and leaves[0].ndim == 0:
        leaves, structure = leaves * len(layout.shapes), layout.tree
    expected = jax.tree.unflatten(layout.tree, layout.shapes)
    problem = ValueError(
        f"{name} must be a number or be shaped like the position, whose shapes are "
        f"{dict(expected) if isinstance(expected, Mapping) else expected}."
    )
    if structure != layout.tree:
        raise problem
    spread = jnp.broadcast_to if is_traced(leaves) else np.broadcast_to
    try:
        leaves = list(map(spread, leaves, layout.shapes))
    except ValueError:
        raise problem from None
    return _joined(leaves, jnp.result_type(dtype))


def as_rows(data: Any, name: str) -> tuple[Any, int]:
    """A pytree of JAX's arrays with as many rows each, and that number."""
    rows, count = as_exact_rows(data, name)
    return on_device(rows, name), count


def on_device(data: Any, name: str) -> Any:
    """The arrays in JAX's present precision. No integer wraps round in silence."""

    def moved(leaf: Any) -> Array:
        if isinstance(leaf, np.ndarray) and leaf.dtype.kind in "iu":
            limits = np.iinfo(jax.dtypes.canonicalize_dtype(leaf.dtype))
            if leaf.size and not limits.min <= leaf.min() <= leaf.max() <= limits.max:
                raise FewDigitsError(f"{name} holds integers beyond 32 bits")
        with jax.ensure_compile_time_eval():
            return jnp.asarray(leaf)

    return jax.tree.map(moved, data)


def as_exact_rows(data: Any, name: str) -> tuple[Any, int]:
    """`as_rows`, but an array that JAX would narrow stays a copy in NumPy."""

    def kept(leaf: Any) -> Any:
        fits = jax.dtypes.canonicalize_dtype(leaf.dtype) == leaf.dtype
        return jnp.asarray(leaf) if fits else leaf.copy()

    def columns(leaf: Any) -> Any:
        is_frame = hasattr(leaf, "columns") and hasattr(leaf, "iloc")
        return {column: leaf[column] for column in leaf.columns} if is_frame else leaf

    leaves, tree = _leaves(jax.tree.map(columns, data, is_leaf=_is_number_list), name)
    counts = sorted({len(leaf) if leaf.ndim else -1 for leaf in leaves})
    if len(counts) > 1 or counts == [-1]:
        raise ValueError(
            f"Every array in {name} must have the same number of rows on axis 0, but "
            f"their shapes are {[leaf.shape for leaf in leaves]}. Let the function "
            "close over anything that is not a row."
        )
    if counts in ([], [0]):
        raise ValueError(f"{name} has no rows. Give at least one.")
    return jax.tree.unflatten(tree, map(kept, leaves)), counts[0]


def as_key(key: Any) -> Array:
    """A JAX key, from an int or a key of either style."""
    dtype, shape = getattr(key, "dtype", None), getattr(key, "shape", ())
    if dtype is not None and jnp.issubdtype(dtype, jax.dtypes.prng_key):
        if shape == ():
            return key
    elif dtype == np.uint32 and shape == (2,):
        return jax.random.wrap_key_data(jnp.asarray(key), impl="threefry2x32")
    elif dtype == np.uint32 and shape == (4,):
        return jax.random.wrap_key_data(jnp.asarray(key), impl="rbg")
    elif type(key) is int and not -(2**63) <= key < 2**63:
        raise ValueError(f"key must fit in 64 bits, unlike {key}. Try key=0.")
    elif type(key) is int or (shape == () and dtype is not None and dtype.kind in "iu"):
        return jax.random.key(key)
    raise TypeError(
        f"key must be an int or one JAX key, not {key!r:.60}. Try key=0, or "
        "key=jax.random.key(0)."
    )


def as_count(name: str, value: Any) -> int:
    """A positive whole number. `1e4` counts as one."""
    if isinstance(value, float) and value.is_integer():
        value = int(value)
    if isinstance(value, bool) or is_traced(value) or not hasattr(value, "__index__"):
        raise TypeError(f"{name} must be a whole number, not {value!r:.60}.")
    if value <= 0:
        raise ValueError(f"{name} must be positive, not {value}.")
    return operator.index(value)


def require_positive(name: str, value: Any, or_zero: bool = False) -> None:
    """Refuse a value with an entry that is not finite and positive."""
    if is_traced(value):
        return
    for leaf in _leaves(value, name)[0]:
        if not np.all(np.isfinite(leaf) & ((leaf >= 0) if or_zero else (leaf > 0))):
            wanted = "at least zero" if or_zero else "positive"
            raise ValueError(f"{name} must be finite and {wanted}, not {value!r:.60}.")


def require_positive_number(name: str, value: Any) -> None:
    """`require_positive`, where an array or a list makes no sense."""
    if isinstance(value, list | tuple | Mapping) or np.ndim(value):
        raise TypeError(f"{name} must be one number, not {value!r:.60}.")
    require_positive(name, value)


def with_floats_as(dtype: Any, tree: Any) -> Any:
    """The pytree with its real numbers in this precision, and on the host if known."""

    def cast(leaf: Any) -> Any:
        array = leaf if is_traced(leaf) else np.asarray(leaf)
        return array if array.dtype.kind == "i" else array.astype(dtype)

    return jax.tree.map(cast, tree)
