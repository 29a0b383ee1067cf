"""Which sampler goes with which target."""

from typing import Any

from pdmpjax.samplers.base import Sampler
from pdmpjax.samplers.local_zigzag import LocalZigZag
from pdmpjax.samplers.sticky import StickyZigZag
from pdmpjax.samplers.subsampled import SubsampledZigZag
from pdmpjax.targets import BaseTarget, DataTarget, FactorTarget, SpikeAndSlab

_OWN_SAMPLERS: dict[type, type[Sampler]] = {
    DataTarget: SubsampledZigZag,
    FactorTarget: LocalZigZag,
    SpikeAndSlab: StickyZigZag,
}


def as_sampler(sampler: Any, target: BaseTarget, general: Sampler) -> Sampler:
    """The user's sampler, or else the target's own, or else the `general` one."""
    own = next(
        (s for kind, s in _OWN_SAMPLERS.items() if isinstance(target, kind)), None
    )
    if sampler is None:
        return own() if own else general
    if not isinstance(sampler, Sampler):
        hint = "with the brackets" if isinstance(sampler, type) else "or None"
        raise TypeError(
            f"sampler must be one such as pdmp.ZigZag(), {hint}, not {sampler!r:.60}."
        )
    if not sampler.supports_target(target):
        needs = [
            k.__name__
            for k, s in _OWN_SAMPLERS.items()
            if s.supports_target is type(sampler).supports_target
        ]
        reason = f"it needs a pdmp.{needs[0]}" if needs else "it would miss the zeros"
        raise ValueError(
            f"{type(sampler).__name__} does not fit this {type(target).__name__}: "
            f"{reason}. Leave out `sampler` to get "
            f"{(own or type(general)).__name__}."
        )
    return sampler
