"""Pictures of paths and of thinning. Each takes Matplotlib axes, and returns them.

For plots of draws, use ArviZ on `result.to_arviz()`.
"""

from collections.abc import Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from pdmpjax.api.simulation import Simulation
from pdmpjax.arguments import Layout, as_count, require_positive
from pdmpjax.engines.request import as_bound
from pdmpjax.engines.thinning import processes
from pdmpjax.process import Clock, LinearFlow, Path, Problem, Query, Stats
from pdmpjax.targets import as_model

__all__ = ["envelope", "path", "thinning", "trace"]

_GRID = 120
_MOST_LINES = 8


def path(
    path: Path,
    target: Any = None,
    coordinates: Sequence[int | str] = (0, 1),
    *,
    num_events: int | None = None,
    ax: Any = None,
    **style: Any,
) -> Any:
    """The path in two coordinates, over the contours of the target's density.

    Args:
        path: from `pdmp.simulate`.
        target: a log density or a target. Other coordinates are held at their means.
        coordinates: two flat indices, or labels such as "beta[2]".
        num_events: draw only so many.
        style: for Matplotlib's `plot`.
    """
    _, points = _curve(path, num_events)
    columns = _columns(path.layout, coordinates)
    if len(columns) != 2 or columns[0] == columns[1]:
        raise ValueError(f"coordinates must name two different ones: {coordinates!r}.")
    ax = _axes(ax)
    (line,) = ax.plot(*points[:, columns].T, **({"linewidth": 0.9} | style))
    ax.plot(*points[0, columns], "o", color=line.get_color())
    if target is not None:
        _contours(ax, path, target, columns)
    labels = path.layout.labels()
    ax.set(xlabel=labels[columns[0]], ylabel=labels[columns[1]])
    return ax


def _contours(ax: Any, path: Path, target: Any, columns: list[int]) -> None:
    model = as_model(target, path.layout.unflatten(path.flat_positions[0]), True)
    sides = [np.linspace(a, b, _GRID) for a, b in (ax.get_xlim(), ax.get_ylim())]
    pairs = np.stack(np.meshgrid(*sides), axis=-1).reshape(-1, 2)
    centre = path._mean()

    def height(pair: jax.Array) -> jax.Array:
        x = centre.at[np.array(columns)].set(pair)
        inside = model.domain is None or jnp.all(model.domain.gaps(x) >= 0)
        return jnp.where(inside, -model.potential(x), jnp.nan)

    heights = jax.lax.map(height, pairs.astype(centre.dtype), batch_size=_GRID)
    grid = np.ma.masked_invalid(np.asarray(heights).reshape(_GRID, _GRID))
    if grid.count():
        # For a Gaussian, these lie half a standard deviation apart.
        levels = grid.max() - np.arange(3.5, 0, -0.5) ** 2 / 2
        style = {"colors": "0.65", "linewidths": 0.7, "linestyles": "solid"}
        ax.contour(*sides, grid, levels, zorder=1, **style)


def trace(
    path: Path,
    coordinates: Sequence[int | str] | int | str | None = None,
    *,
    num_events: int | None = None,
    ax: Any = None,
    **style: Any,
) -> Any:
    """Coordinates against time: by default the first eight. Arguments as for `path`."""
    times, points = _curve(path, num_events)
    if coordinates is None:
        coordinates = range(min(path.layout.size, _MOST_LINES))
    columns, labels = _columns(path.layout, coordinates), path.layout.labels()
    ax = _axes(ax)
    for i in columns:
        ax.plot(times, points[:, i], **({"linewidth": 1, "label": labels[i]} | style))
    ax.set(xlabel="time", ylabel="position")
    ax.legend()
    return ax


def envelope(
    target: Any,
    position: Any,
    velocity: Any,
    horizon: float = 1.0,
    *,
    sampler: Any = None,
    bound: Any = None,
    clock: int = 0,
    ax: Any = None,
) -> Any:
    """The event rate from one state on, under the envelope that `bound` gives it.

    Both are totals over a clock's entries, as thinning compares them. The abscissae are
    the bound's own or, if it has none, the ends of the envelope's pieces.

    Args:
        target, sampler, bound: as for `pdmp.simulate`.
        position, velocity: the state, as pytrees.
        horizon: how far ahead to look.
        clock: which of the process's clocks, if it has several.
    """
    require_positive("horizon", horizon)
    simulation = Simulation(target, position, sampler, bound, is_position=True)
    simulation.require_finite_start()
    process, x, v = target, simulation.start, simulation.flat(velocity, "velocity")
    if (engine := simulation.engine()) is not None:
        frame, settings, _ = engine.initial_tuning(simulation.frame)
        process = processes.sampler_process(
            engine.model, engine.sampler, frame, settings
        )
    clocks = [c for c in getattr(process, "clocks", []) if isinstance(c, Clock)]
    if v is None or not 0 <= clock < len(clocks) or clocks[clock].noisy:
        raise ValueError(
            "envelope needs a velocity, and a clock whose rate is neither local nor "
            f"noisy. This process has no such clock with number {clock}."
        )
    rate, bound = clocks[clock].rate, clocks[clock].bound or as_bound(bound)

    @jax.jit
    def curves(x: jax.Array, v: jax.Array, span: jax.Array) -> Any:
        limiter = bound.prepare(Problem(rate, process.flow, x, v))
        query = Query(x, v, span, limiter.memory, 0 * span, jnp.asarray(True))
        found = limiter.envelope(query)[0]
        corners = jnp.minimum(found.knots.ravel(), found.end)
        times = jnp.sort(jnp.append(found.end * jnp.linspace(0, 1, 400), corners))
        times = times.astype(x.dtype)
        rates = jax.vmap(lambda t: rate(*process.flow(x, v, t)))(times)
        totals = jnp.sum(jnp.maximum(rates, 0).reshape(len(times), -1), axis=1)
        return times, totals, jax.vmap(found.rate)(times), corners

    times, rates, tops, marks = map(np.asarray, curves(x, v, x.dtype.type(horizon)))
    if not np.isfinite(tops).all():
        raise ValueError("The bound is not finite this far. Give a shorter horizon.")
    count = getattr(bound, "abscissae", None) or getattr(bound, "points", None)
    marks = np.linspace(0, times[-1], count) if count else np.unique(marks)
    ax = _axes(ax)
    ax.plot(times, rates, color="black", label="rate")
    ax.plot(times, tops, color="C0", label="envelope")
    ax.plot(marks, np.interp(marks, times, tops), "o", color="C0", label="abscissae")
    ax.fill_between(times, rates, np.maximum(tops, rates), color="C0", alpha=0.15, lw=0)
    above = rates > tops + np.finfo(tops.dtype).eps ** 0.5 * (1 + tops)
    if above.any():
        ax.fill_between(times, tops, rates, above, color="C3", label="violation")
    ax.set(xlabel="time", ylabel="rate")
    ax.legend()
    return ax


def thinning(runs: Any, *, ax: Any = None) -> Any:
    """The iterations that an event costs, with the efficiency and any violations.

    Args:
        runs: a `Path`, a `Result` or their `stats`, with one bar per chain. Or a dict
            of them, with one bar per name.
    """
    if isinstance(runs, Mapping):
        names = list(map(str, runs))
        counts = np.array([_counts(run).sum(axis=0) for run in runs.values()])
    else:
        counts = _counts(runs)
        names = [f"chain {i}" for i in range(len(counts))]
    events, iterations, violations = counts.reshape(-1, 3).T
    real = np.minimum(events, 1)
    shadows = (iterations - events) / np.maximum(events, 1)
    ax, rows = _axes(ax), np.arange(len(names))
    ax.barh(rows, real, color="C0", label="events")
    bars = ax.barh(rows, shadows, left=real, color="0.8", label="shadow events")
    notes = [
        f"{100 * kept / max(total, 1):.0f}%" + (f", {bad:,} violations" if bad else "")
        for kept, total, bad in zip(events, iterations, violations, strict=True)
    ]
    for text, bad in zip(ax.bar_label(bars, notes, padding=4), violations, strict=True):
        text.set_color("C3" if bad else text.get_color())
    ax.set_yticks(rows, names)
    ax.set(xlabel="iterations per event, and efficiency", ylim=(len(rows) - 0.5, -0.5))
    ax.set_xlim(0, (1.5 if violations.any() else 1.15) * np.max(1 + shadows, initial=1))
    ax.legend(loc="lower left", bbox_to_anchor=(0, 1), ncols=2, frameon=False)
    return ax


def _counts(run: Any) -> np.ndarray:
    stats = getattr(run, "stats", run)
    if not isinstance(stats, Stats):
        raise TypeError(
            f"runs must be a Path, a Result or a dict of them: {run!r:.60}."
        )
    columns = stats.events, stats.iterations, stats.violations
    return np.stack([np.ravel(column) for column in columns], axis=1).astype(np.int64)


def _axes(ax: Any) -> Any:
    if ax is not None:
        return ax
    try:
        import matplotlib.pyplot as plt
    except ImportError as error:
        raise ImportError(
            "pdmp.plots needs Matplotlib: pip install matplotlib"
        ) from error
    return plt.subplots(layout="constrained")[1]


def _columns(layout: Layout, coordinates: Any) -> list[int]:
    labels = layout.labels()

    def column(name: Any) -> int:
        if isinstance(name, str) and name in labels:
            return labels.index(name)
        if isinstance(name, int | np.integer) and -len(labels) <= name < len(labels):
            return int(name) % len(labels)
        raise ValueError(
            f"The position has no coordinate {name!r}. Give an index below "
            f"{len(labels)}, or a label such as {labels[0]!r}."
        )

    single = isinstance(coordinates, str | int | np.integer)
    return list(map(column, [coordinates] if single else coordinates))


def _curve(path: Path, num_events: int | None) -> tuple[np.ndarray, np.ndarray]:
    """Times and flat positions along the path, close enough for straight strokes."""
    if not isinstance(path, Path):
        raise TypeError(
            f"path must come from pdmp.simulate, not be a {type(path).__name__}. Plot "
            "a Result with ArviZ."
        )
    if path.durations.ndim > 1:
        raise ValueError(
            "This is a batch of paths. Pick one: jax.tree.map(lambda x: x[0], paths)."
        )
    count = None if num_events is None else as_count("num_events", num_events)
    durations = np.asarray(path.durations[:count], float)
    # Each segment is drawn to its own end, since a jump may move the position.
    steps = np.ones(len(durations), int)
    if not isinstance(path.flow, LinearFlow):
        step = min(0.1, np.mean(durations) / 16) or 1.0
        steps = np.clip(np.ceil(durations / step), 1, 1000).astype(int)
    rows = np.repeat(np.arange(len(steps)), steps + 1)
    within = np.arange(len(rows)) - (np.cumsum(steps + 1) - steps - 1)[rows]
    offsets = durations[rows] * within / steps[rows]
    x, v = path.flat_positions[rows], path.flat_velocities[rows]
    points = jax.vmap(path.flow)(x, v, jnp.asarray(offsets, x.dtype))[0]
    return (np.cumsum(durations) - durations)[rows] + offsets, np.asarray(points)
