"""Failures and warnings, put to the user."""

import contextlib
import sys
import warnings
from collections.abc import Iterator
from contextvars import ContextVar
from pathlib import Path
from typing import Any

import numpy as np

from pdmpjax.errors import SamplingError, SamplingWarning
from pdmpjax.process import Stats, Status
from pdmpjax.process.bounding import Unproven

_PACKAGE = str(Path(__file__).parent.parent)
_collected: ContextVar[list[str] | None] = ContextVar("warnings", default=None)
_FEW_DIGITS = "Rounding may have biased the draws"
UNSETTLED = (
    "Warm-up did not settle: the chains kept finding new scales or mixed too slowly. "
    "The posterior may be improper or unbounded, or have heavy tails or a funnel. "
    "Check the priors, reparameterise (sample the logarithm of a positive parameter, "
    "say), or lengthen warm-up with warmup=4."
)


def few_digits(words: str) -> str:
    """The warning for a run that had to stay in float32, given a shortage's words."""
    return (
        f"{_FEW_DIGITS}: {words}. Drop large constant terms and centre the "
        'parameters, or use float64: precision="float64" or, under jit, '
        'jax.config.update("jax_enable_x64", True).'
    )


def is_of_digits(warning: str) -> bool:
    return warning.startswith(_FEW_DIGITS)


def flat_in(label: str) -> str:
    """The error for a coordinate in which the density has no scale."""
    return (
        f"The density is improper: it is flat in {label}, which is unused or has no "
        "proper prior. Give it a prior or limits, or remove it from init."
    )


def no_tail_in(label: str) -> str:
    """The error for a coordinate along which the density never falls off."""
    return (
        f"The density is improper: it does not fall off as {label} goes far out. Give "
        "that a proper prior or, if it is an angle, limits one period apart."
    )


@contextlib.contextmanager
def collected() -> Iterator[None]:
    """Keeps the warnings of one call for `given`, whatever the user's filters do."""
    token = _collected.set([])
    try:
        yield
    finally:
        _collected.reset(token)


def given() -> list[str]:
    return _collected.get() or []


def warn(message: str) -> None:
    """A `SamplingWarning` that points at the user's call."""
    if (so_far := _collected.get()) is not None:
        so_far.append(message)
    level, frame = 1, sys._getframe()
    while frame.f_back and frame.f_code.co_filename.startswith(_PACKAGE):
        level, frame = level + 1, frame.f_back
    warnings.warn(message, SamplingWarning, stacklevel=level)


def warn_of_unproven_bound(unproven: Unproven | None) -> None:
    """Say why the bound is not proven, if there is a reason to."""
    if unproven:
        warn(str(unproven))


def warn_of_violations(stats: Stats) -> None:
    """Say that a rate was seen above its bound, if one was."""
    for message in violations(stats):
        warn(message)


def violations(stats: Stats) -> list[str]:
    if not (count := int(np.sum(stats.violations))):
        return []
    if stats.certified:
        remedy = (
            "The bound is proven up to rounding, so rounding is large here: use "
            "float64, or centre and rescale the data."
        )
    else:
        remedy = (
            "Correct the bound, raise the `safety` and `points` of "
            "pdmp.bounds.Estimated, or use the automatic bound on covered operations."
        )
    return [
        f"The event rate was above its bound in {count} of "
        f"{int(np.sum(stats.iterations))} iterations (violations), so events were "
        f"missed and the draws are biased. {remedy}"
    ]


def failure(status: Any, who: str = "The run") -> SamplingError:
    """The error for a status that is not OK."""
    error = SamplingError(f"{who} failed. {Status(int(status)).explanation}")
    error.status = Status(int(status))
    return error
