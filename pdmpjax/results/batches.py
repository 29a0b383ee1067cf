"""What a result needs to be a pytree, and to be indexed as a batch."""

import math
import operator
import weakref
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from pdmpjax.arguments import is_traced
from pdmpjax.driver.fit import Fit


class Origin:
    """The result that was flattened. It tells no two pytrees apart, and keeps none."""

    def __init__(self, result: Any = None) -> None:
        self.result: Any = (lambda: None) if result is None else weakref.ref(result)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Origin)

    def __hash__(self) -> int:
        return 0

    def __reduce__(self) -> tuple[Any, ...]:
        return Origin, ()


def is_same(old: Fit, new: Any) -> bool:
    """Whether they hold the very same arrays."""
    shapes = {jax.tree.structure(old), jax.tree.structure(new)}
    return len(shapes) == 1 and jax.tree.all(jax.tree.map(operator.is_, old, new))


def selected(fits: Fit, batch: tuple[int, ...], index: Any) -> Fit:
    """The fits that NumPy's indexing of the batch's axes would give."""
    if isinstance(index, str):
        raise TypeError(
            f"An index picks fits. For draws, use results.draws[{index!r}]."
        )
    xp: Any = jnp if is_traced(fits, index) else np
    count = math.prod(batch)
    places = xp.arange(count).reshape(batch)[index]

    def picked(leaf: Any) -> Any:
        rows = xp.asarray(leaf).reshape(count, *leaf.shape[len(batch) :])
        return xp.asarray(rows[places])

    return jax.tree.map(picked, fits)
