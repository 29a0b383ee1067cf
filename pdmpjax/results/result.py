"""What `sample` returns."""

from __future__ import annotations

import os
import warnings
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

import jax
import numpy as np

from pdmpjax.arguments import Layout, as_count, is_traced
from pdmpjax.diagnostics import reporting
from pdmpjax.driver.fit import Fit
from pdmpjax.driver.record import Record
from pdmpjax.driver.runner import Runner
from pdmpjax.engines.base import Tuning
from pdmpjax.engines.plan import Plan
from pdmpjax.errors import SamplingError
from pdmpjax.planning.warm_start import WarmStart
from pdmpjax.process import Stats
from pdmpjax.results import arviz_export, conversion, storage
from pdmpjax.results.batches import Origin, is_same, selected
from pdmpjax.results.drawing import judged, require_draws_fit, with_problems
from pdmpjax.results.evidence import Evidence, log_evidence
from pdmpjax.results.pickling import Reopen, sealed
from pdmpjax.results.summary import Summary
from pdmpjax.results.tuning import ExplainedTuning, explanation
from pdmpjax.settings import computing_in
from pdmpjax.targets.axes import Axes


@jax.tree_util.register_pytree_node_class
class Result:
    """Draws, and what is known about them. No method changes a result.

    It is a pytree. Under `vmap` it holds a batch of fits, whose axes come first, and
    `results[i]` is one of them.
    """

    def __init__(
        self, record: Record, runner: Runner | None = None, reopen: Reopen | None = None
    ) -> None:
        self._record, self._runner, self._reopen = record, runner, reopen

    @staticmethod
    def of(fit: Fit) -> Result:
        result = Result.__new__(Result)
        result._fit, result._runner, result._reopen = fit, None, None
        return result

    @cached_property
    def _fit(self) -> Fit:
        return conversion.as_fit(self._record)

    @cached_property
    def _record(self) -> Record:
        if is_traced(self._fit):
            raise TypeError(
                "Under jit or vmap a result has only its arrays, such as draws, stats "
                "and ok. Return the result, and do the rest outside."
            )
        if self._batch:
            raise TypeError(
                f"This is a batch of fits, of shape {self._batch}. Take one of them "
                "first, as in results[0]."
            )
        return conversion.as_record(self._fit)

    @property
    def _batch(self) -> tuple[int, ...]:
        return () if "_record" in vars(self) else self._fit.status.shape[:-1]

    @property
    def _is_plain(self) -> bool:
        """Whether it is one fit whose numbers are known."""
        return "_record" in vars(self) or not (self._batch or is_traced(self._fit))

    def tree_flatten(self) -> tuple[tuple[Fit], Origin]:
        return (self._fit,), Origin(self)

    @staticmethod
    def tree_unflatten(origin: Origin, children: tuple[Fit]) -> Result:
        # Unchanged, it keeps the running chains that `extend` needs.
        old = origin.result()
        if old is not None and is_same(old._fit, children[0]):
            return old
        return Result.of(children[0])

    def __reduce__(self) -> tuple[Any, ...]:
        if not self._is_plain:
            return Result.of, (jax.device_get(self._fit),)
        # Compiled chains cannot be pickled. They are compiled again when needed.
        return Result, (self._record, None, sealed(self._reopen))

    def __bool__(self) -> bool:
        return True

    def __len__(self) -> int:
        return self._required_batch()[0]

    def __getitem__(self, index: Any) -> Result:
        """One fit of a batch, or some of them."""
        return Result.of(selected(self._fit, self._required_batch(), index))

    def __iter__(self) -> Iterator[Result]:
        return (self[i] for i in range(len(self)))

    def _required_batch(self) -> tuple[int, ...]:
        if not self._batch:
            raise TypeError(
                "This is one fit, not a batch from vmap. Its draws are in `draws`."
            )
        return self._batch

    def _running(self) -> Runner | None:
        if self._runner is None and self._reopen is not None:
            self._runner, self._record = self._reopen(self._record)
        return self._runner

    @cached_property
    def draws(self) -> Any:
        """A pytree like `init` of arrays, each `(chains, draws, ...)`."""
        if not self._is_plain:
            fit = self._fit
            has_own = fit.reported is not None
            return (
                fit.reported if has_own else fit.facts.layout.unflatten(fit.positions)
            )
        record = self._record
        if record.reported is not None:
            return jax.tree.map(_read_only, record.reported)
        return record.layout.unflatten(_read_only(record.collection.draws))

    @property
    def ok(self) -> Any:
        """Whether there are no `problems`. A batch has one bool for each fit."""
        return not self.problems if self._is_plain else self._fit.findings.ok

    @property
    def problems(self) -> list[Any]:
        """Its warnings and errors, in words. A batch has a list for each fit."""
        if self._batch and not is_traced(self._fit):
            return [each.problems for each in self]
        return conversion.problems_of(self._record)

    @property
    def stats(self) -> Stats:
        """Counts after warm-up, one entry per chain."""
        traits = self._traits
        if self._is_plain:
            run = self._record.collection
            counts = jax.tree.map(_read_only, run.counts)
            status = np.asarray(traits.get("status", 0 * run.num_draws))
        else:
            counts, status = self._fit.counts, self._fit.status
        return Stats.of(
            counts, status, traits["certified"], traits["epochs_per_iteration"]
        )

    @property
    def _traits(self) -> dict[str, Any]:
        return self._record.traits if self._is_plain else self._fit.facts.traits

    @property
    def engine(self) -> str:
        """The engine that drew: "thinning" or "adjusted"."""
        return self._traits["engine"]

    @property
    def observed(self) -> Any:
        """The results of `observers`, each with the chain as its first axis."""
        return (self._record if self._is_plain else self._fit).observed

    @property
    def tuning(self) -> Tuning:
        """What warm-up chose: `frame`, `settings` and `spacing`. Printing says why."""
        if not self._is_plain:
            return self._fit.tuning
        tuning = ExplainedTuning(*jax.tree.map(_read_only, self._record.tuning))
        tuning.explanation = explanation(self._record)
        return tuning

    @property
    def time(self) -> Any:
        """How long each chain has run since warm-up, in process time."""
        if not self._is_plain:
            return self._fit.counts["time"]
        return _read_only(self._record.collection.counts["time"])

    def summary(self, quantiles: Sequence[float] = (0.05, 0.5, 0.95)) -> Summary:
        """Mean, sd, quantiles, MCSE, ESS and R-hat by parameter name."""
        traits = self._record.traits
        axes = Axes.from_traits(traits)
        return Summary(*self._flat(), quantiles, traits["inclusion"], axes)

    def extend(self, n: int) -> Result:
        """A new result with `n` more draws per chain: no new warm-up or compilation."""
        n, run = as_count("n", n), self._record.collection
        if (runner := self._running()) is None:
            raise ValueError(
                "This result has no running chains: a file or a fit from jit holds no "
                "code, and a failed chain cannot go on. Save it, and give the model "
                "again: pdmp.load(path, target)."
                " A pickle holds the code only if that can be "
                "pickled, which for a lambda or a closure needs cloudpickle."
            )
        if n + run.num_draws.max() >= 2**31:
            raise ValueError(f"A chain can have at most 2**31 - 1 draws, not {n} more.")
        chains, held, size = run.positions.shape
        require_draws_fit(chains, (held + n) * run.keeps, size, run.positions.dtype)
        with reporting.collected(), computing_in(run.positions.dtype):
            longer = drawn(runner, runner.extended(self._record, n))
            return Result(judged(runner, longer), runner, self._reopen)

    def log_evidence(self) -> Evidence:
        """The log of the density's integral, as `value`, with its standard `error`.

        Every constant of the density counts, so for a NumPyro or PyMC model this is the
        log marginal likelihood. Modes that the draws have missed are left out.
        """
        if (runner := self._running()) is None:
            raise ValueError(
                "log_evidence needs the target, and a file or a fit from jit holds no "
                "code. Save the result if need be, and open it with the model: "
                "pdmp.load(path, target).log_evidence()."
            )
        with computing_in(self._record.start.dtype):
            return log_evidence(runner, self._record, self.problems)

    def pooled(self) -> Any:
        """The draws with the chains merged: each leaf is `(chains * draws, ...)`.

        This is the form that `numpyro.infer.Predictive` takes.
        """

        def merged(x: Any) -> Any:
            chains, count, *shape = x.shape[len(self._batch) :]
            x = x.reshape(*self._batch, chains * count, *shape)
            return _read_only(x) if self._is_plain else x

        return jax.tree.map(merged, self.draws)

    def to_arviz(
        self,
        log_likelihood: bool = False,
        coords: Mapping[str, Any] | None = None,
        dims: Mapping[str, Sequence[str]] | None = None,
    ) -> Any:
        """An `InferenceData` for ArviZ 0.x, or a `DataTree` for 1.x.

        It has `posterior` and `sample_stats`, with a model's own dimension names and
        labels. `lp`, `observed_data` and `constant_data` need the model, so a result
        that was opened without it lacks them.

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
            warnings.warn(
                f"All that needs the model is left out. {error}", stacklevel=2
            )
        model = None if runner is None else runner.chains.engine.model
        with computing_in(self._record.start.dtype):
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
        if "_record" in vars(self):
            shape = self._record.collection.draws.shape
        elif len(shape := getattr(self._fit.positions, "shape", ())) < 3:
            return "Result(...)"  # JAX puts other things than arrays in a pytree.
        *batch, chains, draws, size = shape
        fits = f"{' × '.join(map(str, batch))} fits of " if batch else ""
        proof = "certified" if self._traits["certified"] else "not certified"
        sizes = f"{chains} chains, {draws} draws, {size} coordinates"
        return f"Result({fits}{sizes}, {proof})"


def _read_only(array: Any) -> np.ndarray:
    view = np.asarray(array).view()
    view.flags.writeable = False
    return view


def drawn(runner: Runner, record: Record, *options: Any) -> Record:
    """The record at the end of its run. An error carries the result so far."""
    try:
        return record if record.finished else runner.draw(record, *options)
    except SamplingError as error:
        if (failed := error.result) is not None:
            status = failed.collection.state.status.tolist()
            traits = {**failed.traits, "status": status}
            failed = with_problems(replace(failed, traits=traits), [str(error)])
            error.result = Result(failed)
        raise


def as_warm_start(result: Any) -> WarmStart | None:
    """What a new call takes over from a result, if one is given."""
    if result is None:
        return None
    if not isinstance(result, Result):
        raise TypeError(
            f"warm_start must be a result of pdmp.sample, not {result!r:.60}. For a "
            "file, pass pdmp.load(path)."
        )
    if result._batch:
        raise TypeError(
            f"warm_start is a batch of fits, of shape {result._batch}. Give one of "
            "them, as in results[0], or map over them with jax.vmap."
        )
    run: Any = result._record if result._is_plain else result._fit
    layout = run.layout if result._is_plain else run.facts.layout
    plan = Plan.from_traits(result._traits, run.tuning.frame)
    return WarmStart(plan, run.tuning, layout, run.start)
