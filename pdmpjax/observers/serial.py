"""Observers of how a path depends on its past: autocorrelation and batch means."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from pdmpjax.arguments import as_count, require_positive
from pdmpjax.observers.moments import Observer, Sum
from pdmpjax.process import Segment
from pdmpjax.process.batch_means import long_run_variance
from pdmpjax.process.segments import DEFAULT_ORDER


def _values(f: Callable[[Any], Any] | None, position: Any, dtype: Any) -> Any:
    values = position if f is None else f(position)
    return jax.tree.map(lambda y: jnp.asarray(y, dtype), values)


class _Lags(NamedTuple):
    wait: Array
    filled: Array
    origin: Any
    first: Any
    recent: Any
    sums: Sum


@dataclass(frozen=True)
class Autocorrelation(Observer):
    """The autocorrelation of the position, or of `f`, at lags 0 to `lags` × `spacing`.

    It is that of the path read at times `spacing`, 2 `spacing` and so on. Each leaf of
    the result has the lag as its first axis.
    """

    spacing: float
    lags: int = 20
    f: Callable[[Any], Any] | None = None

    def __post_init__(self) -> None:
        require_positive("spacing", self.spacing)
        as_count("lags", self.lags)

    def init(self, segment: Segment) -> _Lags:
        origin = _values(self.f, segment.at(segment.duration), segment.x.dtype)
        rows = jax.tree.map(
            lambda y: jnp.zeros((self.lags + 1, *y.shape), y.dtype), origin
        )
        wait = jnp.asarray(self.spacing, segment.x.dtype)
        return _Lags(wait, jnp.int32(0), origin, rows, rows, Sum.zero((origin, rows)))

    def update(self, state: _Lags, segment: Segment) -> _Lags:
        def read(s: _Lags) -> _Lags:
            y = _values(self.f, segment.at(s.wait), segment.x.dtype)
            y = jax.tree.map(jnp.subtract, y, s.origin)
            first = jax.tree.map(
                lambda a, y: a.at[s.filled].set(y, mode="drop"), s.first, y
            )
            recent = jax.tree.map(
                lambda a, y: jnp.concatenate([y[None], a[:-1]]), s.recent, y
            )
            sums = s.sums.plus((y, jax.tree.map(jnp.multiply, recent, y)))
            return _Lags(
                s.wait + self.spacing, s.filled + 1, s.origin, first, recent, sums
            )

        state = lax.while_loop(lambda s: s.wait <= segment.duration, read, state)
        return state._replace(wait=state.wait - segment.duration)

    def result(self, state: _Lags) -> Any:
        def correlation(
            total: Array, products: Array, first: Array, last: Array
        ) -> Array:
            lags = jnp.arange(self.lags + 1).reshape(-1, *[1] * total.ndim)
            mean, pairs = total / state.filled, state.filled - lags
            unpaired = jnp.cumsum(first + last, axis=0) - (first + last)
            covariances = products - mean * (2 * total - unpaired) + pairs * mean**2
            return jnp.where(pairs > 0, covariances / covariances[0], jnp.nan)

        return jax.tree.map(correlation, *state.sums.value, state.first, state.recent)


class BatchEstimates(NamedTuple):
    """What `BatchMeans` reports. The first four are pytrees like the value observed.

    The variance of a time average over T is about `asymptotic_variance / T`.
    """

    mean: Any
    variance: Any
    asymptotic_variance: Any
    ess: Any
    batches: Array
    batch_length: Array


class _Batches(NamedTuple):
    length: Array
    room: Sum
    filled: Array
    origin: Any
    closed: Any
    open: Sum
    squares: Sum


@dataclass(frozen=True)
class BatchMeans(Observer):
    """The asymptotic variance and ESS of the position's mean, or of the mean of `f`.

    Whenever there are 2 × `batches` batches, neighbours merge. So batches lengthen with
    the run, and the estimate's relative error stays near `√(2 / batches)`. While
    they are shorter than the path's memory, their autocorrelation is allowed for.
    """

    f: Callable[[Any], Any] | None = None
    batches: int = 64
    order: int = DEFAULT_ORDER
    first_length: float = 2.0**-10

    def __post_init__(self) -> None:
        as_count("order", self.order)
        require_positive("first_length", self.first_length)
        if as_count("batches", self.batches) < 2:
            raise ValueError("batches must be at least 2.")

    def init(self, segment: Segment) -> _Batches:
        origin = _values(self.f, segment.at(segment.duration), segment.x.dtype)
        rows = jax.tree.map(
            lambda y: jnp.zeros((2 * self.batches, *y.shape), y.dtype), origin
        )
        length, zero = jnp.asarray(self.first_length, segment.x.dtype), Sum.zero(origin)
        room = Sum(length, 0 * length)
        return _Batches(length, room, jnp.int32(0), origin, rows, zero, zero)

    def _added(self, state: _Batches, segment: Segment) -> _Batches:
        def powers(position: Any) -> Any:
            y = _values(self.f, position, segment.x.dtype)
            y = jax.tree.map(jnp.subtract, y, state.origin)
            return y, jax.tree.map(jnp.square, y)

        first, second = segment.integrate(powers, 1 if self.f is None else self.order)
        return state._replace(
            room=state.room.plus(-segment.duration),
            open=state.open.plus(first),
            squares=state.squares.plus(second),
        )

    def _closed(self, state: _Batches) -> _Batches:
        full = state.filled + 1 == 2 * self.batches

        def filed(rows: Array, integral: Array) -> Array:
            rows = lax.dynamic_update_index_in_dim(rows, integral, state.filled, 0)
            pairs = rows[0::2] + rows[1::2]
            return jnp.where(full, jnp.concatenate([pairs, 0 * pairs]), rows)

        length = jnp.where(full, 2 * state.length, state.length)
        return state._replace(
            length=length,
            room=Sum(length, 0 * length),
            filled=jnp.where(full, self.batches, state.filled + 1),
            closed=jax.tree.map(filed, state.closed, state.open.value),
            open=Sum.zero(state.origin),
        )

    def update(self, state: _Batches, segment: Segment) -> _Batches:
        def fill(carry: tuple[_Batches, Array]) -> tuple[_Batches, Array]:
            state, used = carry
            part = segment.after(used).until(state.room.value)
            return self._closed(self._added(state, part)), used + part.duration

        def overflows(carry: tuple[_Batches, Array]) -> Array:
            left = segment.duration - carry[1]
            return (left > carry[0].room.value) & jnp.isfinite(left)

        state, used = lax.while_loop(overflows, fill, (state, 0 * segment.duration))
        return self._added(state, segment.after(used))

    def result(self, state: _Batches) -> BatchEstimates:
        count, length = state.filled, state.length
        time = (count + 1) * length - state.room.value

        def spread(rows: Array, variance: Array) -> Array:
            batches = count.astype(rows.dtype)
            return length * long_run_variance(rows / length, batches, variance)

        shift = jax.tree.map(
            lambda rows, rest: (rows.sum(0) + rest) / time,
            state.closed,
            state.open.value,
        )
        variance = jax.tree.map(
            lambda s, m: s / time - m**2, state.squares.value, shift
        )
        asymptotic = jax.tree.map(spread, state.closed, variance)
        ess = jax.tree.map(lambda v, a: time * v / a, variance, asymptotic)
        mean = jax.tree.map(jnp.add, state.origin, shift)
        return BatchEstimates(mean, variance, asymptotic, ess, count, length)
