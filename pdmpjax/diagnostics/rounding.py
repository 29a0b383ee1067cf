"""How many digits float32 leaves to the position, the potential and its gradient."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax

from pdmpjax.arrays import median_where, namespace_of, stacked
from pdmpjax.preconditioners import Preconditioner
from pdmpjax.program import trace
from pdmpjax.program.graphs.rounding import with_random_rounding
from pdmpjax.targets import Model
from pdmpjax.targets.evaluator import Evaluate

# With more rounding error than this in the log density, the correction turns to noise.
TOLERABLE_NOISE = 0.2
# With more than this, a bias would reach the Monte Carlo error of an ordinary run.
HARMLESS_NOISE = 0.03
_LINES, _POINTS = 3, 24
# An error at the draws' edge counts this many times less, since little mass lies there.
_EDGE_DISCOUNT = 10
# Random rounding lets all terms of a sum err alike, which real ones seldom do.
_PESSIMISM = 250
# The square of a scale beyond this, or of its inverse, is close to leaving float32.
_WIDEST_SCALE = 1e12


class Shortage(NamedTuple):
    """About how far rounding moves the law, in standard deviations, and in words."""

    size: float
    words: str


NO_SHORTAGE = Shortage(0.0, "")


@np.errstate(all="ignore")
def grain(frame: Preconditioner, points: Any, dtype: Any) -> Any:
    """The usual rounding error of these rows, in their worst sampler's coordinate."""
    xp = namespace_of(frame, points)
    signs = np.random.default_rng(0).choice([-1.0, 1.0], points.shape)
    nudged = points + points * (signs * float(np.finfo(dtype).eps)).astype(points.dtype)
    ends = frame.inverse(xp.stack([nudged, points]))
    steps = xp.abs(ends[0] - ends[1]).max(axis=1) / 2
    return median_where(xp, steps, ~xp.isnan(steps))


def in_position(frame: Preconditioner, points: np.ndarray, dtype: Any) -> Shortage:
    found = Shortage(
        float(grain(frame, points.astype(float), dtype)),
        "float32 is too coarse for the position, beside the posterior's width",
    )
    scales = frame.marginal_scales()
    if scales.max() < _WIDEST_SCALE and scales.min() > 1 / _WIDEST_SCALE:
        return found
    words = "the posterior's variance is at the end of float32's range"
    return max(found, Shortage(2 * HARMLESS_NOISE, words))


def in_potential(noise: float) -> Shortage:
    words = f"rounding leaves an error of about {noise:.2g} in the log density"
    return Shortage(noise, words)


@np.errstate(all="ignore")
def in_values(ours: np.ndarray, exact: np.ndarray, in_bulk: int) -> Shortage:
    """By potentials in float32 and in float64. So many first ones are in the bulk."""
    if np.any(np.isfinite(ours) != np.isfinite(exact)):
        return Shortage(np.inf, "the log density overflows or underflows in float32")
    errors = np.nan_to_num(ours - exact)
    errors -= np.median(errors[:in_bulk])  # A constant changes no law.
    at_edge = np.abs(errors).max() / _EDGE_DISCOUNT
    return in_potential(float(max(errors[:in_bulk].std(), at_edge)))


@np.errstate(all="ignore")
def in_gradients(
    frame: Preconditioner, points: np.ndarray, ours: np.ndarray, exact: np.ndarray
) -> Shortage:
    """By gradients in float32 and in float64."""
    errors = frame.pull_at(points, ours) - frame.pull_at(points, exact)
    worst = np.abs(errors).max(axis=1)
    size = float(median_where(np, worst, np.isfinite(worst)))
    return Shortage(size, "float32 leaves the gradient too few digits")


def cancellation(model: Model, points: Any) -> Any:
    """A shortage's size, by rounding at random. It stands in for float64 in a trace.

    It sees terms that cancel so wholly that the potential looks smooth again.
    """
    noisy = with_random_rounding(trace(model.written, model.start))

    never = jnp.zeros((), bool)

    def spread(x: Any) -> Any:
        seeds = np.arange(1, 4, dtype=np.float32)
        return lax.map(lambda seed: noisy(x, seed, never), seeds).std()

    return jnp.nanmax(lax.map(spread, points[:8])) / _PESSIMISM


def potential_noise(evaluate: Evaluate, frame: Preconditioner, dtype: Any) -> Any:
    """The typical rounding error of the potential near the frame's centre."""
    if dtype == np.float64:
        return 0.0
    y = np.random.default_rng(0).normal(size=(_LINES, len(frame.centre)))
    y /= np.linalg.norm(y, axis=1, keepdims=True)
    return noise_along(evaluate, frame.forward(-y / 3), frame.forward(y), dtype)


@np.errstate(all="ignore")
def noise_along(evaluate: Evaluate, starts: Any, ends: Any, dtype: Any) -> Any:
    """The same along lines of a standard deviation or so, given by rows of ends.

    The potential's rises are compared with its gradient, in steps short enough for the
    trapezoid rule. Medians keep a true jump from counting.
    """
    xp = namespace_of(starts, ends)

    def on_line(i: Any) -> tuple[Any, Any]:
        points = xp.linspace(starts[i], ends[i], _POINTS).astype(dtype).astype(float)
        values, gradients = evaluate(points)
        slopes = (gradients[1:] + gradients[:-1]) / 2
        expected = xp.sum(slopes * xp.diff(points, axis=0), axis=1)
        rises = xp.diff(values)
        usable, bends = xp.isfinite(rises + expected), xp.abs(xp.diff(rises - expected))
        scatter = median_where(xp, bends, xp.isfinite(bends)) / 1.6
        # A coarsely rounded potential is a staircase: level, and then a whole unit up.
        is_stair = xp.sum(usable & (rises == 0) & (expected != 0)) > usable.sum() / 2
        total = xp.where(usable, xp.abs(expected), 0).sum()
        stair = xp.where(usable & (rises != 0), xp.abs(rises), total).min()
        least = xp.where(xp.isfinite(values), xp.abs(values), np.inf).min()
        unit = float(np.finfo(dtype).eps) * least
        noise = xp.maximum(xp.maximum(scatter, unit / 4), is_stair * stair / 3)
        return noise, usable.sum() >= 4

    return median_where(xp, *stacked(xp, len(starts), on_line))
