"""What warm-up learns from one window. It is the same on the host and under `jit`."""

from collections.abc import Callable, Mapping
from typing import Any

import chex

from pdmpjax.arrays import namespace_of
from pdmpjax.engines.base import Engine, Tuning, Window
from pdmpjax.preconditioners import Frame, Hierarchical, Preconditioner, fisher

# From centred draws `(chains, draws, coordinates)` to the least ESS per draw.
ShareEstimator = Callable[[Any], Any]


def refitted(
    engine: Engine,
    old: Any,
    x: Any,
    gradients: Any,
    gradient_at: Any = None,
    pooled: Callable[[Any], Any] = lambda rows: rows,
) -> Any:
    """The preconditioner that fits draws, given on the rows, and their gradients.

    `pooled` prepares rows for a linear fit.
    """
    if engine.sees_density or not isinstance(old, Frame):
        gradients = fisher.completed_gradients(pooled(x), gradients)
    elif engine.model.domain is not None:
        gradients = None  # At a wall the gradient says nothing about the spread.
    if isinstance(old, Hierarchical):
        return old.fit(x, gradients, gradient_at, pooled)
    return old.fit(pooled(x), gradients)


def retuned(
    engine: Engine,
    tuning: Tuning,
    frame: Preconditioner,
    draws: Any,
    counts: Mapping[str, Any],
    place: tuple[Any, Any],
    worst_share: ShareEstimator,
) -> tuple[Tuning, Any]:
    """The tuning with a new preconditioner, and whether the old one was close.

    `counts` has a chain axis. `place` says if the window is the first, and the last.
    """
    xp = namespace_of(draws)
    # Chains that disagree are for R-hat to report. No spacing would help them.
    centred = draws - draws.mean(axis=1, keepdims=True)
    squares = centred**2 - xp.mean(centred**2, axis=1, keepdims=True)
    second = xp.maximum(xp.mean(centred**2, axis=(0, 1)), xp.finfo(draws.dtype).tiny)
    window = Window(
        *place,
        0.0 if frame is tuning.frame else _distance(tuning.frame, frame),
        worst_share(centred),
        worst_share(squares),
        xp.max(xp.mean((centred**2 / second) ** 2, axis=(0, 1))),
        {name: count.sum(axis=0) for name, count in counts.items()},
    )
    # All windows share one executable.
    chex.assert_trees_all_equal_shapes(frame, tuning.frame)
    return engine.tune(tuning._replace(frame=frame), window)


def _distance(old: Preconditioner, new: Preconditioner) -> Any:
    """How far two differ: one is a factor of e in scale, or two sds in place."""
    before, after = old.marginal_scales(), new.marginal_scales()
    xp = namespace_of(before, after)
    shift = xp.abs(new.centre - old.centre) / xp.maximum(before, after)
    return xp.maximum(xp.abs(xp.log(after / before)).max(), shift.max() / 2)
