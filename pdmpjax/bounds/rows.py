"""Proven limits on what any one row of data can add to an estimate of the gradient.

The estimate is an expansion about a reference point, summed over all rows once, plus
what a few random rows leave unexplained by their own expansions. Limits on that rest
hold over nested boxes around the reference, so a path that leaves one finds the next
ready, and no step touches all the data.

The expansion includes the Hessian, unless a row's likelihood has a kink. Only where a
box would reach a pole, as for the rate of a rare group, is the bound taken from all
rows. Rows are chosen in proportion to their limits, so an outlier slows no other.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from pdmpjax.arguments import is_traced
from pdmpjax.enclosure import Taylor, enclose_program
from pdmpjax.enclosure.values import value_range
from pdmpjax.program import REWRITES, Program, trace
from pdmpjax.program.compiling.compiled import Compiled
from pdmpjax.program.compiling.ownership import adopted, owned

# The boxes' half-widths, in about posterior standard deviations.
RADII = np.array([2, 3, 4, 6, 10, 16, 32, 2**7, 2**10, 2**14, 2**20], "f")
_TYPICAL_BOX, _FAR_BOX = 2, 5

RowGradient = Callable[[Array, Any], Array]
# Told after each pass about how many proposals per unit of time the rows will add, or
# zero if that is not yet known. It may raise, and so spare the other passes.
Watch = Callable[[float], object]


class RowTables(NamedTuple):
    """What set-up leaves for the sampler.

    Attributes:
        reference: the boxes' centre.
        unit: each coordinate's share of a box's half-width.
        gradient, hessian: the expansion of the likelihood, or None where it stops.
        lots: row numbers, each as often as it has `shares`. The first `total` count.
        limits: for each box and coordinate, a limit on a row's rest over its chance.
            With a `hessian` it is to be multiplied by the distance from the reference.
    """

    reference: Array
    unit: Array
    gradient: Array | None
    hessian: Array | None
    lots: Array
    shares: Array
    total: Array
    limits: Array

    @property
    def is_near_pole(self) -> bool:
        """Whether a path may well reach a box that has no finite limits."""
        if is_traced(self.limits):
            return True
        return not np.isfinite(np.asarray(self.limits)[: _FAR_BOX + 1]).all()

    def rest(self, row_gradient: RowGradient, y: Array, row: Any) -> Array:
        """A row's gradient at y, less that row's own expansion."""
        found = row_gradient(y, row)
        if self.gradient is None:
            return found
        if self.hessian is None:
            return found - row_gradient(self.reference, row)
        at, step = (self.reference,), (y - self.reference,)
        return found - sum(jax.jvp(lambda y: row_gradient(y, row), at, step))

    def expansion(self, y: Array) -> Any:
        """The sum of all rows' expansions."""
        if self.gradient is None or self.hessian is None:
            return 0.0 if self.gradient is None else self.gradient
        return self.gradient + jnp.sum(self.hessian * (y - self.reference), axis=1)


class Expansion(NamedTuple):
    """The likelihood's gradient and Hessian at a reference, and the scales there."""

    reference: Array
    unit: Array
    gradient: Array
    hessian: Array


def expansion(
    row_gradient: RowGradient, data: Any, reference: Array, prior_curvature: Array
) -> Expansion:
    """Go over the data once."""
    rows = _Blocks(data, reference.size)
    gradient, hessian = _derivatives(row_gradient, reference, rows.row)

    def moments(row: Any) -> tuple[Array, Array, Array]:
        g = gradient(reference, row)
        return g, g * g, hessian(reference, row)

    total, squares, bend = rows.sum(moments)
    information = jnp.fmax(jnp.abs(jnp.diag(bend)), squares - total**2 / rows.count)
    information += jnp.abs(prior_curvature)
    unit = jnp.where(information > 0, lax.rsqrt(information), 1)
    return Expansion(reference, unit, total, bend)


def row_tables(
    row_gradient: RowGradient,
    data: Any,
    about: Expansion,
    control_variates: bool,
    watch: Watch,
) -> RowTables:
    """Go over the data once for the rows' shares, and once for each box."""
    (reference, unit, total, bend), rows = about, _Blocks(data, about.reference.size)
    gradient, hessian = _derivatives(row_gradient, reference, rows.row)

    def along_line(row: Any) -> Taylor:
        inputs = [Taylor(reference, reference), *jax.tree.leaves(row)]
        return enclose_program(gradient, inputs, reference[0])

    # A Hessian says nothing of a kink, where the gradient itself jumps.
    curved = control_variates and jax.eval_shape(along_line, rows.row).slack is None
    program = hessian if curved else gradient

    def limit(row: Any, radius: Array) -> Array:
        one = jnp.ones((), reference.dtype)
        inputs = [Taylor(reference, slack=radius * unit), *jax.tree.leaves(row)]
        low, high = value_range(enclose_program(program, inputs, one), one)
        centre = program(reference, row) if control_variates else 0
        size = jnp.maximum(high - centre, centre - low)
        size = jnp.sum(size * unit, axis=1) if curved else size
        return jnp.where(jnp.isnan(size), jnp.inf, size)

    def in_box(radius: Array, shares: Array) -> tuple[Array, Array]:
        """Each row's size, and the largest limit per share."""

        def one(i: Array, found: tuple[Array, Array]) -> tuple[Array, Array]:
            begin, (block, weights) = rows.block(i, (data, shares))
            limits = jax.vmap(limit, (0, None))(block, radius)
            size = jnp.sum(limits * unit, axis=1).astype(np.float32)
            sizes = lax.dynamic_update_slice(found[0], size, (begin,))
            return sizes, jnp.maximum(found[1], jnp.max(limits / weights[:, None], 0))

        empty = jnp.zeros(rows.count, np.float32), jnp.zeros_like(unit)
        return lax.fori_loop(0, rows.num_blocks, one, empty)

    radii = RADII.astype(unit.dtype)
    per_row = jax.ShapeDtypeStruct((rows.count,), np.int32)
    box = Compiled(in_box, radii[0], per_row, borrow=True).anywhere
    sizes = box(radii[_TYPICAL_BOX], np.ones(rows.count, np.int32))[0]
    limits: Any
    if is_traced(sizes):
        shares = _shares(sizes, jnp)
        count, numbers = shares.sum(), jnp.arange(rows.count, dtype=np.int32)
        lots = jnp.repeat(numbers, shares, total_repeat_length=4 * rows.count)
        limits = lax.map(lambda radius: box(radius, shares)[1], radii)
    else:
        distance = radii[_TYPICAL_BOX] / 2 if curved else 1
        rate = float(np.asarray(sizes).sum(dtype=float) * distance)
        watch(rate)
        if not np.isfinite(rate):  # A pole lies in the box, and its rows matter most.
            sizes = box(radii[0], np.ones(rows.count, np.int32))[0]
        sizes = _shares(np.asarray(sizes), np)
        count, shares, lots = sizes.sum(), adopted(sizes), adopted(_lots(sizes))
        limits = np.empty((len(radii), len(unit)), unit.dtype)
        for i, radius in enumerate(radii):
            limits[i] = box(radius, shares)[1]
            watch(rate)
        watch(float(limits[_TYPICAL_BOX].sum() * count * distance))
    terms = total if control_variates else None, bend if curved else None
    limits = owned(limits * count.astype(unit.dtype))
    return RowTables(
        reference, unit, *terms, lots, shares, count.astype(np.int32), limits
    )


def limits_along(
    tables: RowTables, row_gradient: RowGradient, data: Any
) -> Callable[[Array, Array, Array], Array]:
    """For `(y, v, horizon)`, the most that a row adds to each rate. It reads all rows.

    It serves where the box around a point would reach a pole on another side.
    """
    rows, rest = (
        _Blocks(data, tables.reference.size),
        partial(tables.rest, row_gradient),
    )
    program = trace(rest, tables.reference, rows.row, rewrites=REWRITES)

    def limits(y: Array, v: Array, horizon: Array) -> Array:
        def of_row(row: Any, share: Array) -> Array:
            inputs = [Taylor(y, v), *jax.tree.leaves(row)]
            low, high = value_range(enclose_program(program, inputs, horizon), horizon)
            most = jnp.maximum(v * low, v * high) / share
            return jnp.where(jnp.isnan(most), jnp.inf, most)

        def with_block(i: Array, most: Array) -> Array:
            block = rows.block(i, (data, tables.shares))[1]
            return jnp.maximum(most, jax.vmap(of_row)(*block).max(0))

        most = lax.fori_loop(0, rows.num_blocks, with_block, jnp.zeros_like(y))
        return most * tables.total.astype(y.dtype)

    return limits


def _derivatives(
    row_gradient: RowGradient, reference: Array, row: Any
) -> tuple[Program, Program]:
    gradient = trace(row_gradient, reference, row, rewrites=REWRITES)
    return gradient, trace(jax.jacfwd(gradient), reference, row, rewrites=REWRITES)


def _shares(sizes: Any, xp: Any) -> Any:
    """Whole shares keep each row's chance exact, and none of them is zero."""
    sizes = xp.where(xp.isfinite(sizes), sizes, 0)
    mean = xp.mean(sizes, dtype=float).astype(sizes.dtype)
    return (2 * (sizes / xp.where(mean > 0, mean, 1))).astype(np.int32) + 1


def _lots(shares: np.ndarray) -> np.ndarray:
    """Each row's number, as often as it has shares, with no temporary of that size."""
    # A length that the values do not affect lets other data reuse the compiled loop.
    lots = np.zeros(max(3 * len(shares), shares.sum()), np.int32)
    lots[np.cumsum(shares[:-1], dtype=np.int32)] = 1
    return np.cumsum(lots, out=lots, dtype=np.int32)


class _Blocks:
    """Data, gone over in blocks whose Hessians fit in the cache."""

    def __init__(self, data: Any, dimension: int) -> None:
        self._data, self.count = data, len(jax.tree.leaves(data)[0])
        self.row = jax.tree.map(
            lambda x: jax.ShapeDtypeStruct(x.shape[1:], x.dtype), data
        )
        self._size = min(self.count, max(8, 2**14 // dimension**2))
        self.num_blocks = -(-self.count // self._size)

    def block(self, number: Array, arrays: Any) -> tuple[Array, Any]:
        """Where a block begins, and its rows. The last one is moved back to fit."""
        begin = jnp.minimum(number * self._size, self.count - self._size)
        return begin, jax.tree.map(
            lambda x: lax.dynamic_slice_in_dim(x, begin, self._size), arrays
        )

    def sum(self, function: Callable[[Any], Any]) -> Any:
        """The sum over all rows, block by block so that little is lost to rounding."""

        def one(number: Array) -> Any:
            begin, block = self.block(number, self._data)
            new = begin + jnp.arange(self._size) >= number * self._size
            return jax.tree.map(
                lambda x: jnp.where(new, x.T, 0).T.sum(0), jax.vmap(function)(block)
            )

        sums = lax.map(one, jnp.arange(self.num_blocks))
        return jax.tree.map(lambda x: x.sum(0), sums)
