"""What the driver, warm-up and the pure entry points ask of an engine."""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple, Protocol

import numpy as np
from jax import Array

from pdmpjax.arrays import namespace_of
from pdmpjax.engines.runs import Pace, Recorder, Run, Tally
from pdmpjax.preconditioners import Preconditioner
from pdmpjax.process import Flow
from pdmpjax.process.bounding import Unproven
from pdmpjax.samplers import Sampler
from pdmpjax.targets import Model

# The worst ESS per draw at which the spacing aims.
AIM = 0.55


class Tuning(NamedTuple):
    """What warm-up chooses. It is frozen afterwards.

    Attributes:
        frame: the preconditioner.
        settings: the engine's own numbers, and the sampler's that were left open.
        spacing: the process time between draws.
    """

    frame: Any
    settings: dict[str, Any]
    spacing: Any


class Window(NamedTuple):
    """What one window of warm-up showed. The numbers may be NumPy's or JAX's.

    Attributes:
        is_first, is_last: where it stands in the schedule.
        moved: how far the preconditioner's new fit is from its old one.
        mean_share, variance_share: the worst ESS per draw of a mean and of a variance.
        kurtosis: the largest of any coordinate.
        counts: the counts of `Tally`, summed over the chains.
        draws: the window's, with the chain as their first axis.
    """

    is_first: Any
    is_last: Any
    moved: Any
    mean_share: Any
    variance_share: Any
    kurtosis: Any
    counts: Mapping[str, Any]
    draws: Any = None


class Loop(Protocol):
    """One chain's jitted loop, in preconditioned coordinates.

    A particle is the loop's own state. Others read only its `x` and its `status`.

    Attributes:
        flow: how the particle moves between the legs that a recorder sees.
        block: the iterations in a block. A run pauses only between blocks.
        draws_per_block: the most draws that a block can give.
        patience_unit: the iterations that count as one against `Pace.patience`.
        pauses_at_draws: whether a block ends early when it has made a draw.
        certified: whether the law is exact up to rounding.
        unproven: why it is not, if the user should be warned.
    """

    flow: Flow
    block: int
    draws_per_block: int
    patience_unit: int
    pauses_at_draws: bool
    certified: bool
    unproven: Unproven | None

    def start(self, key: Array, x: Array, v: Array | None = None) -> Any:
        """A particle at `x`, with a random velocity unless one is given."""

    def resume(self, particle: Any, x: Array) -> Any:
        """A particle that stopped on a draw, put at `x`."""

    def advance(
        self,
        run: Run,
        pace: Pace,
        capacity: int = 0,
        recorder: Recorder | None = None,
        record: Any = (),
    ) -> tuple[Run, Tally, Any]:
        """Run to the end, the last block, or until `capacity` draws might overflow."""


class Engine(Protocol):
    """A way to simulate a sampler for one model.

    Attributes:
        name: what `engine=` and `Result.engine` call it.
        sees_density: whether it reads the density itself and not only its gradient.
            If not, the host has to look for walls and jumps.
    """

    name: str
    sees_density: bool

    @property
    def model(self) -> Model: ...

    @property
    def sampler(self) -> Sampler: ...

    @property
    def settings(self) -> Any:
        """What else its loop reads than the model's `args`. None if that is data."""

    def with_model(self, model: Model) -> "Engine":
        """The same engine for a model of the same structure."""

    def initial_tuning(self, frame: Preconditioner) -> Tuning:
        """The tuning with which warm-up starts."""

    def loop(self, tuning: Tuning, counts_events: bool = False) -> Loop:
        """The loop for a tuning, which may be traced.

        With `counts_events`, it ends exactly on a run's last event.
        """

    def tune(self, tuning: Tuning, window: Window) -> tuple[Tuning, Any]:
        """The tuning after a window, and whether the old one was already close."""

    def in_target(self, frame: Any, draws: Any) -> Any:
        """Rows of a tally's draws, in the target's own coordinates."""


def spacing_factor(window: Window, least: float, most: float, aim: Any = AIM) -> Any:
    """The factor on the spacing that takes the worst ESS per draw to its aim."""
    xp = namespace_of(window)
    share = xp.minimum(xp.minimum(window.mean_share, window.variance_share), 0.9)
    # For an exponential autocorrelation the share is tanh(spacing / time scale).
    atanh = math.atanh if xp is np else xp.arctanh
    return xp.clip(atanh(aim) / atanh(share), least, most)
