"""Where chains start: L-BFGS finds the bulk of the density, and a Gaussian to fit it.

The mode itself is not trusted, since a hierarchical model's may not exist. Of the
points on the way, the one whose Gaussian fits best is taken, unless a mean-field fit
is better still.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from pdmpjax.arrays import (
    choose,
    cond,
    fori_loop,
    largest,
    namespace_of,
    while_loop,
    with_entries,
)
from pdmpjax.diagnostics import reporting
from pdmpjax.errors import SamplingError
from pdmpjax.preconditioners import Frame
from pdmpjax.process import Status
from pdmpjax.targets import Model
from pdmpjax.targets.domain import Domain
from pdmpjax.targets.evaluator import Evaluate
from pdmpjax.warmup import gaussian_fit
from pdmpjax.warmup.barriers import has_ridge, is_barred
from pdmpjax.warmup.descent import ENDLESS_WAY, descend, reach
from pdmpjax.warmup.gaussian_fit import widest_scale
from pdmpjax.warmup.mean_field import mean_field
from pdmpjax.warmup.randomness import Generator, in_pass
from pdmpjax.warmup.tails import level_coordinate

_STAGES = np.array([6, 12, 25, 50, 100, 100, 200, 200, 400, 400, 0])
# A model that computes more numbers than this gets a single search.
DEAR = 300_000
# A mode whose log weight is this far below the best one's gets no chain.
NEGLIGIBLE = 6
# In fewer dimensions than these, a chain soon finds its own way out of a neck.
_HIGH_DIMENSION = 16
# More than the log of any ratio of two floating-point numbers.
_LOG_RANGE = 1500
_RESTARTS = 4

# From a start and the steps to its restarts to other steps.
Redirect = Callable[[Any, Any], Any]


class Modes(NamedTuple):
    """Gaussians and their log weights along a first axis, of which `number` count."""

    frames: Frame
    fits: Any
    number: Any

    @staticmethod
    def none(centre: Any, scale: Any) -> "Modes":
        """With room for what one search can find, of these shapes."""
        xp, room = namespace_of(centre), 1 + _RESTARTS
        frames = Frame(xp.stack([centre] * room), xp.stack([scale] * room))
        return Modes(frames, xp.zeros(room), np.int32(0))

    def frame(self, i: Any) -> Frame:
        return Frame(self.frames.centre[i], self.frames.scale[i])

    def in_turn(self, chain: Any) -> Frame:
        return self.frame(chain % namespace_of(self).maximum(self.number, 1))


class _Basin(NamedTuple):
    """The best Gaussian on a way down, and whether that led to no new place."""

    frame: Frame
    fit: Any
    is_void: Any


def search(
    model: Model,
    evaluate: Evaluate,
    start: np.ndarray,
    dense: bool,
    rng: np.random.Generator,
    error: float = 0,
    redirected: Redirect | None = None,
) -> list[Frame]:
    """The Gaussians of `find_modes` on the host, which refuses an improper density."""
    barred = with_barrier(evaluate, model.domain)
    modes = find_modes(model, barred, start, dense, rng, error, redirected)
    if not modes.number:
        raise reporting.failure(Status.DIVERGED, "The search for a start")
    best = modes.frame(0)
    if (flat := flat_coordinate(best, widest_scale(model.start.dtype))) >= 0:
        raise SamplingError(reporting.flat_in(model.layout.labels()[flat]))
    if (level := level_coordinate(model, evaluate, best)) >= 0:
        raise SamplingError(reporting.no_tail_in(model.layout.labels()[level]))
    return [modes.frame(i) for i in range(modes.number)]


@np.errstate(all="ignore")
def find_modes(
    model: Model,
    evaluate: Evaluate,
    start: Any,
    dense: bool,
    rng: Generator,
    error: float = 0,
    redirected: Redirect | None = None,
) -> Modes:
    """A Gaussian for each mode of some weight found around `start`, best first.

    There is none if the way down has no end. `error` is how far `evaluate` may be off
    in a difference of the potential. The steps to the restarts can be `redirected`.
    """
    xp, climber = namespace_of(start), Climber(model, evaluate, dense, rng)

    def attempt(carry: tuple) -> tuple:
        """The first two go from `start`, the second with every step checked."""
        i, modes, steps = carry

        def drawn() -> Any:
            # In units larger than one, a step of two would not leave the mode.
            units = xp.maximum(2 * modes.frame(0).marginal_scales(), 1)
            steps = units * _restart_steps(rng, len(start))
            return redirected(start, steps) if redirected else steps

        steps = cond(xp, i == 2, drawn, steps)
        x = cond(xp, i >= 2, lambda: usable(evaluate, start, steps[i - 2]), start)
        basin = climber.basin(x, modes, i == 1, in_pass(rng, i))
        is_open = cond(
            xp,
            ~basin.is_void & (i != 1),
            lambda: ~is_barred(evaluate, start, basin.frame.centre),
            ~basin.is_void,
        )
        if len(start) >= _HIGH_DIMENSION:
            basin = cond(
                xp, is_open & (i < 2), lambda: climber.bulk(start, basin), basin
            )
        modes = _with(xp, modes, basin, is_open)
        return choose(xp, is_open & (i == 0), 2, i + 1), modes, steps

    def goes_on(carry: tuple) -> Any:
        i, modes, _ = carry
        return (i < 2) | (
            (i < 2 + _RESTARTS * (model.cost < DEAR)) & (modes.number > 0)
        )

    room, size = 1 + _RESTARTS, len(start)
    none = Modes.none(xp.zeros(size), xp.ones((size,) * (1 + dense)))
    first = 0, none, xp.zeros((_RESTARTS, size))
    frames, fits, number = while_loop(xp, goes_on, attempt, first)[1]
    lowest = xp.finfo(fits.dtype).min
    fits = xp.where(xp.arange(room) < number, xp.fmax(fits, lowest), -np.inf)
    order = largest(xp, fits, room)
    others = xp.sum(fits[order[1:]] > fits.max() - NEGLIGIBLE - error)
    frames = Frame(frames.centre[order], frames.scale[order])
    return Modes(frames, fits[order], (number > 0) * (1 + others))


def _restart_steps(rng: Generator, size: int) -> Any:
    """Steps in opposite pairs, which find both of two modes beside a start."""
    steps = rng.uniform(-2, 2, (_RESTARTS // 2, size))
    return namespace_of(steps).stack([steps, -steps], axis=1).reshape(-1, size)


def flat_coordinate(frame: Frame, widest: float) -> Any:
    """The first coordinate in which the density has no scale, or -1."""
    flat = frame.marginal_scales() >= widest
    return namespace_of(flat).where(flat.any(), flat.argmax(), -1)


def _with(xp: Any, modes: Modes, basin: _Basin, counts: Any) -> Modes:
    frames, fits = jax.tree.map(
        lambda stack, new: with_entries(xp, stack, modes.number, new),
        modes[:2],
        basin[:2],
    )
    return Modes(frames, fits, modes.number + counts)


class Climber:
    """Alternates between fitting a Gaussian and L-BFGS in that Gaussian's frame."""

    def __init__(
        self, model: Model, evaluate: Evaluate, dense: bool, rng: Generator
    ) -> None:
        self._evaluate, self._dense, self._rng = evaluate, dense, rng
        self._widest = widest_scale(model.start.dtype)
        self._resolution = 16 * float(np.finfo(model.start.dtype).eps)
        probes = rng.normal(size=(8 if model.cost < DEAR else 3, model.layout.size))
        self._xp = namespace_of(probes)
        self._probes = self._xp.concatenate([probes, -probes])

    def bulk(self, start: Any, basin: _Basin) -> _Basin:
        """The basin, or the mean-field Gaussian if that fits better."""
        xp, evaluate = self._xp, self._evaluate
        diagonal, is_finite = mean_field(evaluate, start, self._rng, self._widest)

        def better() -> _Basin:
            frame = self._gaussian(*diagonal)
            new = basin._replace(frame=frame, fit=self.fit(frame))
            return choose(xp, new.fit > basin.fit + 1, new, basin)

        is_open = lambda: ~is_barred(evaluate, start, diagonal.centre)  # noqa: E731
        return cond(xp, cond(xp, is_finite, is_open, is_finite), better, basin)

    def basin(self, start: Any, known: Modes, careful: Any, rng: Generator) -> _Basin:
        """The best fit on the way down from `start`."""
        xp, evaluate, size = self._xp, self._evaluate, len(start)

        def nudged(frame: Frame, scales: Any) -> Any:
            """A start of zeros is often a saddle, or a potential's own minimum."""
            x = frame.centre
            nudge = xp.minimum(scales, 1 + xp.abs(x)) * rng.normal(size=size)
            moved = usable(evaluate, x, nudge / size**0.5 / 2)
            leaps = cond(xp, careful, lambda: is_barred(evaluate, x, moved), careful)
            return choose(xp, leaps, x, moved)

        def stage(carry: tuple) -> tuple:
            i, x, scales, gain, best, _, unit = carry
            limits = in_pass(rng, i), self._widest
            scales = gaussian_fit.equilibrated(evaluate, x, scales, *limits)
            frame = self._gaussian(x, scales)
            unit = choose(xp, i == 0, reach(frame), unit)
            # Deep in a funnel the probes round to one point, and flatter the fit.
            fit = self.fit(frame)
            fit -= _LOG_RANGE * xp.sum(scales < self._resolution * xp.abs(x))
            new = best._replace(frame=frame, fit=xp.maximum(fit, best.fit))
            best = choose(xp, (i == 0) | (fit > best.fit - 0.5), new, best)
            # The potential's own spread grows with the dimension.
            converged = gain < max(0.02, 1e-4 * size)
            goes_on = ~(converged | ((fit < best.fit - 20) & (gain < 1e3)))

            def downhill() -> tuple[Any, Any, Any]:
                centre = cond(xp, i == 0, lambda: nudged(frame, scales), x)
                steps = xp.asarray(_STAGES)[i]
                end, drop = descend(
                    evaluate, Frame(centre, frame.scale), steps, careful
                )
                is_near = xp.max(xp.abs(end - start)) / unit < ENDLESS_WAY
                return end, drop, ~is_near | (drop == np.inf)

            x, gain, escapes = cond(xp, goes_on, downhill, (x, gain, goes_on))
            goes_on &= i + 1 < len(_STAGES)
            # The way may end in a known mode, and so may the best point on it.
            latest = choose(xp, goes_on, x, best.frame.centre)
            is_void = escapes | _holds(evaluate, known, latest)
            best = best._replace(is_void=is_void)
            return i + 1, x, scales, gain, best, goes_on & ~is_void, unit

        is_known = _holds(evaluate, known, start)
        blank = _Basin(known.frame(0), xp.asarray(-np.inf), is_known)
        scales = 1e-2 * xp.maximum(xp.abs(start), 1e-2)
        first = 0, start, scales, xp.asarray(np.inf), blank, ~is_known, xp.ones(())
        return while_loop(xp, lambda carry: carry[5], stage, first)[4]

    def _gaussian(self, x: Any, scales: Any) -> Frame:
        if not self._dense:
            return Frame(x, scales)
        return Frame(x, gaussian_fit.laplace(self._evaluate, x, scales))

    def fit(self, frame: Frame) -> Any:
        """The evidence lower bound, by a median that a few wild probes cannot sway."""
        xp, probes = self._xp, self._probes
        values = self._evaluate(frame.forward(probes))[0] - xp.sum(probes**2, 1) / 2
        pairs = xp.where(xp.isfinite(values), values, np.inf).reshape(2, -1).mean(0)
        return frame.log_det(probes) - xp.median(pairs)


def _holds(evaluate: Evaluate, modes: Modes, x: Any) -> Any:
    """Whether x lies in the bulk of one of the Gaussians, with no ridge between."""
    xp = namespace_of(x)

    def or_in(i: Any, found: Any) -> Any:
        frame = modes.frame(i)
        is_near = ~found & (xp.linalg.norm(frame.inverse(x)) < len(x) ** 0.5 + 3)
        is_open = lambda: ~has_ridge(evaluate, frame.centre, x)  # noqa: E731
        return cond(xp, is_near, is_open, found)

    return fori_loop(xp, modes.number, or_in, np.False_)


def usable(evaluate: Evaluate, x: Any, step: Any) -> Any:
    """As much of a step from x as leaves the potential and its gradient finite."""
    xp = namespace_of(x, step)

    def halved(carry: tuple) -> tuple:
        count, step, _ = carry
        values, gradients = evaluate((x + step)[None])
        fails = ~xp.isfinite(values[0] + gradients.sum())
        return count + 1, choose(xp, fails, step / 2, step), fails

    _, step, fails = while_loop(
        xp, lambda c: (c[0] < 30) & c[2], halved, (0, step, True)
    )
    return choose(xp, fails, x, x + step)


def with_barrier(evaluate: Evaluate, domain: Domain | None) -> Evaluate:
    """The potential less the log of each gap, whose minimum lies off the walls."""
    if domain is None:
        return evaluate

    def barred(points: Any) -> tuple[Any, Any]:
        xp, (values, gradients) = namespace_of(points), evaluate(points)
        gaps = domain.gaps(points)
        logs = xp.where(gaps == np.inf, 0, xp.log(xp.maximum(gaps, 0)))
        return values - logs.sum(axis=1), gradients - domain.inward(1 / gaps)

    return barred
