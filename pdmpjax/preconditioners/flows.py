"""A flow of preconditioned coordinates, as seen in the target's own."""

from dataclasses import dataclass

import jax
from jax import Array

from pdmpjax.preconditioners.base import Affine
from pdmpjax.process import EllipticalFlow, Flow, LinearFlow


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class _FramedFlow(Flow):
    flow: Flow
    frame: Affine

    @property
    def exact_order(self) -> int:  # type: ignore[override]
        return self.flow.exact_order

    def __call__(self, x: Array, v: Array, t: Array) -> tuple[Array, Array]:
        y, w = self.flow(self.frame.inverse(x), self.frame.shrink(v), t)
        return self.frame.forward(y), self.frame.stretch(w)


def placed_flow(flow: Flow, frame: Affine) -> Flow:
    """A flow of preconditioned coordinates, as one of the target's own."""
    if isinstance(flow, LinearFlow) or not jax.tree.leaves(frame):
        return flow
    if isinstance(flow, EllipticalFlow):
        at_origin = flow.centre is None
        return EllipticalFlow(frame.centre if at_origin else frame.forward(flow.centre))
    return _FramedFlow(flow, frame)
