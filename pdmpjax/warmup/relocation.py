"""The search of a warm start. It runs in the coordinates that an earlier run found.

There a similar posterior is nearly standard normal, so few steps find its bulk. The
restarts are those of a cold search, and so find the same other modes.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from pdmpjax.arrays import choose, namespace_of
from pdmpjax.preconditioners import Frame, Preconditioner
from pdmpjax.targets import Model
from pdmpjax.targets.evaluator import Evaluate
from pdmpjax.warmup.randomness import Generator
from pdmpjax.warmup.search import Modes, find_modes, with_barrier
from pdmpjax.warmup.starts import dispersed, within

# A curvature at one point tells a scale only roughly. This far off, it is another one.
_STALE_SCALE = 20


class Relocated(NamedTuple):
    """`modes` are in the old frame's coordinates, and `starts` in the target's."""

    frame: Preconditioner
    starts: Any
    modes: Modes
    is_stale: Any

    def in_target(self, old: Preconditioner) -> Frame:
        """Roughly the modes' Gaussians, along a first axis."""
        centres, scales = self.modes.frames
        return Frame(old.forward(centres), old.marginal_scales() * scales)


@np.errstate(all="ignore")
def relocated(
    model: Model,
    evaluate: Evaluate,
    old: Preconditioner,
    start: Any,
    chains: int,
    rng: Generator,
    shared: Callable[[Evaluate], Evaluate] = lambda evaluate: evaluate,
) -> Relocated:
    """The old frame moved to this density's bulk, with a start for each chain.

    `shared` lets a trace compile one copy of a function for any number of points.
    """
    xp, zero = namespace_of(start), 0 * start
    barred = inside = shared(_through(old, with_barrier(evaluate, model.domain)))
    if model.domain is not None:
        inside = shared(_through(old, within(model.domain, evaluate)))
    value, gradient = barred(zero[None])
    is_usable = xp.isfinite(value[0] + gradient.sum())
    origin = choose(xp, is_usable, zero, old.inverse(start))
    modes = find_modes(
        model,
        barred,
        origin,
        False,
        rng,
        redirected=lambda _, steps: old.inverse(start + steps) - origin,
    )
    starts = old.forward(dispersed(model, inside, modes.in_turn, chains, rng))
    centre, scales = modes.frame(0)
    fits = (xp.abs(xp.log(scales)).max() < np.log(_STALE_SCALE)) & (modes.number > 0)
    frame = old if old.centre is None else old.centred_at(centre)
    return Relocated(frame, starts, modes, ~fits)


def _through(frame: Preconditioner, evaluate: Evaluate) -> Evaluate:
    def at(y: Any) -> tuple[Any, Any]:
        x, log_det, pull_back = frame.linearize(y)
        values, gradients = evaluate(x)
        return values - log_det, pull_back(gradients)

    return at
