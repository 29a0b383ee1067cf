"""Thinning as an `Engine`."""

from dataclasses import dataclass, replace
from typing import Any

from pdmpjax.arguments import is_traced
from pdmpjax.arrays import namespace_of
from pdmpjax.bounds import Automatic, Certified
from pdmpjax.engines.base import Loop, Tuning, Window, spacing_factor
from pdmpjax.engines.thinning import processes
from pdmpjax.preconditioners import Preconditioner
from pdmpjax.process import Bound
from pdmpjax.samplers import Sampler
from pdmpjax.targets import Model


@dataclass(frozen=True)
class ThinningEngine:
    """Simulates the sampler's process exactly, under a bound on its event rate.

    Attributes:
        platform: the kind of device that the loop is shaped for.
        block: the most iterations whose random numbers are drawn together.
        follows_events: whether a recorder has to see every event.
        checks_support: whether the loop looks at the density. Without a host, it must.
    """

    model: Model
    sampler: Sampler
    bound: Bound
    platform: str
    block: int = 128
    follows_events: bool = True
    checks_support: bool = True

    name = "thinning"
    sees_density = False

    @property
    def settings(self) -> Any:
        sampler, bound = self.sampler, self.bound
        is_general = sampler.reads_all_data and not sampler.is_local
        is_general &= isinstance(bound, Automatic | Certified)
        if not is_general or self.model.target.has_atoms:
            return None
        checks = self.follows_events, self.checks_support
        return sampler, bound, self.platform, self.block, checks

    def with_model(self, model: Model) -> "ThinningEngine":
        return replace(self, model=model)

    def initial_tuning(self, frame: Preconditioner) -> Tuning:
        settings = processes.open_settings(self.sampler, self.model)
        spacing = self.sampler.time_scale(self.model.layout.size) / 2
        return Tuning(frame, settings, spacing)

    def loop(self, tuning: Tuning, counts_events: bool = False) -> Loop:
        model = self.model
        process = processes.sampler_process(model, self.sampler, *tuning[:2])
        if not self.checks_support:
            process = replace(process, valid=None)
        elif model.may_jump:
            process = replace(process, vigilant=True)
        options = self.platform, self.block, self.follows_events, counts_events
        return processes.event_loop(process, self.bound, model.start, *options)

    def tune(self, tuning: Tuning, window: Window) -> tuple[Tuning, Any]:
        means, variances = window.mean_share, window.variance_share
        xp = namespace_of(tuning, window)
        factor = spacing_factor(window, least=0.5, most=4)
        # The first window is too short to tell a share of a half from a quarter.
        factor = xp.where(window.is_first, xp.maximum(1.0, factor / 2), factor)
        # A window that moved the preconditioner this far says little about the next.
        close = ~xp.asarray(window.moved > 1)
        settled = close & (factor < 2.5)
        # A heavy tail has long excursions, which the window is too short to have seen.
        factor *= xp.where(window.is_last, xp.clip(window.kurtosis / 4, 1, 1.5), 1)

        balances = close & xp.isfinite(means + variances)
        balances &= ~xp.asarray(window.is_first | window.is_last)
        ratio = xp.where(balances, means, 1) / xp.where(balances, variances, 1)
        balance = xp.clip(ratio, 0.25, 4) ** 0.5
        settings = {name: value * balance for name, value in tuning.settings.items()}
        spacing = tuning.spacing * xp.where(close, factor, 1)
        return Tuning(tuning.frame, settings, spacing), settled

    def in_target(self, frame: Any, draws: Any) -> Any:
        return frame.forward(draws) if is_traced(draws) else frame.forward_rows(draws)
