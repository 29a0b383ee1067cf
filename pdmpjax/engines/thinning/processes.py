"""From a target, a sampler and a bound to an event loop, and to what watches it."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any, cast

import jax
import jax.numpy as jnp
from jax import Array

from pdmpjax.arguments import Layout
from pdmpjax.bounds import Automatic
from pdmpjax.bounds.local import local_limiter, require_local
from pdmpjax.engines.local.loop import LocalLoop
from pdmpjax.engines.thinning.iteration import Leg
from pdmpjax.engines.thinning.loop import EventLoop
from pdmpjax.observers.moments import Observer
from pdmpjax.process import (
    Bound,
    Boundary,
    EllipticalFlow,
    Flow,
    LinearFlow,
    Process,
    Segment,
)
from pdmpjax.process.local import LocalProcess
from pdmpjax.samplers import Sampler
from pdmpjax.targets import Frame, Model, Potential


def as_bound(bound: Any, sampler: Sampler | None = None) -> Bound:
    """The user's bound, or the automatic one."""
    if bound is not None and not isinstance(bound, Bound):
        raise TypeError(
            "bound must be None or one from pdmp.bounds, such as "
            f"pdmp.bounds.Certified(), not {bound!r:.60}."
        )
    if sampler is not None and bound is not None:
        sampler.check_bound(bound)
    return bound or Automatic()


def open_settings(sampler: Sampler, model: Model) -> dict[str, float]:
    """The sampler's fields that the user left open, with their starting values."""
    values = sampler.tunable_settings(model.layout.size, model.domain is not None)
    return {name: v for name, v in values.items() if getattr(sampler, name) is None}


def sampler_process(
    model: Model, sampler: Sampler, frame: Frame, settings: dict[str, Any]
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
    process: Process, bound: Bound, x: Array, checked: bool = True, **options: Any
) -> EventLoop:
    """The loop that runs a process, with `bound` for the clocks that have none."""
    if not checked:
        process = replace(process, valid=None)
    if isinstance(process, LocalProcess):
        require_local(bound)
        loop = LocalLoop(process, x, partial(local_limiter, bound))
        return cast(EventLoop, loop)
    return EventLoop(process.bounded_by(bound), x, **options)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class _FramedFlow(Flow):
    flow: Flow
    frame: Frame

    def __call__(self, x: Array, v: Array, t: Array) -> tuple[Array, Array]:
        y, w = self.flow(self.frame.inverse(x), self.frame.shrink(v), t)
        return self.frame.forward(y), self.frame.stretch(w)


def placed_flow(flow: Flow, frame: Frame) -> Flow:
    """A flow of preconditioned coordinates, as one of the target's own."""
    if isinstance(flow, LinearFlow) or all(part is None for part in frame):
        return flow
    if isinstance(flow, EllipticalFlow):
        at_origin = flow.centre is None
        return EllipticalFlow(frame.centre if at_origin else frame.forward(flow.centre))
    return _FramedFlow(flow, frame)


class Observers:
    """One observer or a dict, list or tuple of them, as a single one."""

    def __init__(self, observers: Any, layout: Layout) -> None:
        self._each, self._tree = jax.tree.flatten(observers)
        self.given, self._layout = observers, layout
        for observer in self._each:
            if not isinstance(observer, Observer):
                raise TypeError(
                    "observers must be a dict of observers such as "
                    f"{{'mean': pdmp.observers.Mean()}}, but holds {observer!r:.60}."
                )

    def _segment(self, y: Array, v: Array, t: Array, flow: Flow, frame: Frame) -> Any:
        x, flow = frame.forward(y), placed_flow(flow, frame)
        return Segment(x, frame.stretch(v), t, flow, self._layout)

    def init(self, particle: Any, flow: Flow, frame: Frame) -> list[Any]:
        if not self._each:
            return []
        zero = jnp.zeros((), particle.x.dtype)
        segment = self._segment(particle.x, particle.v, zero, flow, frame)
        return [jax.tree.map(jnp.asarray, o.init(segment)) for o in self._each]

    def update(
        self, states: list[Any], leg: Leg, flow: Flow, frame: Frame
    ) -> list[Any]:
        segment = self._segment(leg.x, leg.v, leg.duration, flow, frame)
        return [o.update(s, segment) for o, s in zip(self._each, states, strict=True)]

    def result(self, states: list[Any]) -> Any:
        pairs = zip(self._each, states, strict=True)
        return jax.tree.unflatten(self._tree, [o.result(s) for o, s in pairs])

    def __bool__(self) -> bool:
        return bool(self._each)
