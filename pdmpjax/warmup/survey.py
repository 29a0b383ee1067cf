"""What the host finds out about a density before any chain runs."""

from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from pdmpjax.diagnostics.checks import Checker
from pdmpjax.diagnostics.rounding import potential_noise
from pdmpjax.driver.streams import Stream
from pdmpjax.preconditioners import Frame, Preconditioner
from pdmpjax.preconditioners.curvature import sparse_hessian
from pdmpjax.preconditioners.mixture import Mixture
from pdmpjax.targets import Model
from pdmpjax.targets.evaluator import Evaluate, Evaluator
from pdmpjax.targets.model import require_finite_start
from pdmpjax.warmup import gaussian_fit
from pdmpjax.warmup.discovery import Discovery
from pdmpjax.warmup.relocation import Relocated, relocated
from pdmpjax.warmup.search import DEAR, Redirect, search
from pdmpjax.warmup.starts import dispersed, finite_start, require_room_beside, within


class Found(NamedTuple):
    """What the search gave: the best Gaussian, and a start for each chain."""

    frame: Frame
    starts: np.ndarray


class Survey:
    """Searches at most once for a dense Gaussian, and once for a diagonal one."""

    def __init__(
        self,
        model: Model,
        chains: int,
        entropy: list[int],
        may_move_start: bool,
        redirected: Redirect | None = None,
    ) -> None:
        self.model, self._chains, self._entropy = model, chains, entropy
        self._may_move_start, self._redirected = may_move_start, redirected
        self.checker = Checker(model, self.evaluate)
        self._searches: dict[bool, Found] = {}
        self._gaussians: dict[bool, list[Frame]] = {}

    def rng(self, stream: Stream) -> np.random.Generator:
        return np.random.default_rng([*self._entropy, stream])

    @cached_property
    def evaluate(self) -> Evaluate:
        """The potential and its gradient, on all the data."""
        return Evaluator(self.model)

    @cached_property
    def start(self) -> np.ndarray:
        """Where the search begins. It raises if the density is not finite there."""
        rng = self.rng(Stream.START) if self._may_move_start else None
        own = np.asarray(self.model.start, float)
        start, value, gradient = finite_start(self.model, self.evaluate, own, rng)
        require_room_beside(self.model.domain, start)
        self._require_finite_start(value, gradient)
        return start

    def _require_finite_start(self, value: Any, gradient: Any) -> None:
        require_finite_start(self.model, value, gradient)

    @property
    def searches(self) -> list[Found]:
        """Those that have been made so far."""
        return list(self._searches.values())

    def found(self, dense: bool) -> Found:
        if dense not in self._searches:
            rng = self.rng(Stream.SEARCH)
            frames = self._gaussians[dense] = self._search(dense, rng)
            self._searches[dense] = Found(frames[0], self.starts_in(frames, rng))
        return self._searches[dense]

    def starts_in(self, frames: list[Frame], rng: np.random.Generator) -> np.ndarray:
        """A start for each chain, in each of these Gaussians in turn."""
        inside = within(self.model.domain, self.evaluate)
        return dispersed(
            self.model, inside, lambda i: frames[i % len(frames)], self._chains, rng
        )

    def discovery(self, dense: bool) -> Discovery:
        return Discovery(self.model, self.evaluate, dense, self.rng(Stream.MODES))

    def several_modes(self, dense: bool) -> Mixture | None:
        """The modes that the search has found, if barriers part two or more."""
        if self.model.cost >= DEAR:  # It gets one search, while the chains compile.
            return None
        self.found(dense)
        if len(frames := self._gaussians[dense]) == 1:
            return None
        mixture = self.discovery(dense).separated(frames)
        return mixture if mixture.number > 1 else None

    def all_modes(self, dense: bool) -> tuple[Mixture, np.ndarray]:
        """The modes that a wider search finds, and starts that are spread over them."""
        self.found(dense)
        discovery = self.discovery(dense)
        found = discovery.separated(self._gaussians[dense])
        found = discovery.widened(found, self.start)
        frames = list(map(found.frame, range(found.number)))
        return found, self.starts_in(frames, self.rng(Stream.MODES))

    def relocated(self, old: Preconditioner) -> Relocated:
        """The search in an earlier run's coordinates."""
        rng = self.rng(Stream.SEARCH)
        return relocated(self.model, self.evaluate, old, self.start, self._chains, rng)

    def misfit(self, dense: bool) -> float:
        """How far the density is from the search's Gaussian."""
        frame = self.found(dense).frame
        return gaussian_fit.misfit(self.evaluate, frame, self.rng(Stream.MISFIT))

    def noise(self, dense: bool) -> float:
        """The potential's rounding error, where the search has ended."""
        dtype = self.model.start.dtype
        if dtype == np.float64:  # The search can then run while the chains compile.
            return 0.0
        return potential_noise(self.evaluate, self.found(dense).frame, dtype)

    def has_field(self) -> bool:
        """Whether the Hessian is sparse, as that of a time series is."""
        (_, scales), starts = self.found(dense=False)
        gradient_at = self.checker.gradients_anywhere
        with np.errstate(all="ignore"):
            return sparse_hessian(gradient_at, starts[0], scales) is not None

    def _search(self, dense: bool, rng: np.random.Generator) -> list[Frame]:
        return search(
            self.model, self.evaluate, self.start, dense, rng, 0, self._redirected
        )
