"""A run's draws on the host, with each warning given and then kept in its record."""

from dataclasses import replace
from typing import Any

import numpy as np

from pdmpjax.diagnostics import integers, reporting
from pdmpjax.diagnostics.mixing import mixing_of
from pdmpjax.driver.memory import require_room
from pdmpjax.driver.record import Record
from pdmpjax.driver.runner import Runner
from pdmpjax.results.adapter_check import disagreements
from pdmpjax.results.conversion import warnings_of_counts


def require_draws_fit(chains: int, draws: int, size: int, dtype: Any) -> None:
    """Refuse draws that could not fit in memory."""
    require_room(
        chains * draws * size * np.dtype(dtype).itemsize,
        f"{chains:,} chains × {draws:,} draws × {size:,} coordinates",
        "Ask for fewer draws or chains, or pass keep_draws=False and use observers.",
    )


def judged(runner: Runner, record: Record) -> Record:
    """The record with its problems, after a warning for each new one."""
    run, model = record.collection, runner.chains.engine.model
    found, target = warnings_of_counts(record), model.target
    if record.finished:
        draws = target.comparable(run.draws, record.layout)
        found += mixing_of(draws, target.has_atoms).warnings(record.layout)
        found += integers.locked(run.counts, record.layout, target.integers)
        found += disagreements(model, runner.checker.evaluate, run.draws)
    for warning in found:
        reporting.warn(warning)
    unproven = runner.chains.traits.unproven
    return with_problems(record, [str(unproven)] if unproven else [])


def with_problems(record: Record, more: list[str]) -> Record:
    """The record with warm-up's warnings, this call's so far, and some more."""
    problems = dict.fromkeys([*record.traits["doubts"], *reporting.given(), *more])
    return replace(record, traits=record.traits | {"problems": list(problems)})
