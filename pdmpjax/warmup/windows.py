"""Warm-up from the host: windows of sampling, after each of which the chains retune."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from pdmpjax.diagnostics import reporting
from pdmpjax.diagnostics.checks import Checker
from pdmpjax.diagnostics.edges import Edges, edges_of, some_of
from pdmpjax.driver.chains import Chains
from pdmpjax.driver.collection import Collection
from pdmpjax.engines.base import Tuning
from pdmpjax.engines.runs import ENDLESS
from pdmpjax.process import Status
from pdmpjax.warmup import adaptation, schedule
from pdmpjax.warmup.discovery import Discovery
from pdmpjax.warmup.fitter import Fitter
from pdmpjax.warmup.running_moments import RunningMoments

# Above this dimension, a local sampler's windows are summed as they go, and not held.
_LARGEST_HELD = 500


class Warmed(NamedTuple):
    """The outcome of warm-up.

    Attributes:
        positions: where each chain has got to.
        settled: whether the last window left the tuning nearly as it was.
        gradients_per_draw: what a draw will cost, by the last window's counts.
        visited: a few of the last window's draws, from all over it.
        edges: those of that window's draws.
        draws: all of them, if they were held.
    """

    tuning: Tuning
    positions: np.ndarray
    settled: bool
    gradients_per_draw: float
    visited: np.ndarray
    edges: Edges
    draws: np.ndarray


def warm_up(
    chains: Chains,
    checker: Checker,
    tuning: Tuning,
    positions: np.ndarray,
    entropy: list[int],
    fitter: Fitter | None,
    effort: float,
    report: Callable[[], None],
    only_checks: bool = False,
    inspect: Callable[[Any, np.ndarray], None] | None = None,
    discovery: Discovery | None = None,
) -> Warmed:
    """Tune from these starts. A stage is repeated while the tuning is far off.

    With no `fitter` the preconditioner stays as it is.
    If it `only_checks`, the tuning is an earlier run's, and is `settled` if it fits.
    `inspect` sees each window's preconditioner and a few of its points, and may raise.
    A `discovery` adds the modes that tempering comes upon.
    """
    engine, (count, size) = chains.engine, positions.shape
    course, sampler, model = schedule.schedule_for(engine), engine.sampler, engine.model
    course, given = course.as_check() if only_checks else course, tuning
    most = schedule.max_iterations_per_draw(size, chains.traits.patience)
    dense = tuning.frame.is_dense
    widths, stage, repeats, moments = [], 0, 0, None
    windows = 0
    while stage < len(course.stages):
        length = course.draws_per_chain(stage, engine, count, dense, effort)
        refits = fitter if course.stages[stage].refits else None
        tuning = refits.worth_fitting(tuning) if refits else tuning
        trials = stage + repeats + only_checks
        allowed = min(2 * most, schedule.trial_iterations_per_draw(size, trials))
        frame = chains.frame_on_host(tuning)
        if sampler.is_local and size > _LARGEST_HELD:
            skipped = schedule.burn_in(length) if stage == 0 else 0
            shape = count, length, size
            moments = RunningMoments(checker, frame, shape, skipped, moments)
        state = chains.start(tuning, [*entropy, windows], positions, length, ENDLESS)
        window = Collection.empty(state, length, keeps=moments is None)
        blocks = math.ceil(length * allowed / chains.traits.block)
        run_as = refits.exploring(tuning) if refits else tuning
        for state, tally in chains.rounds(run_as, window.state, blocks, steady=True):
            window = window.after(state, tally, chains.in_target(tuning))
            if moments:
                moments.add(tally)
            report()
        positions = frame.forward(window.state.position.astype(float))
        checker.require_no_failure(window.state.status, positions, "in warm-up")
        if inspect:
            inspect(frame, np.concatenate([positions[:4], some_of(window.draws)]))

        if window.num_draws.min() < length / 4:
            tuning, settled = adaptation.shortened(tuning, window.counts, length), False
        else:
            held = (
                moments.watched[:, : window.num_draws.min()]
                if moments
                else window.draws
            )
            burn_in = schedule.burn_in(held.shape[1]) if stage == 0 else 0
            draws = held.astype(float)[:, burn_in:]
            draws = model.target.comparable(draws, model.layout)
            fit = tuning.frame
            if refits and moments:
                fit = moments.refitted()
            elif refits:
                fit = refits.fit(fit, draws, is_burn_in=stage == 0)
            elif sampler.reads_all_data and not moments:
                checker.gradients(draws[:, -1])
            has_news = False
            if discovery:
                particle = window.state.run.particle
                tuning, has_news = discovery.after_window(tuning, draws, particle)
            tuning, settled = adaptation.retuned(
                engine, course, stage, tuning, fit, draws, window.counts
            )
            settled &= not has_news
            tuning, settled = adaptation.affordable(
                tuning, settled, stage, window.counts, most
            )
        window = replace(window, state=None)  # Make room for the next one's.
        widths.append(tuning.frame.marginal_scales())
        stage, repeats = course.following(stage, repeats, bool(settled))
        if refits and refits.is_final and not course.stages[-1].refits:
            stage = len(course.stages) - 1
        windows += 1
    if only_checks:
        tuning, settled = adaptation.rechecked(given, tuning, settled)
    if not sampler.reads_all_data:
        checker.require_sound(window.draws, thorough=True)
    if not settled or (repeats == course.most_repeats and engine.sees_density):
        _require_proper(widths, window)
    cost = adaptation.per_unit_time(window.counts, "gradients") * tuning.spacing
    visited = np.concatenate([positions[:1], some_of(window.draws)])
    edges = edges_of(window.draws)
    return Warmed(
        tuning, positions, bool(settled), float(cost), visited, edges, window.draws
    )


def _require_proper(widths: list[np.ndarray], window: Collection) -> None:
    # A window that was spent in a funnel's neck is narrow, and no sign of growth.
    if adaptation.has_run_off(widths[-1], np.max(widths[: len(widths) // 2 + 1], 0)):
        raise reporting.failure(Status.DIVERGED, "Warm-up")
    if window.num_draws.min() == 0:
        raise reporting.failure(Status.STUCK, "Warm-up")
