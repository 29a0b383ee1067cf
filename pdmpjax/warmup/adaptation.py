"""What warm-up learns from one window. It is the same on the host and under `jit`."""

from collections.abc import Callable, Mapping
from typing import Any

import chex

from pdmpjax.arrays import choose, namespace_of, stacked
from pdmpjax.engines.base import Engine, Tuning, Window
from pdmpjax.engines.costs import Costs
from pdmpjax.preconditioners import Frame, Preconditioner, fisher
from pdmpjax.warmup.schedule import Schedule

# A ridge this thin for its length is lost in rounding, and its frame is singular.
THINNEST_RIDGE = 1e-15
# An earlier tuning is stale if its draws would have to be this much further apart.
_STALE_SPACING = 2.5


def gradients_to_fit(
    engine: Engine,
    old: Preconditioner,
    x: Any,
    gradients: Any,
    pooled: Callable[[Any], Any] = lambda rows: rows,
) -> Any:
    """The gradients at draws, on the rows, as a preconditioner's fit is to see them."""
    if engine.sees_density or not isinstance(old, Frame):
        return fisher.completed_gradients(pooled(x), gradients)
    # At a wall the gradient says nothing about the spread.
    return gradients if engine.model.domain is None else None


def retuned(
    engine: Engine,
    course: Schedule,
    stage: Any,
    tuning: Tuning,
    frame: Preconditioner,
    draws: Any,
    counts: Mapping[str, Any],
) -> tuple[Tuning, Any]:
    """The tuning with a new preconditioner, and whether the old one was close.

    `draws` and `counts` are the window's, with the chain as their first axis.
    """
    xp, (chains, count, _) = namespace_of(draws), draws.shape
    # Chains that disagree are for R-hat to report. No spacing would help them.
    centred = draws - draws.mean(axis=1, keepdims=True)
    squares = centred**2 - xp.mean(centred**2, axis=1, keepdims=True)
    second = xp.maximum(xp.mean(centred**2, axis=(0, 1)), xp.finfo(draws.dtype).tiny)
    means, variances = stacked(
        xp, 2, lambda i: course.least_ess(choose(xp, i == 0, centred, squares))
    ) / (chains * count)
    is_last = stage == len(course.stages) - 1
    window = Window(
        (stage == 0) & ~xp.asarray(is_last),
        is_last,
        0.0 if frame is tuning.frame else _distance(tuning.frame, frame),
        means,
        variances,
        xp.max(xp.mean((centred**2 / second) ** 2, axis=(0, 1))),
        {name: count.sum(axis=0) for name, count in counts.items()},
        draws,
    )
    # All windows share one executable.
    chex.assert_trees_all_equal_shapes(frame, tuning.frame)
    return engine.tune(tuning._replace(frame=frame), window)


def affordable(
    tuning: Tuning, settled: Any, stage: Any, counts: Mapping[str, Any], most: float
) -> tuple[Tuning, Any]:
    """The tuning with `most` iterations to a draw, where it has nothing to gain."""
    longest = most / per_unit_time(counts, "iterations")
    settled |= (tuning.spacing > 2 * longest) & (stage > 0)
    spacing = namespace_of(counts).minimum(tuning.spacing, longest)
    return tuning._replace(spacing=spacing), settled


def shortened(tuning: Tuning, counts: Mapping[str, Any], length: int) -> Tuning:
    """The tuning for a window that ran out of iterations long before its end."""
    xp, times = namespace_of(counts), counts["time"]
    spacing = xp.maximum(xp.median(times), times.max() / 100) / length
    return tuning._replace(spacing=xp.minimum(spacing, tuning.spacing))


def rechecked(old: Tuning, new: Tuning, settled: Any) -> tuple[Tuning, Any]:
    """An earlier run's tuning after one window here, and whether it still fits.

    So short a window misses rare excursions, so it never brings the draws closer.
    """
    spacing = namespace_of(old, new).maximum(old.spacing, new.spacing)
    fits = settled & (new.spacing < _STALE_SPACING * old.spacing)
    return new._replace(spacing=spacing), fits


def spread_out(
    engine: Engine, tuning: Tuning, gradients_per_draw: Any, overhead: float, most: int
) -> Tuning:
    """Draws up to `most` times as far apart, while they cost less than the overhead.

    A whole multiple of the spacing keeps the step size.
    """
    xp = namespace_of(gradients_per_draw)
    work = Costs.of(engine.model, None).step * xp.maximum(gradients_per_draw, 1)
    return tuning._replace(spacing=tuning.spacing * xp.clip(overhead // work, 1, most))


def per_unit_time(counts: Mapping[str, Any], name: str) -> Any:
    """Thinning has no count of gradients, since it takes one per iteration."""
    xp, time = namespace_of(counts), counts["time"].sum()
    total = counts.get(name, counts["iterations"]).astype(time.dtype).sum()
    return total / xp.maximum(time, xp.finfo(time.dtype).tiny ** 0.5)


def has_run_off(widths: Any, early_widths: Any) -> Any:
    """Whether the scales have grown as only those of an improper density do."""
    return (widths / early_widths).max() > 1e3


def _distance(old: Preconditioner, new: Preconditioner) -> Any:
    """How far two differ: one is a factor of e in scale, or two sds in place."""
    before, after = old.marginal_scales(), new.marginal_scales()
    xp = namespace_of(before, after)
    shift = xp.abs(new.centre - old.centre) / xp.maximum(before, after)
    return xp.maximum(xp.abs(xp.log(after / before)).max(), shift.max() / 2)
