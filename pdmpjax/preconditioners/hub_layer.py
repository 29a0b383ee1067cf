"""The map by which hubs set the location and scale of every other coordinate.

Given the standardised hubs u, a coordinate has the precision `r² + q`. The part `r²`
varies with the hubs, as a prior's does, and `q` is fixed, as the data's is:

    r = exp(log_root + u @ root_slopes)
    location = offset + (tilt + r pull + r² (level + u @ level_slopes)) / (r² + q)
    x = location + z / √(r² + q)

This is exact for a normal effect with normal data, far into a funnel's neck. With q = 0
the log of the scale is linear in the hubs. The hubs are left as they are, unless they
are nested: see `nesting`.

A small model can afford two more terms. `log r` may bend, as a Gaussian process's
spectrum does with its length scale, and `tilt` may follow the hubs. Both may also
follow a coordinate's own partner.

A fitted location has an error. A scale far below that would make the neck a winding
channel, which no step size helps with, so `log r` stops at `largest_log_root`.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from pdmpjax.arguments import is_traced
from pdmpjax.arrays import cond, namespace_of, with_added
from pdmpjax.preconditioners.frame import times
from pdmpjax.preconditioners.partners import Effects, Partners
from pdmpjax.program.compiling.barrier import computed_once

# Every layer has room for so many, so that all windows share one executable.
MOST_HUBS, MOST_SCALE_HUBS = 8, 5
# Keeps the precision finite in float32. The map stays invertible.
LARGEST_LOG_ROOT = 30.0
# Among more coordinates than these, the two further terms cost more than they save.
LARGEST_SMALL_MODEL = 256
# A bend is a parabola within about so many standard deviations, and straight beyond.
_BEND_WIDTH = 2.0
# An umbrella lifts the log density by up to this much, at this distance in hubs' sds.
_UMBRELLA_HEIGHT, _UMBRELLA_RADIUS = 3.0, 4.0
# How many numbers the host works on together, so that they stay in the cache.
CHUNK = 2**15


class Coefficients(NamedTuple):
    """Those of the formula above, with the coordinate as their last axis."""

    log_root: Any
    root_slopes: Any
    largest_log_root: Any
    fixed_precision: Any
    offset: Any
    tilt: Any
    pull: Any
    level: Any
    level_slopes: Any
    root_bends: Any = None
    tilt_slopes: Any = None


class _Conditional(NamedTuple):
    """A coordinate's location and scale given the hubs, with their derivatives."""

    location: Any
    scale: Any
    weight: Any  # The varying share of the precision.
    location_by_log_root: Any
    log_scale_by_log_root: Any
    hubs: Any
    effects: Effects | None


class HubLayer(NamedTuple):
    """`x = location(u) + scale(u) z`, where `u = (z[indices] - mean) * inverse_sd`.

    Hubs that govern scales come first. An unused place has an `inverse_sd` of zero.
    `umbrella` is zero too, except in the layer that `with_umbrella` returns.
    """

    indices: Any
    mean: Any
    inverse_sd: Any
    coefficients: Coefficients
    umbrella: Any = None
    partners: Partners | None = None

    @staticmethod
    def identity(size: int, is_flexible: bool) -> HubLayer:
        """The layer with no hubs. If it `is_flexible`, it has the further terms."""
        hubs, zero = min(MOST_HUBS, size), np.zeros(size)
        root_slopes = np.zeros((min(MOST_SCALE_HUBS, size), size))
        largest, level_slopes = zero + LARGEST_LOG_ROOT, np.zeros((hubs, size))
        coefficients = Coefficients(
            zero, root_slopes, largest, zero, zero, zero, zero, zero, level_slopes
        )
        if is_flexible:
            coefficients = coefficients._replace(
                root_bends=root_slopes, tilt_slopes=level_slopes
            )
        unused = np.zeros(hubs)
        partners = Partners.none(size) if is_flexible else None
        indices = unused.astype(np.int32)
        return HubLayer(indices, unused, unused, coefficients, unused, partners)

    def unused(self) -> HubLayer:
        """The identity, with room for the same terms."""
        c = self.coefficients
        return HubLayer.identity(len(c.offset), c.root_bends is not None)

    @property
    def is_used(self) -> Any:
        has_hubs = self.inverse_sd[0] != 0
        return has_hubs if self.partners is None else has_hubs | self.partners.is_used

    def places(self) -> list[int]:
        """The coordinates that are hubs."""
        return self.indices[self.inverse_sd != 0].tolist()

    def by_role(self) -> tuple[list[int], list[int]]:
        """The hubs that govern scales, and those that govern only locations."""
        used = self.places()
        governs = set(np.flatnonzero(self.coefficients.root_slopes.any(axis=1)))
        scales = [hub for place, hub in enumerate(used) if place in governs]
        return scales, [hub for hub in used if hub not in scales]

    def uncapped(self) -> HubLayer:
        """The layer whose scales go on shrinking, to place points beyond its fit."""
        c = self.coefficients
        largest = np.full_like(c.largest_log_root, LARGEST_LOG_ROOT)
        return self._replace(coefficients=c._replace(largest_log_root=largest))

    def with_umbrella(self) -> HubLayer:
        """A layer under which a chain visits the scale hubs' tails more often.

        Its `linearize` changes the hubs' own law, so it is for warm-up alone. What the
        fit learns, the others' law given the hubs, stays the same.
        """
        governs = np.isin(self.indices, self.by_role()[0]) & (self.inverse_sd != 0)
        return self._replace(umbrella=governs / _UMBRELLA_RADIUS**2)

    def _lift(self, u: Any) -> tuple[Any, Any]:
        """What the umbrella adds to the log density, and its gradient in u."""
        if self.umbrella is None:
            return 0.0, 0.0
        xp = namespace_of(self, u)
        share = xp.tanh(xp.sum(self.umbrella * u**2, axis=-1))
        slope = 2 * _UMBRELLA_HEIGHT * (1 - share[..., None] ** 2) * self.umbrella * u
        return _UMBRELLA_HEIGHT * share, slope

    def _conditional(self, point: Any) -> _Conditional:
        """At a point whose hubs and partners are in the coordinates z."""
        c, xp = self.coefficients, namespace_of(self, point)
        u = (point[..., self.indices] - self.mean) * self.inverse_sd
        scale_hubs, tilt = u[..., : len(c.root_slopes)], c.tilt
        log_root = c.log_root + scale_hubs @ c.root_slopes
        if c.root_bends is not None:
            log_root += bent(scale_hubs)[0] @ c.root_bends
            tilt = tilt + u @ c.tilt_slopes
        effects = self.partners and self.partners.effects(point)
        if effects:
            log_root, tilt = log_root + effects.log_root, tilt + effects.tilt
        root = xp.exp(xp.clip(log_root, -LARGEST_LOG_ROOT, c.largest_log_root))
        # XLA's own reciprocal root is slower than these two steps.
        scale = 1 / _stored(xp.sqrt(root**2 + c.fixed_precision))
        weight = (root * scale) ** 2
        level = weight * (c.level + u @ c.level_slopes)
        tilted, pulled = scale**2 * tilt, root * scale**2 * c.pull
        shift = level + tilted + pulled
        slope = 2 * level + pulled - 2 * weight * shift
        free = log_root < c.largest_log_root
        slopes = xp.where(free, slope, 0), xp.where(free, -weight, 0)
        return _Conditional(c.offset + shift, scale, weight, *slopes, u, effects)

    def _conditional_at_image(self, x: Any) -> _Conditional:
        """What is nested follows only hubs that are not, so one more pass is exact."""
        given = self._conditional(x)
        if not self._may_nest():
            return given
        return self._conditional((x - given.location) / given.scale)

    def _may_nest(self) -> bool:
        if self.partners is None or namespace_of(self) is not np:
            return self.partners is not None
        partners = self.partners.indices[self.partners.inverse_sd != 0]
        # Only a coordinate that is left as it is has no offset and no slopes.
        c, read = self.coefficients, [*self.places(), *partners]
        return bool(c.offset[read].any() or c.root_slopes[:, read].any())

    def _is_idle_on_host(self, point: Any) -> bool:
        return namespace_of(self, point) is np and not self.is_used

    def forward(self, z: Any) -> Any:
        if self._is_idle_on_host(z):
            return z
        given = self._conditional(z)
        return given.location + given.scale * z

    def inverse(self, x: Any) -> Any:
        if self._is_idle_on_host(x):
            return x
        given = self._conditional_at_image(x)
        return (x - given.location) / given.scale

    def log_det(self, z: Any) -> Any:
        xp = namespace_of(self, z)
        return xp.sum(xp.log(self._conditional(z).scale), axis=-1)

    def _pulled(self, given: _Conditional, z: Any, gradient: Any, lift: Any = 0) -> Any:
        """The gradient of `U(forward(z)) - log_det(z)`, from that of U."""
        c, xp = self.coefficients, namespace_of(self, z)
        moves = (
            given.location_by_log_root + given.log_scale_by_log_root * given.scale * z
        )
        by_log_root = gradient * moves - given.log_scale_by_log_root
        by_root = times(c.root_slopes, by_log_root)
        by_level = times(c.level_slopes, gradient * given.weight)
        if c.root_bends is not None:
            bending = bent(given.hubs[..., : len(c.root_bends)])[1]
            by_root += times(c.root_bends, by_log_root) * bending
            by_level += times(c.tilt_slopes, gradient * given.scale**2)
        by_root = xp.pad(by_root, _after_last(by_root, len(self.indices)))
        through_hubs = (by_level + by_root - lift) * self.inverse_sd
        pulled = with_added(xp, gradient * given.scale, self.indices, through_hubs)
        if not ((partners := self.partners) and (effects := given.effects)):
            return pulled

        def through_partners() -> Any:
            by_tilt = gradient * given.scale**2 * effects.tilt_slope
            terms = by_tilt + by_log_root * effects.log_root_slope
            return with_added(xp, pulled, partners.indices, terms)

        return cond(xp, partners.is_used, through_partners, pulled)

    def pulled_back(self, x: Any, gradients: Any) -> tuple[Any, Any]:
        """Draws and their gradients on the host, in the coordinates z."""
        if not self.is_used:
            return x, gradients
        z, pulled = np.empty((2, *x.shape))
        height = max(1, CHUNK // x.shape[1])
        for rows in (slice(i, i + height) for i in range(0, len(x), height)):
            given = self._conditional_at_image(x[rows])
            z[rows] = (x[rows] - given.location) / given.scale
            pulled[rows] = self._pulled(given, z[rows], gradients[rows])
        return z, pulled

    def linearize(self, z: Any) -> tuple[Any, Any, Callable[[Any], Any]]:
        """As for a `Preconditioner`. With no hubs it costs next to nothing."""
        xp = namespace_of(self, z)
        zero, one = xp.zeros_like(z), xp.ones_like(z)
        no_hubs = zero[..., : len(self.indices)]
        no_effects = self.partners and Effects(zero, zero, zero, zero)
        plain = _Conditional(zero, one, zero, zero, zero, no_hubs, no_effects)
        given = cond(xp, self.is_used, lambda: self._conditional(z), plain)

        def lifted_log_det() -> Any:
            return xp.sum(xp.log(given.scale), axis=-1) + self._lift(given.hubs)[0]

        def pull_back(gradient: Any) -> Any:
            def pulled() -> Any:
                return self._pulled(given, z, gradient, self._lift(given.hubs)[1])

            return cond(xp, self.is_used, pulled, gradient)

        log_det = cond(xp, self.is_used, lifted_log_det, zero[..., 0])
        return given.location + given.scale * z, log_det, pull_back


def bent(u: Any) -> tuple[Any, Any]:
    """A parabola that straightens out in the tails, and its derivative."""
    length = namespace_of(u).sqrt(u**2 + _BEND_WIDTH**2)
    return length - _BEND_WIDTH, u / length


def _stored(array: Any) -> Any:
    return computed_once(array) if is_traced(array) else array


def _after_last(array: Any, length: int) -> list[tuple[int, int]]:
    """The padding that brings the last axis to this length."""
    return [(0, 0)] * (array.ndim - 1) + [(0, length - array.shape[-1])]
