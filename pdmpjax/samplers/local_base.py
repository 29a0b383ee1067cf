"""What the local samplers share: a factor's gradient as a clock sees it.

Zig-Zag reads all neighbours loosely. The bouncy samplers do so at hubs, where one
renewal would cost O(d). Loose bounds are higher, and so the efficiency is lower. An
estimated bound has no loose reads.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from pdmpjax.bounds.local import require_local
from pdmpjax.preconditioners import Frame
from pdmpjax.process import Bound
from pdmpjax.process.local import LocalClocks
from pdmpjax.process.local.tables import rows_of
from pdmpjax.samplers.base import Sampler
from pdmpjax.samplers.local_blocks import Table
from pdmpjax.targets import BaseTarget, Factor, FactorTarget, Potential

# A clock that reads this many coordinates of others, or a coordinate in this many
# terms, is a hub. Renewing at each of its neighbours' events would cost too much.
HUB = 48
# For a larger block, a scatter is cheaper than comparing every pair.
_SMALL_BLOCK = 8


class LocalSampler(Sampler):
    """A sampler whose process is a `LocalProcess`, built from a target's factors."""

    is_local: ClassVar[bool] = True

    def supports_target(self, target: BaseTarget) -> bool:
        return isinstance(target, FactorTarget)

    def check_bound(self, bound: Bound) -> None:
        require_local(bound)

    def keeps_axes(self, bound: Bound) -> bool:
        return True


class Factors:
    """A `FactorTarget` in the preconditioned coordinates of a potential."""

    def __init__(self, potential: Potential) -> None:
        target, frame = potential.model.target, potential.frame
        assert isinstance(target, FactorTarget)
        if not frame.is_diagonal:
            raise ValueError(
                "A dense preconditioner would make every clock depend on every "
                "coordinate. Give a local sampler a vector of standard deviations."
            )
        self.target, self.size, self._frame = target, potential.dimension, frame

    def context(self, factor: Factor, rows: np.ndarray) -> tuple[Frame, Any]:
        """What these terms need besides their arguments: a frame and data for each."""
        return rows_of(self._frame, factor.indices[rows]), rows_of(factor.data, rows)


def term_gradient(factor: Factor, y: Array, context: tuple[Frame, Any]) -> Array:
    """The gradient of one term, at its arguments `y`."""
    frame, data = context
    return frame.pull(factor._gradient(frame.forward(y), data))


def block_clocks(
    factors: Factors,
    table: Table,
    turn: Callable[[Array, Array], Array],
    loose: bool = False,
) -> LocalClocks:
    """Clocks that ring at `v · ∇U` within a block, whose v is then `turn(v, ∇U)`.

    Each reads its block, and then the arguments of each term that touches it. Others'
    coordinates are read loosely by hubs, and by all if `loose`.
    """
    count, size = table.members.shape
    families = [factors.target.factors[terms.factor] for terms in table.terms]
    arguments = [f.indices[t.rows] for f, t in zip(families, table.terms, strict=True)]

    def joined(own: Any, others: list[Any]) -> np.ndarray:
        return np.hstack([own, *(a.reshape(count, -1) for a in others)])

    def pieces(vector: Array, row: Any) -> list[Array]:
        ends = np.cumsum([size, *(places.size for _, places in row)])
        spans = zip(ends, ends[1:], row, strict=False)
        return [vector[a:b].reshape(terms[1].shape) for a, b, terms in spans]

    def partials(x: Array, row: Any) -> list[Array]:
        found = []
        for f, y, (context, places) in zip(families, pieces(x, row), row, strict=True):
            each = jax.vmap(partial(term_gradient, f))
            found.append(jnp.where(places >= 0, each(y, context), 0))
        return found

    def rate(x: Array, v: Array, row: Any) -> Array:
        if size == 1:
            return v[0] * sum(map(jnp.sum, partials(x, row)))
        pairs = zip(pieces(v, row), partials(x, row), strict=True)
        return sum((jnp.sum(w * g) for w, g in pairs), jnp.zeros((), x.dtype))

    def jump(key: Array, x: Array, v: Array, row: Any) -> tuple[Array, Array]:
        places = [places for _, places in row]
        gradient = sum(map(lambda p, g: summed(p, g, size), places, partials(x, row)))
        new = turn(v[:size], jnp.asarray(gradient))
        return x, jnp.concatenate([new, v[size:]])

    reads = joined(table.members, arguments)
    foreign = joined(np.zeros((count, size), bool), [t.places < 0 for t in table.terms])
    # Padding is no dependency: it reads the block's own first coordinate instead.
    unused = [
        np.broadcast_to((t.places < 0).all(axis=2, keepdims=True), t.places.shape)
        for t in table.terms
    ]
    padding = joined(np.zeros((count, size), bool), unused)
    reads, foreign = np.where(padding, table.members[:, :1], reads), foreign & ~padding
    hubs = foreign.sum(axis=1, keepdims=True) >= HUB * size**0.5
    data = [
        (factors.context(f, t.rows), t.places)
        for f, t in zip(families, table.terms, strict=True)
    ]
    return LocalClocks(
        rate, jump, reads, range(size), data, loose=foreign & (hubs | loose)
    )


def summed(places: Array, values: Array, size: int) -> Array:
    """The sum of the values at each of `size` places. A negative place is dropped."""
    places, values = places.ravel(), values.ravel()
    if size <= _SMALL_BLOCK:
        return jnp.sum(jnp.where(places == np.arange(size)[:, None], values, 0), axis=1)
    sums = jnp.zeros(size, values.dtype).at[places.astype(jnp.int32)]
    return sums.add(values, mode="drop", wrap_negative_indices=False)
