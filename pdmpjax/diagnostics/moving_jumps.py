"""Look for a jump or a wall that moves with the parameters.

Such a one adds a boundary term to the gradient of an expectation, which derivatives at
fixed draws cannot see. The search closes in on a jump along chords among and beyond the
draws, and then asks whether it is still there when the parameters change.
"""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

# Each level narrows a chord to one of its panels.
_PANELS, _LEVELS = 16, 4
_CHORDS, _SIDES = 16, 8
# A smaller jump changes no probability by more than a thousandth of itself.
_SMALLEST_JUMP = 1e-3
# A jump is this many times the rise of the panels around it.
_STEEP = 8
# Where the log density is this far below that of every draw, nothing has weight.
_WEIGHTLESS = 2
# The changes of a parameter, as shares of its size and as plain numbers.
_NUDGES = np.array([[0.03, 0], [0, 1e-3], [0, 0.1]])

# Takes a flat position and the parameters, and returns a scalar.
Function = Callable[[Array, Sequence[Any]], Array]


def has_moving_jump(
    function: Function,
    parameters: Sequence[Any],
    moving: Sequence[bool],
    points: Array,
    is_density: bool,
) -> Array:
    """Whether the `moving` parameters carry a jump along, near these rows of draws.

    A log density is also searched beyond the draws, since none lies behind a wall.
    """

    def at(rows: Array, parameters: Sequence[Any]) -> Array:
        values = jax.vmap(function, (0, None))(rows, parameters)
        return jnp.where(jnp.isnan(values) & is_density, -jnp.inf, values)

    values, steps = at(points, parameters), _NUDGES.astype(points.dtype)
    nudges = np.concatenate([steps, -steps])
    unit = 1 if is_density else jnp.std(values)
    least = jnp.min(values) - _WEIGHTLESS if is_density else -jnp.inf

    def moves(chord: tuple[Array, Array]) -> Array:
        ends, is_jump = _narrowed(lambda rows: at(rows, parameters), *chord)
        sides = at(ends, parameters)
        height = jnp.abs(sides[1] - sides[0])
        rounding = 64 * jnp.finfo(sides.dtype).eps * jnp.abs(jnp.max(sides))
        is_jump &= (height > _SMALLEST_JUMP * unit + rounding) & (sides.max() > least)

        def has_left(nudge: Array) -> Array:
            after = at(ends, _nudged(parameters, moving, nudge))
            is_behind_wall = jnp.all(after == -jnp.inf)
            return is_behind_wall | (jnp.abs(after[1] - after[0]) < height / _STEEP)

        # A jump that only changes its height cannot shrink in both directions.
        return is_jump & lax.map(has_left, nudges).reshape(2, -1).all(0).any()

    # A draw that a jump passes over changes in one direction alone.
    up, down = lax.map(
        lambda nudge: at(points, _nudged(parameters, moving, nudge)), nudges
    ).reshape(2, len(steps), -1)
    suspects = points[jnp.argmax(jnp.abs(up + down - 2 * values), axis=1)]
    return lax.map(moves, _chords(points, suspects, is_density)).any()


def _nudged(parameters: Sequence[Any], moving: Sequence[bool], nudge: Array) -> list:
    rng = np.random.default_rng(0)

    def changed(x: Array) -> Array:
        step = (nudge[0] * jnp.abs(x) + nudge[1]) * rng.uniform(0.3, 1, x.shape)
        return x + (step * rng.choice([-1, 1], x.shape)).astype(x.dtype)

    return [changed(x) if m else x for x, m in zip(parameters, moving, strict=True)]


def _chords(points: Array, suspects: Array, goes_beyond: bool) -> tuple[Array, Array]:
    """Between random draws, through the suspects, and out where the draws end."""
    rng, suspects = np.random.default_rng(0), jnp.tile(suspects, (2, 1))
    starts, ends = points[rng.choice(len(points), (2, _CHORDS))]
    across = (ends - starts)[: len(suspects)] / 2
    chords = [(starts, ends), (suspects - across, suspects + 0.9 * across)]
    if goes_beyond:
        centre, spread = points.mean(0), points.std(0)
        gaps = jnp.concatenate([centre - points.min(0), points.max(0) - centre])
        sides = jnp.argsort(gaps / jnp.tile(spread, 2))[:_SIDES]
        axes, signs = sides % len(centre), 2 * (sides // len(centre)) - 1
        extremes = points[jnp.argmax(signs * points[:, axes], axis=0)]
        outwards = signs[:, None] * spread * (axes[:, None] == jnp.arange(len(centre)))
        chords += [(ends, 2 * ends - starts), (extremes, extremes + outwards)]
    firsts, lasts = zip(*chords, strict=True)
    return jnp.concatenate(firsts), jnp.concatenate(lasts)


def _narrowed(
    at: Callable[[Array], Array], start: Array, end: Array
) -> tuple[Array, Array]:
    """The ends of the most abrupt short piece of a chord, and whether it is steep."""
    shares = (np.arange(-1, _PANELS + 2) / _PANELS).astype(start.dtype)[:, None]

    def narrower(_: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        start, end = carry[0]
        # Rounding must not move the ends across the jump.
        rows = jnp.where(shares == 1, end, start + shares * (end - start))
        values = at(rows)
        rises = jnp.diff(values)
        # A parabola has no third difference, so plain curvature hides nothing.
        surprises = jnp.abs(jnp.diff(rises, 2))
        is_wall = (values[1:-2] == -jnp.inf) != (values[2:-1] == -jnp.inf)
        surprises = jnp.where(jnp.isfinite(surprises), surprises, 0)
        panel = 1 + jnp.argmax(jnp.where(is_wall, jnp.inf, surprises))
        sizes = jnp.where(jnp.isnan(rises), 0, jnp.abs(rises))
        others = jnp.where(jnp.arange(len(sizes)) == panel, 0, sizes)
        is_steep = sizes[panel] > _STEEP * others.max()
        return lax.dynamic_slice_in_dim(rows, panel, 2), is_steep

    first = jnp.stack([start, end]), jnp.zeros((), bool)
    return lax.fori_loop(0, _LEVELS, narrower, first)
