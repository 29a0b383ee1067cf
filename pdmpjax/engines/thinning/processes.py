"""From a target, a sampler and a bound to an event loop."""

from dataclasses import replace
from functools import partial
from typing import Any

import jax.numpy as jnp
from jax import Array

from pdmpjax.bounds.local import local_limiter, require_local
from pdmpjax.engines.base import Loop
from pdmpjax.engines.local.loop import LocalLoop
from pdmpjax.engines.thinning.loop import EventLoop
from pdmpjax.preconditioners import Affine
from pdmpjax.process import (
    Bound,
    Boundary,
    Process,
)
from pdmpjax.process.local import LocalProcess
from pdmpjax.samplers import Sampler
from pdmpjax.targets import Model, Potential


def open_settings(sampler: Sampler, model: Model) -> dict[str, float]:
    """The sampler's fields that the user left open, with their starting values."""
    values = sampler.tunable_settings(model.layout.size, model.domain is not None)
    return {
        name: float(v) for name, v in values.items() if getattr(sampler, name) is None
    }


def sampler_process(
    model: Model, sampler: Sampler, frame: Affine, settings: dict[str, Any]
) -> Process:
    """The sampler's process for the model, in the frame's coordinates."""
    if settings:
        sampler = replace(sampler, **settings)  # type: ignore[type-var]
    potential = Potential(model, frame)
    process = sampler.process(potential)
    if not isinstance(process, Process):
        raise TypeError(f"{type(sampler).__name__}.process must return a pdmp.Process.")
    if potential.restricted and not any(
        isinstance(c, Boundary) for c in process.clocks
    ):
        raise ValueError(
            f"The target has limits, but {type(sampler).__name__} has no pdmp.Boundary "
            "to reflect off them. Add one, or sample an unconstrained transform."
        )
    valid = process.valid or (lambda y: jnp.isfinite(potential.value(y)))
    return replace(process, valid=valid, grain=frame.grain())


def event_loop(
    process: Process,
    bound: Bound,
    x: Array,
    platform: str,
    block: int = 128,
    every_event: bool = True,
    counts_events: bool = False,
) -> Loop:
    """The loop that runs a process, with `bound` for the clocks that have none."""
    if isinstance(process, LocalProcess):
        require_local(bound)
        limit = partial(local_limiter, bound)
        return LocalLoop(process, x, limit, platform, every_event, counts_events)
    return EventLoop(process.bounded_by(bound), x, platform, block)
