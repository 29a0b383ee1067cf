"""A whole path: its events, and exact integrals between them."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from pdmpjax.arguments import Layout, as_count, is_traced
from pdmpjax.process.batch_means import long_run_variance
from pdmpjax.process.flows import Flow
from pdmpjax.process.segments import DEFAULT_ORDER, Segment, weighted_sum
from pdmpjax.process.status import Stats
from pdmpjax.settings import usual_settings

# Integrals go over a path in about so many chunks, which keeps their memory small.
_CHUNKS, _FEWEST_ROWS = 32, 32


def _for_each_path(method: Callable[..., Any]) -> Callable[..., Any]:
    """Let a method take the batch of paths that `vmap` returns."""

    @functools.wraps(method)
    @usual_settings()
    def mapped(self: Path, *args: Any, **kwargs: Any) -> Any:
        if self.durations.ndim == 1:
            return method(self, *args, **kwargs)
        return jax.vmap(lambda path: mapped(path, *args, **kwargs))(self)

    return mapped


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Path:
    """The start and every event of one run. Events are not draws: use `discretize`.

    Row i holds the flat state just after event i, and `durations[i]` is the time from
    there to row i + 1. Methods map over any leading axes that `vmap` has added.
    """

    flat_positions: Array
    flat_velocities: Array
    durations: Array
    stats: Stats
    flow: Flow
    layout: Layout = field(metadata={"static": True})
    observed: Any = None

    @property
    def times(self) -> Array:
        """The time of the start, which is zero, and of each event."""
        axis = self.durations.ndim - 1
        ends = lax.cummax(jnp.cumsum(self.durations, axis), axis)
        return jnp.concatenate([jnp.zeros_like(ends[..., :1]), ends], axis)

    @property
    def positions(self) -> Any:
        """A pytree like `init`, with one row for each of `times`."""
        return self.layout.unflatten(self.flat_positions)

    @property
    def velocities(self) -> Any:
        """The velocities just after each of `times`."""
        return self.layout.unflatten(self.flat_velocities)

    @_for_each_path
    def at(self, times: ArrayLike) -> Any:
        """The positions at these times. Outside the path's span they are an error, or
        NaN under `jit`."""
        t = jnp.asarray(times, self.durations.dtype)
        end = self.times[-1]
        inside = (t >= 0) & (t <= end * (1 + 4 * jnp.finfo(t.dtype).eps))
        if not is_traced(inside) and not inside.all():
            raise ValueError(
                f"times must lie between 0 and the path's end, {float(end):g}. "
                "Simulate more events to reach further."
            )
        x = jax.vmap(lambda s: s.flow(s.x, s.v, s.duration)[0], in_axes=(self._axes,))(
            self._up_to(t.ravel())[1]
        )
        x = jnp.where(inside.reshape(-1, 1), x, jnp.nan)
        return self.layout.unflatten(x.reshape(*t.shape, -1))

    @_for_each_path
    def discretize(self, m: int) -> Any:
        """`m` draws, equally spaced in time. The last is at the path's end."""
        m = as_count("m", m)
        fractions = jnp.arange(1, m + 1, dtype=self.durations.dtype) / m
        return self.at(self.times[-1] * fractions)

    @_for_each_path
    def mean(self) -> Any:
        """The exact time average of the position, as a pytree like `init`."""
        return self.layout.unflatten(self._mean())

    @_for_each_path
    def cov(self) -> Array:
        """The exact time-averaged covariance matrix of the flat position."""
        mean = self._mean()

        def added(total: Array, _: Array, segments: Segment) -> Array:
            points, weights = jax.vmap(Segment.nodes, (self._axes,))(segments)
            weights = weights.reshape(-1, 1)
            centred = jnp.where(weights > 0, points.reshape(weights.size, -1) - mean, 0)
            product = jnp.matmul((centred * weights).T, centred, precision="highest")
            return total + product

        zeros = jnp.zeros((len(mean), len(mean)), mean.dtype)
        return self._folded(added, zeros) / jnp.sum(self.durations)

    @_for_each_path
    def expectation(self, f: Callable[[Any], Any], order: int = DEFAULT_ORDER) -> Any:
        """The time average of `f(position)`, by quadrature of this order a segment."""
        order = as_count("order", order)
        return self._average(lambda segment: segment.integrate(f, order))

    @_for_each_path
    def ess(self, f: Callable[[Any], Any] | None = None, batches: int = 0) -> Any:
        """The effective sample size of each coordinate's mean, or of the mean of `f`.

        It follows the autocorrelation, however slow that is. Given `batches`, it is the
        papers' plain estimate from the means over so many equal spans of time, which
        is never much below their number.
        """
        count = max(2, as_count("batches", batches or math.isqrt(len(self.durations))))
        span = self.times[-1] / count
        mean, variance = self._moments(f)

        def integral(segment: Segment) -> Any:
            return _integral(segment, f, lambda y: jax.tree.map(jnp.subtract, y, mean))

        def ess(variance: Array, integrals: Array) -> Array:
            means = integrals / span
            if batches:
                return count * variance / jnp.var(means, axis=0, ddof=1)
            return count * variance / long_run_variance(means, count, variance)

        edges = span * jnp.arange(count + 1, dtype=span.dtype)
        return jax.tree.map(ess, variance, self._between(edges, integral))

    def replicate_ess(
        self, f: Callable[[Any], Any] | None = None, axis: int = -1
    ) -> Any:
        """The ESS of one path, from the spread of the means of independent paths.

        It assumes nothing about the autocorrelation, so it is the fair way to compare
        samplers. With n replicates its relative error is about `√(2 / (n - 1))`.

        Args:
            axis: the one among the axes from `vmap` along which only the key and the
                start differ. The others are kept.
        """
        batch = self.durations.shape[:-1]
        if not -len(batch) <= axis < len(batch) or batch[axis] < 2:
            raise ValueError(
                "replicate_ess needs two or more paths along `axis`, but the batch has "
                f"shape {batch}. Map simulate over keys with jax.vmap."
            )
        axis %= len(batch)

        def ess(means: Array, variances: Array) -> Array:
            between = jnp.var(means, axis, ddof=1)
            return (jnp.mean(variances, axis) + between) / between

        return jax.tree.map(ess, *self._moments(f))

    @_for_each_path
    def _moments(self, f: Callable[[Any], Any] | None) -> tuple[Any, Any]:
        """The time average of `f`, or of the position, and the variance about it."""
        mean = self._average(lambda segment: _integral(segment, f, lambda y: y))

        def squares(value: Any) -> Any:
            return jax.tree.map(lambda y, centre: (y - centre) ** 2, value, mean)

        return mean, self._average(lambda segment: _integral(segment, f, squares))

    def _folded(self, add: Callable[[Any, Array, Segment], Any], total: Any) -> Any:
        """`add(total, rows, segments)` over all segments, a few at a time."""
        count = len(self.durations)
        size = min(count, max(_FEWEST_ROWS, count // _CHUNKS))

        def one(total: Any, first: Array) -> tuple[Any, None]:
            # The last chunk is moved back to fit, and what it repeats takes no time.
            begin = jnp.minimum(first, count - size)
            x, v, durations = (
                lax.dynamic_slice_in_dim(whole, begin, size)
                for whole in (self.flat_positions, self.flat_velocities, self.durations)
            )
            rows = begin + jnp.arange(size)
            durations = jnp.where(rows >= first, durations, 0)
            segments = Segment(x, v, durations, self.flow, self.layout)
            return add(total, rows, segments), None

        return lax.scan(one, total, jnp.arange(0, count, size))[0]

    def _zeros(self, integral: Callable[[Segment], Any], *axes: int) -> Any:
        x, v = self.flat_positions[0], self.flat_velocities[0]
        first = Segment(x, v, self.durations[0], self.flow, self.layout)
        shapes = jax.eval_shape(integral, first)
        return jax.tree.map(lambda y: jnp.zeros(axes + y.shape, y.dtype), shapes)

    def _average(self, integral: Callable[[Segment], Any]) -> Any:
        def added(total: Any, _: Array, segments: Segment) -> Any:
            parts = jax.vmap(integral, (self._axes,))(segments)
            return jax.tree.map(lambda sum, y: sum + y.sum(0), total, parts)

        total = self._folded(added, self._zeros(integral))
        return jax.tree.map(lambda y: y / jnp.sum(self.durations), total)

    def _between(self, edges: Array, integral: Callable[[Segment], Any]) -> Any:
        """The integrals from each of these rising times to the next."""
        cut_rows, cut = self._up_to(edges)
        each = jax.vmap(integral, (self._axes,))

        def added(totals: Any, rows: Array, segments: Segment) -> Any:
            # A segment counts in full where it ends, and its part before an edge moves.
            spans = jnp.searchsorted(cut_rows, rows, side="right") - 1
            return jax.tree.map(lambda t, y: t.at[spans].add(y), totals, each(segments))

        wholes = self._folded(added, self._zeros(integral, len(edges)))
        return jax.tree.map(
            lambda whole, part: whole[:-1] + jnp.diff(part, axis=0), wholes, each(cut)
        )

    @property
    def _axes(self) -> Any:
        return Segment(0, 0, 0, None, self.layout)  # type: ignore[arg-type]

    def _up_to(self, t: Array) -> tuple[Array, Segment]:
        """The row in force at each time, and its segment as far as that time."""
        times = self.times
        rows = jnp.searchsorted(times, t, side="right") - 1
        rows = jnp.clip(rows, 0, len(self.durations) - 1)
        # Late times have few digits in float32, but the point stays on its segment.
        offsets = jnp.clip(t - times[rows], 0, self.durations[rows])
        x, v = self.flat_positions[rows], self.flat_velocities[rows]
        return rows, Segment(x, v, offsets, self.flow, self.layout)

    def _mean(self) -> Array:
        def integral(segment: Segment) -> Array:
            points, weights = segment.nodes()
            return weighted_sum(weights, points)

        return self._average(integral)


def _integral(
    segment: Segment, f: Callable[[Any], Any] | None, quadratic: Callable[[Any], Any]
) -> Any:
    """That of `quadratic(f(position))`. With no `f`, few nodes make it exact."""
    if f is None:
        return segment.integrate(quadratic, 1)
    return segment.integrate(lambda position: quadratic(f(position)))
