"""The adjusted engine for several modes as an `Engine`, and how it is tuned."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from pdmpjax.arguments import with_floats_as
from pdmpjax.arrays import namespace_of
from pdmpjax.diagnostics import estimators
from pdmpjax.engines.adjusted.engine import AdjustedEngine
from pdmpjax.engines.base import Loop, Tuning, Window
from pdmpjax.engines.multimodal.ladder import Ladder
from pdmpjax.engines.multimodal.loop import MultimodalLoop
from pdmpjax.engines.multimodal.replicas import Replicas
from pdmpjax.preconditioners import Frame
from pdmpjax.preconditioners.mixture import Mixture
from pdmpjax.program import Program
from pdmpjax.samplers import Sampler
from pdmpjax.targets import Model

# Draws are spaced for so many round trips each, with at most so many scans to a draw.
_TRIPS_PER_DRAW, _MOST_SCANS = 0.04, 32
# A ladder has settled when its length changes by less than this share and two rungs.
_STEADY_LADDER = 0.25


@dataclass(frozen=True)
class MultimodalEngine:
    """Adds jumps between modes to the adjusted engine, and tempering if asked.

    Its tuning's frame only tells where the best mode is. The chains move in those of
    `settings["modes"]`.

    Attributes:
        prior: the reference's potential and gradient, or None for a normal one.
    """

    plain: AdjustedEngine
    tempers: bool
    prior: Program | None = None

    name = "adjusted"
    sees_density = True

    @property
    def model(self) -> Model:
        return self.plain.model

    @property
    def sampler(self) -> Sampler:
        return self.plain.sampler

    @property
    def settings(self) -> Any:
        own = "modes", self.plain.platform, self.tempers
        return own if self.prior is None else None

    def with_model(self, model: Model) -> "MultimodalEngine":
        return replace(self, plain=self.plain.with_model(model))

    def initial_tuning(self, frame: Any) -> Tuning:
        """The tuning for a `Mixture` whose first mode is its best, or for one mode."""
        if isinstance(frame, Frame):
            alone = Frame(frame.centre[None], frame.scale[None])
            frame = Mixture.of(alone, namespace_of(frame).zeros(1), 1)
        settings, best = {"modes": frame}, frame.frame(0)
        if self.tempers:
            is_prior = self.prior is not None
            settings["ladder"] = Ladder.around(frame, is_prior, self._span(frame))
        tuning = self.plain.initial_tuning(Frame(best.centre, best.marginal_scales()))
        return tuning._replace(settings=tuning.settings | settings)

    def loop(self, tuning: Tuning, counts_events: bool = False) -> Loop:
        platform = self.plain.platform
        replicas = Replicas(self.model, self.prior, tuning, platform)
        return MultimodalLoop(replicas, tuning, platform)

    def in_target(self, frame: Any, draws: np.ndarray) -> np.ndarray:
        return draws

    def tune(self, tuning: Tuning, window: Window) -> tuple[Tuning, Any]:
        xp, draws = namespace_of(tuning, window), window.draws
        old: Mixture = with_floats_as(draws.dtype, tuning.settings["modes"])
        # Leaps between modes would hide how slowly a chain crosses each.
        y = old.assigned(draws)[1]
        within = estimators.slowest_ess(y - y.mean(axis=1, keepdims=True))
        share = xp.minimum(window.mean_share, within / (y.size / y.shape[-1]))
        modes = old.refitted(draws.reshape(-1, draws.shape[-1]))
        moved = xp.abs(modes.log_dets - old.log_dets).max() / y.shape[-1]
        seen = window._replace(mean_share=share, moved=moved, kurtosis=np.inf)
        new, settled = self.plain.tune(tuning, seen)
        new = new._replace(settings=new.settings | {"modes": modes})
        if not self.tempers:
            return new, settled
        before: Ladder = tuning.settings["ladder"]
        ladder = before.learnt(window.counts, modes, self.prior is not None)
        settled &= (
            abs(ladder.number - before.number) <= 2 + _STEADY_LADDER * ladder.number
        )
        # With half the swaps rejected, a round trip ends once in twice so many scans.
        scans = xp.clip(xp.round(2 * ladder.number * _TRIPS_PER_DRAW), 1, _MOST_SCANS)
        duration = new.settings["step_size"] * new.settings["num_steps"]
        spacing = xp.clip(new.spacing, scans * duration, _MOST_SCANS * duration)
        return Tuning(new.frame, new.settings | {"ladder": ladder}, spacing), settled

    def _span(self, mixture: Mixture) -> Any:
        domain = self.model.domain
        if domain is None or domain.lower is None or domain.upper is None:
            return np.inf
        xp = namespace_of(mixture)
        return xp.asarray(domain.upper) - xp.asarray(domain.lower)
