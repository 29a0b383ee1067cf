"""What `sample` returns."""

from __future__ import annotations

import os
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

import jax
import numpy as np

from pdmpjax.arguments import Layout, as_count
from pdmpjax.diagnostics import reporting
from pdmpjax.diagnostics.mixing import warn_of_poor_mixing
from pdmpjax.driver.memory import require_room
from pdmpjax.driver.record import Record
from pdmpjax.driver.runner import Runner
from pdmpjax.engines.base import Tuning
from pdmpjax.errors import SamplingError
from pdmpjax.process import Stats
from pdmpjax.results import arviz_export, storage
from pdmpjax.results.pickling import Reopen, sealed
from pdmpjax.results.summary import Summary
from pdmpjax.results.tuning import ExplainedTuning, explanation


class Result:
    """Draws, and what is known about them. No method changes a result."""

    def __init__(
        self, record: Record, runner: Runner | None = None, reopen: Reopen | None = None
    ) -> None:
        self._record, self._runner, self._reopen = record, runner, reopen

    def __reduce__(self) -> tuple[Any, ...]:
        # Compiled chains cannot be pickled. They are compiled again when needed.
        return Result, (self._record, None, sealed(self._reopen))

    def _running(self) -> Runner | None:
        if self._runner is None and self._reopen is not None:
            self._runner, self._record = self._reopen(self._record)
        return self._runner

    @cached_property
    def draws(self) -> Any:
        """A pytree like `init` of NumPy arrays, each `(chains, draws, ...)`."""
        record = self._record
        if record.reported is not None:
            return jax.tree.map(_read_only, record.reported)
        return record.layout.unflatten(_read_only(record.collection.draws))

    @property
    def stats(self) -> Stats:
        """Counts after warm-up, one entry per chain."""
        run, traits = self._record.collection, self._record.traits
        counts = jax.tree.map(_read_only, run.counts)
        status = np.asarray(traits.get("status", 0 * run.num_draws))
        return Stats.of(
            counts, status, traits["certified"], traits["epochs_per_iteration"]
        )

    @property
    def engine(self) -> str:
        """The engine that drew: "thinning" or "adjusted"."""
        return self._record.traits["engine"]

    @property
    def observed(self) -> Any:
        """The results of `observers`, each with the chain as its first axis."""
        return self._record.observed

    @property
    def tuning(self) -> Tuning:
        """What warm-up chose: `frame`, `settings` and `spacing`. Printing says why."""
        tuning = ExplainedTuning(*jax.tree.map(_read_only, self._record.tuning))
        tuning.explanation = explanation(self._record)
        return tuning

    @property
    def time(self) -> np.ndarray:
        """How long each chain has run since warm-up, in process time."""
        return _read_only(self._record.collection.counts["time"])

    def summary(self, quantiles: Sequence[float] = (0.05, 0.5, 0.95)) -> Summary:
        """Mean, sd, quantiles, MCSE, ESS and R-hat by parameter name."""
        inclusion = self._record.traits["inclusion"]
        return Summary(*self._flat(), quantiles, inclusion)

    def extend(self, n: int) -> Result:
        """A new result with `n` more draws per chain: no new warm-up or compilation."""
        n, run = as_count("n", n), self._record.collection
        if (runner := self._running()) is None:
            raise ValueError(
                "This result has no running chains: a file holds no code, and a failed "
                "chain cannot go on. For a file, give the model again: "
                "pdmp.load(path, target). A pickle holds the code only if that can be "
                "pickled, which for a lambda or a closure needs cloudpickle."
            )
        if n + run.num_draws.max() >= 2**31:
            raise ValueError(f"A chain can have at most 2**31 - 1 draws, not {n} more.")
        chains, held, size = run.positions.shape
        require_draws_fit(chains, (held + n) * run.keeps, size, run.positions.dtype)
        longer = runner.extended(self._record, n)
        return reported(runner, drawn(runner, longer), self._reopen)

    def pooled(self) -> Any:
        """The draws with the chains merged: each leaf is `(chains * draws, ...)`.

        This is the form that `numpyro.infer.Predictive` takes.
        """
        return jax.tree.map(
            lambda x: _read_only(x.reshape(x.shape[0] * x.shape[1], *x.shape[2:])),
            self.draws,
        )

    def to_arviz(
        self,
        log_likelihood: bool = False,
        coords: Mapping[str, Any] | None = None,
        dims: Mapping[str, Sequence[str]] | None = None,
    ) -> Any:
        """An `InferenceData` for ArviZ 0.x, or a `DataTree` for 1.x.

        It has `posterior` and `sample_stats`. A NumPyro or PyMC model adds
        `observed_data` and its own dimension names and labels. A result that was opened
        without its model has `posterior` alone.

        Args:
            log_likelihood: whether to add each observation's, as `arviz.loo` needs.
            coords: labels by dimension name, such as `{"school": ["A", "B"]}`.
            dims: dimension names by variable, such as `{"theta": ["school"]}`.
        """
        names = self._flat()[1].names()
        posterior = dict(zip(names, jax.tree.leaves(self.draws), strict=True))
        try:
            runner = self._running()
        except ValueError as error:
            if log_likelihood:
                raise
            runner = None
            warnings.warn(f"Only the posterior is exported. {error}", stacklevel=2)
        model = None if runner is None else runner.chains.engine.model
        return arviz_export.export(
            posterior, model, self._record, log_likelihood, coords, dims
        )

    def save(self, path: str | os.PathLike) -> None:
        """Write one file that `pdmp.load` opens, at exactly this path."""
        storage.write(self._record, storage.as_path(path))

    def _flat(self) -> tuple[np.ndarray, Layout]:
        record = self._record
        if not record.collection.draws.size:
            raise ValueError(
                "This result has no draws. Sample with keep_draws=True, get some with "
                "extend, or read `observed`."
            )
        if record.reported is None:
            return record.collection.draws, record.layout
        leaves, tree = jax.tree.flatten(record.reported)
        flat = np.concatenate([x.reshape(*x.shape[:2], -1) for x in leaves], axis=-1)
        return flat, Layout(tree, tuple(x.shape[2:] for x in leaves))

    def __repr__(self) -> str:
        chains, draws, size = self._record.collection.draws.shape
        proof = "certified" if self.stats.certified else "not certified"
        return f"Result({chains} chains, {draws} draws, {size} coordinates, {proof})"


def _read_only(array: Any) -> np.ndarray:
    view = np.asarray(array).view()
    view.flags.writeable = False
    return view


def require_draws_fit(chains: int, draws: int, size: int, dtype: Any) -> None:
    """Refuse draws that could not fit in memory."""
    require_room(
        chains * draws * size * np.dtype(dtype).itemsize,
        f"{chains:,} chains × {draws:,} draws × {size:,} coordinates",
        "Ask for fewer draws or chains, or pass keep_draws=False and use observers.",
    )


def drawn(runner: Runner, record: Record, *options: Any) -> Record:
    """The record at the end of its run. An error carries the result so far."""
    try:
        return record if record.finished else runner.draw(record, *options)
    except SamplingError as error:
        if (failed := error.result) is not None:
            status = failed.collection.state.status.tolist()
            traits = {**failed.traits, "status": status}
            error.result = Result(replace(failed, traits=traits))
        raise


def reported(runner: Runner, record: Record, reopen: Reopen | None = None) -> Result:
    """The result, after a warning for each doubt about it."""
    result, run = Result(record, runner, reopen), record.collection
    reporting.warn_of_violations(result.stats)
    if run.num_draws.any():
        for doubt in runner.chains.engine.warnings(
            record.tuning, run.counts, run.draws
        ):
            reporting.warn(doubt)
    if record.finished:
        target = runner.chains.engine.model.target
        warn_of_poor_mixing(target.comparable(run.draws, record.layout), record.layout)
    return result
