"""Failures and doubts, put to the user."""

import sys
import warnings
from pathlib import Path
from typing import Any

import numpy as np

from pdmpjax.errors import SamplingError, SamplingWarning
from pdmpjax.process import Stats, Status

_PACKAGE = str(Path(__file__).parent.parent)


def warn(message: str) -> None:
    """A `SamplingWarning` that points at the user's call."""
    level, frame = 1, sys._getframe()
    while frame.f_back and frame.f_code.co_filename.startswith(_PACKAGE):
        level, frame = level + 1, frame.f_back
    warnings.warn(message, SamplingWarning, stacklevel=level)


def warn_of_doubt(doubt: str) -> None:
    """Say why the bound is not proven, if there is a reason to."""
    if doubt:
        warn(f"{doubt}. stats.violations counts the rates seen above the bound.")


def warn_of_violations(stats: Stats) -> None:
    """Say that a rate was seen above its bound, if one was."""
    count = int(np.sum(stats.violations))
    if not count:
        return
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
    warn(
        f"The event rate was above its bound in {count} of "
        f"{int(np.sum(stats.iterations))} iterations (violations), so events were "
        f"missed and the draws are biased. {remedy}"
    )


def failure(status: Any, who: str = "The run") -> SamplingError:
    """The error for a status that is not OK."""
    error = SamplingError(f"{who} failed. {Status(int(status)).explanation}")
    error.status = Status(int(status))
    return error
