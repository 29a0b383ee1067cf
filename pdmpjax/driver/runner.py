"""Sampling after warm-up: rounds of all chains, progress, checkpoints and Ctrl-C."""

import contextlib
import time
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import jax
import numpy as np
from jax.experimental import multihost_utils

from pdmpjax.diagnostics import reporting
from pdmpjax.diagnostics.checks import Checker
from pdmpjax.driver.chains import Chains
from pdmpjax.driver.collection import Collection
from pdmpjax.driver.placement import Spread
from pdmpjax.driver.progress import progress_bar
from pdmpjax.driver.record import Record
from pdmpjax.driver.reporter import Reporter
from pdmpjax.driver.stopping import Stop
from pdmpjax.errors import SamplingError

# A checkpoint is written at most this often, and takes at most a twentieth of the time.
_CHECKPOINT_SECONDS, _CHECKPOINT_SHARE = 1.0, 20

# Writes a record to the user's file.
Checkpoint = Callable[[Record], None]


class Runner:
    """Carries a record on. Its observers are a pair: the user's, and `Stop.ess`'s."""

    def __init__(self, chains: Chains, checker: Checker, progress: bool | None) -> None:
        self.chains, self.checker, self.progress = chains, checker, progress
        model, observers = chains.engine.model, chains.observers
        self._results = None
        if observers:
            self._results = Spread(
                chains.placement,
                model,
                None,
                lambda _, __, states: observers.result(states),
                (),
                chains.state_shapes.observed,
            )
        self._report = None if model.target.report is None else Reporter(model)

    def extended(self, record: Record, count: int) -> Record:
        """The record, set to make `count` more draws per chain."""
        run = record.collection
        wanted = int(run.num_draws.min()) + count
        state = run.state.extended(np.maximum(wanted - run.num_draws, 0))
        run = replace(run.with_room(wanted), state=state)
        traits = {k: v for k, v in record.traits.items() if k != "problems"}
        if record.finished:
            traits["checked"] = wanted - count
        return replace(
            record, collection=run, traits=traits, wanted=wanted, finished=False
        )

    def draw(
        self,
        record: Record,
        stop: Stop | None = None,
        checkpoint: Checkpoint | None = None,
    ) -> Record:
        """The record at the end of its run, or as far as it got before Ctrl-C.

        A `SamplingError` carries the record so far as its `result`.
        """
        # A checkpoint's draws were saved before they were checked.
        first, latest = record.traits.get("checked", 0), [record]
        try:
            try:
                self._run(latest, stop, checkpoint)
            except KeyboardInterrupt:
                made = latest[0].collection.num_draws.min()
                reporting.warn(
                    f"Sampling was interrupted, so the result has the {made} draws per "
                    "chain made so far. Carry on with extend, or from the checkpoint."
                )
            run = latest[0].collection
            frame, engine = self.chains.frame_on_host(record.tuning), self.chains.engine
            ends = frame.forward(run.state.position.astype(float))
            self.checker.require_no_failure(run.state.status, ends, "after warm-up")
            fresh = run.draws[:, first:] if run.keeps else ends[:, None]
            if engine.sampler.reads_all_data and not engine.sees_density:
                self.checker.require_sound(fresh, thorough=first == 0)
        except SamplingError as error:
            error.result = self.completed(latest[0])
            raise
        record = self.completed(latest[0])
        if checkpoint is not None:
            _save(record, checkpoint)
        return record

    def _run(
        self, latest: list[Record], stop: Stop | None, checkpoint: Checkpoint | None
    ) -> None:
        """Keep the newest record in `latest`, where an interrupt cannot lose it."""
        record = latest[0]
        in_target = self.chains.in_target(record.tuning)
        began = time.monotonic() - record.seconds
        save = self._saver(checkpoint)
        steady = stop is not None and stop.ess is not None
        bar = progress_bar(self.progress, "sampling", record.wanted)
        with contextlib.closing(bar):
            save(record)
            state, done = (
                record.collection.state,
                record.collection.counts["iterations"],
            )
            for state, tally in self.chains.rounds(  # noqa: B020
                record.tuning, state, steady=steady, iterations=done
            ):
                run = record.collection.after(state, tally, in_target)
                record = replace(
                    record, collection=run, seconds=time.monotonic() - began
                )
                latest[0] = record
                bar.update(int(run.num_draws.min()) - bar.n)
                if stop is not None and self._is_met(stop, record):
                    break
                save(record)
        latest[0] = replace(record, finished=True)

    def _saver(self, checkpoint: Checkpoint | None) -> Callable[[Record], None]:
        due = 0.0

        def save(record: Record) -> None:
            nonlocal due
            if checkpoint is None or not _agreed(time.monotonic() >= due):
                return
            if not record.collection.state.status.any():
                began = time.monotonic()
                _save(self.completed(record), checkpoint)
                taken = time.monotonic() - began
                due = began + max(_CHECKPOINT_SECONDS, _CHECKPOINT_SHARE * taken)

        return save

    def _is_met(self, stop: Stop, record: Record) -> bool:
        if stop.seconds is not None and _agreed(record.seconds >= stop.seconds):
            return True
        if stop.ess is None:
            return False
        batches = self._observed(record.collection)[1]
        # Batches shorter than the path's memory make any ESS look high.
        if batches.batch_length.min() < 5 * record.tuning.spacing:
            return False
        pairs = map(jax.tree.leaves, (batches.variance, batches.asymptotic_variance))
        with np.errstate(all="ignore"):
            rates = [v.sum(0) / a.sum(0) for v, a in zip(*pairs, strict=True)]
        worst = min(np.nanmin(rate, initial=np.inf) for rate in rates)
        run = record.collection
        ess, count = worst * run.counts["time"].sum(), max(1, run.num_draws.sum())
        # Convert the path's ESS to the draws', assuming exponential autocorrelation.
        return bool((count * np.tanh(ess / count) if run.keeps else ess) >= stop.ess)

    def _observed(self, run: Collection) -> Any:
        return self._results((), run.state.observed) if self._results else (None, None)

    def completed(self, record: Record) -> Record:
        """The record, with what is derived from its positions and observers."""
        run = replace(record.collection, state=jax.device_get(record.collection.state))
        record = replace(record, collection=run)
        reported = self._report and self._report(run.draws)
        return replace(record, reported=reported, observed=self._observed(run)[0])


def _agreed(condition: bool) -> bool:
    """The first process's answer, since the clocks of several hosts differ."""
    if jax.process_count() == 1:
        return condition
    return bool(multihost_utils.broadcast_one_to_all(np.asarray(condition)))


def _save(record: Record, checkpoint: Checkpoint) -> None:
    if jax.process_index() != 0:
        return
    try:
        checkpoint(record)
    except OSError as error:
        reporting.warn(
            f"The checkpoint could not be written ({error}). Sampling goes on, and any "
            "earlier checkpoint is whole. Make room, or save the result elsewhere."
        )
