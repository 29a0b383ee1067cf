"""How long warm-up's windows are, and what each of them learns."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from pdmpjax.diagnostics import estimators
from pdmpjax.diagnostics.nested import SUPERCHAINS
from pdmpjax.engines.base import Engine


class Stage(NamedTuple):
    """One window, which is repeated while the tuning is far off.

    Attributes:
        draws: those of all chains together.
        draws_per_dimension: a dense preconditioner needs at least so many.
        refits: whether the preconditioner is fitted anew after it.
    """

    draws: int
    draws_per_dimension: int = 0
    refits: bool = True


class Schedule(NamedTuple):
    """The stages for one engine.

    Attributes:
        most_repeats: of all stages together.
        longer_if_cheap: how many of the last stages are longer for a tiny model.
            Heavy tails fool a short window, and compiling takes far longer anyway.
        least_ess: estimates the ESS of the coordinate that mixes worst.
    """

    stages: tuple[Stage, ...]
    least_ess: Callable[[Any], Any]
    most_repeats: int = 10
    longer_if_cheap: int = 1

    def following(self, stage: Any, repeats: Any, settled: Any) -> tuple[Any, Any]:
        """The stage and the count of repeats after a window."""
        moves_on = settled | (repeats == self.most_repeats)
        return stage + moves_on, repeats + 1 - moves_on

    def as_check(self) -> "Schedule":
        """One window, which tells whether an earlier run's tuning still fits."""
        return Schedule((Stage(_SHORT_WINDOW, 0, False),), self.least_ess, 0, 0)

    def in_trace(self) -> "Schedule":
        """In a batch, a fit that does not settle must not hold up the others."""
        return self._replace(most_repeats=self.most_repeats // 2)

    def one_length(
        self, engine: Engine, chains: int, dense: bool, effort: float, draws: int
    ) -> int:
        """The draws per chain of every window, where a trace needs them all alike.

        There the compilation is shared, so warm-up is in proportion to the `draws`.
        """
        each = max(stage.draws_per_dimension for stage in self.stages) * dense
        pooled = np.clip(chains * draws / 8, _SHORT_WINDOW, self.stages[-1].draws)
        pooled = effort * max(pooled, each * engine.model.layout.size)
        return math.ceil(max(pooled / chains, 2 * _FEWEST_DRAWS))

    def draws_per_chain(
        self, number: int, engine: Engine, chains: int, dense: bool, effort: float
    ) -> int:
        """The length of a stage, given the user's factor `effort`."""
        stage, size = self.stages[number], engine.model.layout.size
        pooled = effort * max(stage.draws, stage.draws_per_dimension * size * dense)
        pooled /= 1 + (size > _HUGE)
        is_cheap = size <= _SMALL and engine.model.cost < _CHEAP
        if chains == SUPERCHAINS:
            # A checked burn-in follows pilots. Their first window only has to find the
            # scales, and in poor coordinates all wait for the slowest.
            is_rough = number == 0 and len(self.stages) > 1
            least = _FEWEST_DRAWS / (1 + is_rough)
            return math.ceil(max(pooled / chains, effort * least, least))
        if number >= len(self.stages) - self.longer_if_cheap and is_cheap:
            pooled *= _CHEAP_FACTOR
        return math.ceil(max(pooled / chains, effort * stage.draws / 10, _FEWEST_DRAWS))


# Dimensions, and the numbers that one evaluation computes.
_SMALL, _HUGE, _CHEAP = 32, 10_000, 2000
_CHEAP_FACTOR = 3
# A chain needs so many draws to show how fast it mixes.
_FEWEST_DRAWS = 20
# So many in all show a scale or a rate of acceptance to within about a tenth.
_SHORT_WINDOW = 160

_SCHEDULES = {
    "thinning": Schedule(
        (Stage(160, 2), Stage(400, 4), Stage(1000, 6)), estimators.worst_ess
    ),
    # The step size belongs to one preconditioner, so the last stage tunes it alone.
    "adjusted": Schedule(
        (
            Stage(100, 1),
            Stage(200, 2),
            Stage(400, 3),
            Stage(600, 4),
            Stage(600, 0, False),
        ),
        estimators.slowest_ess,
        longer_if_cheap=3,
    ),
}


def schedule_for(engine: Engine) -> Schedule:
    """The schedule of this engine."""
    return _SCHEDULES[engine.name]


def max_iterations_per_draw(size: int, patience: int) -> float:
    """What a draw may cost, even if that leaves it correlated.

    An independent draw takes events in proportion to the dimension. The limit also
    keeps well clear of `patience`, at which a chain fails.
    """
    return min(4000 + 200 * size, patience / 20)


def burn_in(length: int) -> int:
    """The draws of the first window in which chains forget their starts."""
    return length // 4


def trial_iterations_per_draw(size: int, window: Any) -> Any:
    """What a draw may cost in an early window, whose tuning may be hopeless."""
    return (200 + 20 * size) * 4**window
