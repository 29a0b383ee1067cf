"""Several observers of a preconditioned process, run as one."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from pdmpjax.arguments import Layout
from pdmpjax.observers.moments import Observer
from pdmpjax.preconditioners import Affine
from pdmpjax.preconditioners.flows import placed_flow
from pdmpjax.process import Flow, Segment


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

    def _segment(self, y: Array, v: Array, t: Array, flow: Flow, frame: Affine) -> Any:
        x, flow = frame.forward(y), placed_flow(flow, frame)
        if not frame.is_affine:
            # Only an engine with no path has such a frame, and its legs stand still.
            return Segment(x, jnp.zeros_like(x), t, flow, self._layout)
        return Segment(x, frame.stretch(v), t, flow, self._layout)

    def init(self, particle: Any, flow: Flow, frame: Affine) -> list[Any]:
        if not self._each:
            return []
        zero = jnp.zeros((), particle.x.dtype)
        segment = self._segment(particle.x, particle.v, zero, flow, frame)
        return [jax.tree.map(jnp.asarray, o.init(segment)) for o in self._each]

    def update(
        self, states: list[Any], leg: Any, flow: Flow, frame: Affine
    ) -> list[Any]:
        segment = self._segment(leg.x, leg.v, leg.duration, flow, frame)
        return [o.update(s, segment) for o, s in zip(self._each, states, strict=True)]

    def result(self, states: list[Any]) -> Any:
        pairs = zip(self._each, states, strict=True)
        return jax.tree.unflatten(self._tree, [o.result(s) for o, s in pairs])

    def __bool__(self) -> bool:
        return bool(self._each)
