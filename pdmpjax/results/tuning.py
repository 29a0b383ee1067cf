"""What warm-up chose, in words."""

from typing import Any

import numpy as np

from pdmpjax.diagnostics.findings import Warmth
from pdmpjax.driver.record import Record
from pdmpjax.engines.base import Tuning

_STEERING = "Precision: float32 to steer, and float64 for the Metropolis test."

_NOT_NUMBERS = "integer_steps", "modes", "ladder"
_WARM_STARTS = {
    Warmth.NONE: [],
    Warmth.KEPT: ["Warm start: the earlier tuning still fits."],
    Warmth.STALE: [
        "Warm start: the earlier tuning did not fit, so warm-up ran in full."
    ],
}


class ExplainedTuning(Tuning):
    """A `Tuning` that prints what was chosen, and why."""

    explanation = ""

    def __str__(self) -> str:
        return self.explanation or super().__repr__()


def explanation(record: Record) -> str:
    """One line for each of warm-up's choices."""
    (frame, settings, spacing), traits = record.tuning, record.traits
    because = f", because {traits['reason']}" if traits["reason"] else ""
    kind = (
        frame.describe(record.layout.labels()) if traits["preconditioned"] else "none"
    )
    if "modes" in settings:
        kind = f"{settings['modes'].frame(0).describe([])}, for each mode"
    settings = {k: v for k, v in settings.items() if k not in _NOT_NUMBERS}
    numbers = (f"{name} = {float(value):.3g}" for name, value in settings.items())
    lines = (
        f"Engine: {traits['engine']}{because}.",
        *_WARM_STARTS[traits.get("warmth", Warmth.NONE)],
        *_rows(traits),
        *_modes(record),
        f"Preconditioner: {kind}.",
        f"Settings: {', '.join(numbers) or 'none were left open'}.",
        f"Spacing: {float(spacing):.3g} units of process time between draws.",
    )
    return "\n".join([*lines, *_precision(traits)])


def _precision(traits: dict[str, Any]) -> list[str]:
    why = traits.get("why_float64")
    found = [f"Precision: float64, because {why}."] if why else []
    return found + [_STEERING] * traits.get("steers_in_float32", False)


def _rows(traits: dict[str, Any]) -> list[str]:
    if count := traits.get("subsampled_rows"):
        return [f"Rows: subsampled. Each iteration reads a few of the {count:,}."]
    why = traits.get("why_all_rows")
    return [f"Rows: all are read, because {why}."] if why else []


def _modes(record: Record) -> list[str]:
    settings, counts = record.tuning.settings, record.collection.counts
    found = [f"Modes: {settings['modes'].describe()}."] if "modes" in settings else []
    if "ladder" in settings:
        trips = np.sum(counts.get("round_trips", 0))
        replicas = settings["ladder"].number
        found.append(
            f"Tempering: {replicas} replicas a chain, and {trips} round trips."
        )
    return found
