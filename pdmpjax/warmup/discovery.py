"""Which of the search's Gaussians are modes of their own, and the search for more.

A funnel or a curved ridge also gives several Gaussians, with a rise on the line between
them. Chains go round such a rise, and do better in one map than with jumps.
"""

from collections.abc import Iterable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from pdmpjax.engines.base import Tuning
from pdmpjax.preconditioners import Frame
from pdmpjax.preconditioners.mixture import Mixture, bulk_radius
from pdmpjax.targets import Model
from pdmpjax.targets.evaluator import Evaluate
from pdmpjax.warmup.passes import has_way_below
from pdmpjax.warmup.search import (
    DEAR,
    NEGLIGIBLE,
    Climber,
    Modes,
    usable,
    with_barrier,
)

# Every way between two modes rises by at least so many nats above both.
_LEAST_BARRIER = 2
# Of two Gaussians in one mode, the later must fit better by so many to be taken.
_CLEARLY_BETTER = 2
# A way from a new mode is looked for to so many of the nearest.
_NEIGHBOURS = 3
# A search gives up after so many descents in a row have found nothing new.
_MOST_MISSES, _MOST_MISSES_IF_DEAR = 8, 2


class _Mode(NamedTuple):
    """A Gaussian, and the log of the mass that it seems to cover."""

    frame: Frame
    fit: float


class Discovery:
    """Finds modes on the host. Its Gaussians are `dense`, or else diagonal."""

    def __init__(
        self, model: Model, evaluate: Evaluate, dense: bool, rng: np.random.Generator
    ) -> None:
        self._model, self._rng = model, rng
        self._evaluate = with_barrier(evaluate, model.domain)
        self._climber = Climber(model, self._evaluate, dense, rng)
        self._patience = _MOST_MISSES if model.cost < DEAR else _MOST_MISSES_IF_DEAR

    @np.errstate(all="ignore")
    def separated(self, frames: Sequence[Frame]) -> Mixture:
        """Those of these that barriers part from one another."""
        known: list[_Mode] = []
        for frame in frames:
            known = self._joined(known, _Mode(frame, self._climber.fit(frame))) or known
        return _mixture_of(known)

    def widened(self, mixture: Mixture, start: np.ndarray) -> Mixture:
        """With what further restarts find."""
        best, size, rng = mixture.frame(0), len(start), self._rng
        units = np.maximum(2 * best.marginal_scales(), 1)

        def points() -> Iterator[np.ndarray]:
            # Modes are often mirror images or permutations of one another.
            yield from (2 * start - best.centre, -best.centre)
            while True:
                yield rng.permutation(best.centre)
                yield start + units * rng.uniform(-2, 2, size) * rng.choice([1, 4])

        steps = (usable(self._evaluate, start, x - start) for x in points())
        return self._with_basins_of(mixture, steps)

    def after_window(
        self, tuning: Tuning, draws: np.ndarray, particle: Any
    ) -> tuple[Tuning, bool]:
        """With the new modes that tempering has met, and whether there are any."""
        old, rungs = tuning.settings["modes"], tuning.settings["ladder"].number
        new, size = old, draws.shape[-1]

        def strays(points: np.ndarray) -> np.ndarray:
            rows = self._rng.permutation(points.reshape(-1, size)).astype(float)
            distances = np.linalg.norm(new.assigned(rows)[1], axis=1)
            return rows[distances > bulk_radius(size)]

        # Replicas that are cool, but not yet cold, lie in modes that no draw has seen.
        for points in draws, particle.replicas[:, 1 : 1 + 3 * rungs // 4]:
            new = self._with_basins_of(new, strays(points))
        settings = tuning.settings | {"modes": new}
        return tuning._replace(settings=settings), new is not old

    @np.errstate(all="ignore")
    def _with_basins_of(self, mixture: Mixture, points: Iterable[Any]) -> Mixture:
        """The very same mixture, if no way down from these ends in a new mode."""
        climber, misses, found = self._climber, 0, 0
        each = map(mixture.frame, range(mixture.number))
        known = [_Mode(frame, climber.fit(frame)) for frame in each]
        for x in points:
            if misses == self._patience or mixture.room in (found, mixture.number):
                break
            frames = Frame(mixture.centres, mixture.scales)
            seen = Modes(frames, np.zeros(mixture.room), int(mixture.number))
            frame, fit, is_void = climber.basin(x, seen, False, self._rng)
            more = None if is_void else self._joined(known, _Mode(frame, fit))
            if more is None:
                misses += 1
            else:
                known, mixture, misses, found = more, _mixture_of(more), 0, found + 1
        return mixture

    def _joined(self, known: list[_Mode], new: _Mode) -> list[_Mode] | None:
        """The modes with this one and without those it outdoes, if it is one."""
        kept = [new]
        if known and not max(m.fit for m in known) - NEGLIGIBLE < new.fit < np.inf:
            return None
        distances = [np.linalg.norm(new.frame.inverse(m.frame.centre)) for m in known]
        for rank, old in enumerate(known[i] for i in np.argsort(distances)):
            if old.fit > new.fit - NEGLIGIBLE and (
                rank >= _NEIGHBOURS or self._are_apart(new.frame, old.frame)
            ):
                kept.append(old)
            elif old.fit > new.fit - _CLEARLY_BETTER:
                return None
        return sorted(kept, key=lambda mode: -mode.fit)

    def _are_apart(self, one: Frame, other: Frame) -> bool:
        model, evaluate = self._model, self._evaluate
        ends = np.stack([one.centre, other.centre])[None]
        ends = model.target.comparable(ends, model.layout)[0]
        level = evaluate(ends)[0].max() + _LEAST_BARRIER
        return not has_way_below(level, evaluate, ends[0], ends[1], other.scale)


def _mixture_of(modes: list[_Mode]) -> Mixture:
    frames, fits = zip(*modes, strict=True)
    stack = Frame(*map(np.stack, zip(*frames, strict=True)))
    return Mixture.of(stack, np.array(fits), len(modes))
