"""Warm-up: windows of sampling, after each of which all chains share a new tuning."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from pdmpjax.diagnostics import estimators, reporting
from pdmpjax.diagnostics.checks import Checker
from pdmpjax.driver.chains import Chains, Tuning, in_float64
from pdmpjax.driver.collection import Collection
from pdmpjax.engines.thinning.loop import ENDLESS
from pdmpjax.process import Status
from pdmpjax.targets import Frame
from pdmpjax.warmup import gaussian_fit
from pdmpjax.warmup.running_moments import RunningMoments

# The draws of all chains in each stage: at least so many, and so many a dimension.
_STAGES = ((160, 2), (400, 4), (1000, 6))
_MOST_REPEATS = 10
# The worst ESS over the number of draws, at which the spacing aims.
_AIM = 0.55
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
    dense = tuning.frame.is_dense
    digests = chains.design.sampler.is_local and size > _LARGEST_HELD
    widths, stage, repeats, digest = [], 0, 0, None
    while stage < len(_STAGES):
        least, each = _STAGES[stage]
        pooled = effort * max(least, each * size * dense) / (1 + (size > 10_000))
        if stage == len(_STAGES) - 1 and size <= 32 and chains.design.model.cost < 2000:
            pooled *= (
                3  # Heavy tails fool a short window, and a long one is cheap here.
            )
        ticks = math.ceil(max(pooled / count, effort * least / 10, 20))
        allowed = min(
            max_iterations_per_draw * 2, (200 + 20 * size) * 4 ** (stage + repeats)
        )
        frame = in_float64(chains.typed(tuning).frame)
        if digests:
            skipped = ticks // 4 * (stage == 0)
            digest = RunningMoments(
                checker, frame, (count, ticks, size), skipped, digest
            )
        window = _window(
            chains,
            tuning,
            [*entropy, stage + repeats],
            positions,
            ticks,
            math.ceil(ticks * allowed / chains.block),
            report,
            digest,
        )
        checker.require_no_failure(window, frame, "in warm-up")
        positions = frame.forward(window.state.run.particle.x.astype(float))
        cost = window.iterations.sum() / max(window.time.sum(), 1e-300)
        if window.ticks.min() < ticks / 4:
            spacing = max(np.median(window.time), window.time.max() / 100) / ticks
            tuning, settled = (
                tuning._replace(spacing=min(spacing, tuning.spacing)),
                False,
            )
        else:
            held = digest.watched[:, : window.ticks.min()] if digest else window.draws
            draws = held.astype(float)[:, held.shape[1] // 4 * (stage == 0) :]
            fit = tuning.frame
            if refit:
                fit = digest.refitted() if digest else _fit(chains, checker, fit, draws)
            tuning, settled = _retuned(tuning, fit, draws, stage)
            settled |= tuning.spacing > 2 * max_iterations_per_draw / cost and stage > 0
            tuning = tuning._replace(
                spacing=min(tuning.spacing, max_iterations_per_draw / cost)
            )
            if not refit and chains.design.sampler.reads_all_data and not digest:
                checker.gradients(draws[:, -1])
        window = replace(window, state=None)  # Make room for the next one's.
        widths.append(gaussian_fit.marginal_scales(tuning.frame))
        if settled or repeats == _MOST_REPEATS:
            stage += 1
        else:
            repeats += 1
    if not chains.design.sampler.reads_all_data:
        checker.require_sound(window.draws, thorough=True)
    if not settled:
        _require_proper(widths, window)
    return Warm(tuning, positions, settled)


def _window(
    chains: Chains,
    tuning: Tuning,
    entropy: list[int],
    positions: np.ndarray,
    ticks: int,
    blocks: int,
    report: Callable[[], None],
    digest: RunningMoments | None,
) -> Collection:
    state = chains.start(tuning, entropy, positions, ticks, ENDLESS)
    window, frame = (
        Collection.empty(state, ticks, keeps=digest is None),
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
    gradients = old.pull(checker.gradients(x))
    # At a wall the gradient says nothing about the spread.
    free = chains.design.model.domain is None
    new = gaussian_fit.refitted(old, old.inverse(x), gradients if free else None)
    if new.is_dense:
        thickness = np.diag(new.scale) / gaussian_fit.marginal_scales(new)
        if not thickness.min() > _THINNEST_RIDGE:
            raise reporting.failure(Status.DIVERGED, "Warm-up")
    return new


def _retuned(
    tuning: Tuning, frame: Frame, draws: np.ndarray, stage: int
) -> tuple[Tuning, bool]:
    """A tuning with this frame for a window's draws, and whether the old was close."""
    moved = 0.0 if frame is tuning.frame else _distance(tuning.frame, frame)
    tuning = tuning._replace(frame=frame)

    # Chains that disagree are for R-hat to report. No spacing would help them.
    centred = draws - draws.mean(axis=1, keepdims=True)
    squares = centred**2 - np.mean(centred**2, axis=1, keepdims=True)
    total = draws.shape[0] * draws.shape[1]
    means, variances = (estimators.worst_ess(a)[0] / total for a in (centred, squares))
    share = min(means, variances, 0.9)
    # For an exponential autocorrelation the share is tanh(spacing / time scale).
    factor = float(np.clip(math.atanh(_AIM) / math.atanh(share), 0.5, 4))
    if moved > 1:
        return tuning, False
    if stage == 0:
        # So short a window cannot tell a share of a half from one of a quarter.
        factor = max(1.0, factor / 2)
    elif stage < len(_STAGES) - 1 and math.isfinite(means + variances):
        balance = float(np.clip(means / variances, 0.25, 4)) ** 0.5
        settings = {name: v * balance for name, v in tuning.settings.items()}
        tuning = tuning._replace(settings=settings)
    settled = factor < 2.5
    if stage == len(_STAGES) - 1:
        # A heavy tail has long excursions, which the window is too short to have seen.
        second = np.maximum(np.mean(centred**2, axis=(0, 1)), 1e-300)
        kurtosis = np.max(np.mean((centred**2 / second) ** 2, axis=(0, 1)))
        factor *= float(np.clip(kurtosis / 4, 1, 1.5))
    return tuning._replace(spacing=tuning.spacing * factor), settled


def _distance(old: Frame, new: Frame) -> float:
    """How far two frames differ: one is a factor of e in scale, or two sds in place."""
    before, after = map(gaussian_fit.marginal_scales, (old, new))
    shift = np.abs(new.centre - old.centre) / np.maximum(before, after)
    return float(max(np.abs(np.log(after / before)).max(), shift.max() / 2))


def _require_proper(widths: list[np.ndarray], window: Collection) -> None:
    if np.max(widths[-1] / widths[len(widths) // 2]) > 1e3:
        raise reporting.failure(Status.DIVERGED, "Warm-up")
    if window.ticks.min() == 0:
        raise reporting.failure(Status.STUCK, "Warm-up")
