"""Warm-up: windows of sampling, after each of which all chains share a new tuning."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from pdmpjax.diagnostics import estimators, reporting
from pdmpjax.diagnostics.checks import Checker
from pdmpjax.driver.chains import Chains, in_float64
from pdmpjax.driver.collection import Collection
from pdmpjax.engines.base import Tuning, Window
from pdmpjax.engines.runs import ENDLESS
from pdmpjax.preconditioners import Frame
from pdmpjax.process import Status
from pdmpjax.warmup.running_moments import RunningMoments

# The draws of all chains in each stage: at least so many, and so many a dimension.
_STAGES = ((160, 2), (400, 4), (1000, 6))
_MOST_REPEATS = 10
# Above this dimension, a local sampler's windows are digested and not held.
_LARGEST_HELD = 500
# A ridge this thin for its length is lost in rounding, and its frame is singular.
_THINNEST_RIDGE = 1e-15


class Warm(NamedTuple):
    """The outcome: a tuning, the chains' positions, and whether they had settled."""

    tuning: Tuning
    positions: np.ndarray
    settled: bool


def warm_up(
    chains: Chains,
    checker: Checker,
    tuning: Tuning,
    positions: np.ndarray,
    entropy: list[int],
    refit: bool,
    effort: float,
    report: Callable[[], None],
) -> Warm:
    """Tune from these starts. A stage is repeated while the tuning is far off."""
    count, size = positions.shape
    # A draw may cost this many iterations, even if that leaves it correlated.
    max_iterations_per_draw = min(4000 + 200 * size, chains.patience / 20)
    dense = not tuning.frame.is_diagonal
    digests = chains.engine.sampler.is_local and size > _LARGEST_HELD
    widths, stage, repeats, digest = [], 0, 0, None
    while stage < len(_STAGES):
        least, each = _STAGES[stage]
        pooled = effort * max(least, each * size * dense) / (1 + (size > 10_000))
        if stage == len(_STAGES) - 1 and size <= 32 and chains.engine.model.cost < 2000:
            pooled *= (
                3  # Heavy tails fool a short window, and a long one is cheap here.
            )
        num_draws = math.ceil(max(pooled / count, effort * least / 10, 20))
        allowed = min(
            max_iterations_per_draw * 2, (200 + 20 * size) * 4 ** (stage + repeats)
        )
        frame = in_float64(chains.typed(tuning).frame)
        if digests:
            skipped = num_draws // 4 * (stage == 0)
            digest = RunningMoments(
                checker, frame, (count, num_draws, size), skipped, digest
            )
        window = _window(
            chains,
            tuning,
            [*entropy, stage + repeats],
            positions,
            num_draws,
            math.ceil(num_draws * allowed / chains.block),
            report,
            digest,
        )
        positions = frame.forward(window.state.position.astype(float))
        checker.require_no_failure(window.state.status, positions, "in warm-up")
        cost = window.counts["iterations"].sum() / max(
            window.counts["time"].sum(), 1e-300
        )
        if window.num_draws.min() < num_draws / 4:
            spacing = (
                max(np.median(window.counts["time"]), window.counts["time"].max() / 100)
                / num_draws
            )
            tuning, settled = (
                tuning._replace(spacing=min(spacing, tuning.spacing)),
                False,
            )
        else:
            held = (
                digest.watched[:, : window.num_draws.min()] if digest else window.draws
            )
            draws = held.astype(float)[:, held.shape[1] // 4 * (stage == 0) :]
            fit = tuning.frame
            if refit:
                fit = digest.refitted() if digest else _fit(chains, checker, fit, draws)
            seen = _measured(tuning.frame, fit, draws, stage, window.counts)
            tuning, settled = chains.engine.tune(tuning._replace(frame=fit), seen)
            settled |= tuning.spacing > 2 * max_iterations_per_draw / cost and stage > 0
            tuning = tuning._replace(
                spacing=min(tuning.spacing, max_iterations_per_draw / cost)
            )
            if not refit and chains.engine.sampler.reads_all_data and not digest:
                checker.gradients(draws[:, -1])
        window = replace(window, state=None)  # Make room for the next one's.
        widths.append(tuning.frame.marginal_scales())
        if settled or repeats == _MOST_REPEATS:
            stage += 1
        else:
            repeats += 1
    if not chains.engine.sampler.reads_all_data:
        checker.require_sound(window.draws, thorough=True)
    if not settled:
        _require_proper(widths, window)
    return Warm(tuning, positions, settled)


def _window(
    chains: Chains,
    tuning: Tuning,
    entropy: list[int],
    positions: np.ndarray,
    num_draws: int,
    blocks: int,
    report: Callable[[], None],
    digest: RunningMoments | None,
) -> Collection:
    state = chains.start(tuning, entropy, positions, num_draws, ENDLESS)
    window, frame = (
        Collection.empty(state, num_draws, keeps=digest is None),
        in_float64(chains.typed(tuning).frame),
    )
    for state, tally in chains.rounds(tuning, window.state, blocks, steady=True):
        window = window.after(state, tally, frame)
        if digest:
            digest.add(tally)
        report()
    return window


def _fit(chains: Chains, checker: Checker, old: Frame, draws: np.ndarray) -> Frame:
    """The frame that fits a window's draws."""
    x = draws.reshape(-1, draws.shape[-1])
    gradients = checker.gradients(x)
    # At a wall the gradient says nothing about the spread.
    free = chains.engine.model.domain is None
    new = old.fit(x, gradients if free else None)
    if not new.thinnest_ridge() > _THINNEST_RIDGE:
        raise reporting.failure(Status.DIVERGED, "Warm-up")
    return new


def _measured(
    old: Frame, new: Frame, draws: np.ndarray, stage: int, counts: dict[str, Any]
) -> Window:
    """What a window's draws show, given the preconditioner before and after them."""
    # Chains that disagree are for R-hat to report. No spacing would help them.
    centred = draws - draws.mean(axis=1, keepdims=True)
    squares = centred**2 - np.mean(centred**2, axis=1, keepdims=True)
    total = draws.shape[0] * draws.shape[1]
    means, variances = (estimators.worst_ess(a)[0] / total for a in (centred, squares))
    second = np.maximum(np.mean(centred**2, axis=(0, 1)), 1e-300)
    return Window(
        stage == 0,
        stage == len(_STAGES) - 1,
        0.0 if new is old else _distance(old, new),
        means,
        variances,
        np.max(np.mean((centred**2 / second) ** 2, axis=(0, 1))),
        {name: count.sum(axis=0) for name, count in counts.items()},
    )


def _distance(old: Frame, new: Frame) -> float:
    """How far two frames differ: one is a factor of e in scale, or two sds in place."""
    before, after = old.marginal_scales(), new.marginal_scales()
    shift = np.abs(new.centre - old.centre) / np.maximum(before, after)
    return float(max(np.abs(np.log(after / before)).max(), shift.max() / 2))


def _require_proper(widths: list[np.ndarray], window: Collection) -> None:
    if np.max(widths[-1] / widths[len(widths) // 2]) > 1e3:
        raise reporting.failure(Status.DIVERGED, "Warm-up")
    if window.num_draws.min() == 0:
        raise reporting.failure(Status.STUCK, "Warm-up")
