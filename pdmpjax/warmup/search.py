"""Where chains start: L-BFGS finds the bulk of the density, and a Gaussian to fit it.

The mode itself is not trusted, since a hierarchical model's may not exist. Of the
points on the way, the one whose Gaussian fits best is taken, unless a mean-field fit
is better still.
"""

import contextlib
from typing import NamedTuple

import numpy as np

from pdmpjax.diagnostics.reporting import failure
from pdmpjax.errors import SamplingError
from pdmpjax.preconditioners import Frame
from pdmpjax.process import Status
from pdmpjax.targets import Model
from pdmpjax.targets.domain import Domain
from pdmpjax.targets.evaluator import Evaluate
from pdmpjax.warmup import gaussian_fit
from pdmpjax.warmup.barriers import is_barred
from pdmpjax.warmup.descent import descend
from pdmpjax.warmup.gaussian_fit import WIDEST
from pdmpjax.warmup.mean_field import mean_field

_STAGES = (6, 12, 25, 50, 100, 100, 200, 200, 400, 400)
# A model that computes more numbers than this gets a single search.
DEAR = 300_000
# A mode whose log weight is this far below the best one's gets no chain.
NEGLIGIBLE = 6
# In fewer dimensions than these, a chain soon finds its own way out of a neck.
_HIGH_DIMENSION = 16
# More than the log of any ratio of two floating-point numbers.
_LOG_RANGE = 1500


def search(
    model: Model,
    evaluate: Evaluate,
    start: np.ndarray,
    dense: bool,
    rng: np.random.Generator,
    error: float = 0,
) -> list[Frame]:
    """A Gaussian for each mode of some weight found around `start`, best first.

    `error` is how far `evaluate` may be off in a difference of the potential.
    """
    evaluate = with_barrier(evaluate, model.domain)
    climber = _Climber(model, evaluate, dense, rng)
    with np.errstate(all="ignore"):
        found = [climber.reachable_basin(start)]
        if found[0] and len(start) >= _HIGH_DIMENSION:
            found = [climber.bulk(start, found[0])]
        # Opposite steps find both of two modes that `start` lies between.
        for step in rng.uniform(-2, 2, (2 if model.cost < DEAR else 0, len(start))):
            for side in (step, -step):
                x = _usable(evaluate, start, side)
                basin = climber.basin(x, [b.frame for b in found if b])
                if basin and not is_barred(evaluate, start, basin.frame.centre):
                    found.append(basin)
    best, *others = sorted(filter(None, found), key=lambda basin: -basin.fit)
    _require_scales(model, best.frame)
    least = best.fit - NEGLIGIBLE - error
    return [best.frame, *(b.frame for b in others if b.fit > least)]


class _Basin(NamedTuple):
    frame: Frame
    fit: float


class _Climber:
    """Alternates between fitting a Gaussian and L-BFGS in that Gaussian's frame."""

    def __init__(
        self, model: Model, evaluate: Evaluate, dense: bool, rng: np.random.Generator
    ) -> None:
        self._evaluate, self._dense, self._rng = evaluate, dense, rng
        self._resolution = 16 * float(np.finfo(model.start.dtype).eps)
        probes = rng.normal(size=(8 if model.cost < DEAR else 3, model.layout.size))
        self._probes = np.concatenate([probes, -probes])

    def reachable_basin(self, start: np.ndarray) -> _Basin | None:
        """The first basin. If the way there may have leapt, every step is checked."""
        with contextlib.suppress(SamplingError):
            basin = self.basin(start, [])
            if basin and not is_barred(self._evaluate, start, basin.frame.centre):
                return basin
        return self.basin(start, [], careful=True)

    def bulk(self, start: np.ndarray, basin: _Basin) -> _Basin:
        """The basin, or the mean-field Gaussian if that fits better."""
        evaluate = self._evaluate
        frame = mean_field(evaluate, start, self._rng)
        if frame is None or is_barred(evaluate, start, frame.centre):
            return basin
        if self._dense:
            frame = Frame(frame.centre, gaussian_fit.laplace(evaluate, *frame))
        fit = _fit(evaluate, frame, self._probes)
        return _Basin(frame, fit) if fit > basin.fit + 1 else basin

    def basin(
        self, start: np.ndarray, known: list[Frame], careful: bool = False
    ) -> _Basin | None:
        """The best fit on the way down from `start`, unless it is a known one."""
        evaluate, rng = self._evaluate, self._rng
        x, scales = start, 1e-2 * np.maximum(np.abs(start), 1e-2)
        best, gain = None, np.inf
        for steps in (*_STAGES, 0):
            if any(_holds(frame, x) for frame in known):
                return None
            scales = gaussian_fit.equilibrated(evaluate, x, scales, rng)
            scale = gaussian_fit.laplace(evaluate, x, scales) if self._dense else scales
            frame = Frame(x, scale)
            fit = _fit(evaluate, frame, self._probes)
            # Deep in a funnel the probes round to one point, and flatter the fit.
            fit -= _LOG_RANGE * np.sum(scales < self._resolution * np.abs(x))
            if best is None or fit > best.fit - 0.5:
                best = _Basin(frame, max(fit, best.fit if best else fit))
            # The potential's own spread grows with the dimension.
            converged = gain < max(0.02, 1e-4 * len(x))
            if converged or (fit < best.fit - 20 and gain < 1e3):
                break
            if gain == np.inf:
                # A start of zeros is often a saddle, or a potential's own minimum.
                nudge = np.minimum(scales, 1 + np.abs(x)) * rng.normal(size=len(x))
                nudged = _usable(evaluate, x, nudge / len(x) ** 0.5 / 2)
                if not (careful and is_barred(evaluate, x, nudged)):
                    frame = Frame(nudged, scale)
            x, gain = descend(evaluate, frame, steps, careful)
            if not np.max(np.abs(x - start)) < 10 * WIDEST or gain == np.inf:
                if known:
                    return None
                raise failure(Status.DIVERGED, "The search for a start")
        assert best is not None
        return None if any(_holds(f, best.frame.centre) for f in known) else best


def _holds(frame: Frame, x: np.ndarray) -> bool:
    """Whether x lies in the bulk of the frame's Gaussian."""
    return bool(np.linalg.norm(frame.inverse(x)) < len(x) ** 0.5 + 3)


def _usable(evaluate: Evaluate, x: np.ndarray, step: np.ndarray) -> np.ndarray:
    """As much of a step from x as leaves the potential and its gradient finite."""
    for _ in range(30):
        values, gradients = evaluate((x + step)[None])
        if np.isfinite(values[0] + gradients.sum()):
            return x + step
        step = step / 2
    return x


def _fit(evaluate: Evaluate, frame: Frame, probes: np.ndarray) -> float:
    """The evidence lower bound, with a median that a few wild probes cannot sway."""
    values = evaluate(frame.forward(probes))[0] - np.sum(probes**2, axis=1) / 2
    pairs = np.where(np.isfinite(values), values, np.inf).reshape(2, -1).mean(axis=0)
    return frame.log_det(probes) - np.median(pairs)


def _require_scales(model: Model, frame: Frame) -> None:
    flat = np.flatnonzero(frame.marginal_scales() >= WIDEST)
    if flat.size:
        raise SamplingError(
            f"The density is improper: it is flat in {model.layout.labels()[flat[0]]}, "
            "which is unused or has no proper prior. Give it a prior or limits, or "
            "remove it from init."
        )


def with_barrier(evaluate: Evaluate, domain: Domain | None) -> Evaluate:
    """The potential less the log of each gap, whose minimum lies off the walls."""
    if domain is None:
        return evaluate

    def barred(points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        values, gradients = evaluate(points)
        gaps = domain.gaps(points)
        logs = np.where(gaps == np.inf, 0, np.log(np.maximum(gaps, 0)))
        return values - logs.sum(axis=1), gradients - domain.inward(1 / gaps)

    return barred
