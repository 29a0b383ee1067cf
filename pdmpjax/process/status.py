"""How a run went: its counts, and each way in which it can fail."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from enum import IntEnum
from typing import Any

import jax


class Status(IntEnum):
    """The values of `stats.status`."""

    OK = 0
    NOT_FINITE = 1
    OUTSIDE_SUPPORT = 2
    COLLAPSED = 3
    DIVERGED = 4
    STUCK = 5
    DISCONTINUOUS = 6
    NOT_MIXED = 7
    BAD_START = 8
    FEW_DIGITS = 9

    @property
    def explanation(self) -> str:
        """The cause and the remedy."""
        return _EXPLANATIONS[self]


_DECLARE = (
    "Declare the limits with pdmp.Target(logdensity, lower=..., upper=...), or sample "
    "an unconstrained transform such as the logarithm. Under thinning you can also "
    'change to engine="adjusted", which needs neither.'
)
_EXPLANATIONS = {
    Status.OK: "Nothing went wrong.",
    Status.NOT_FINITE: (
        "The gradient turned NaN or infinite, from an overflow or at a wall of the "
        "support that was not declared. For an overflow, work on the log scale "
        "(logsumexp, softplus), rescale the data or use float64. For a wall: "
        + _DECLARE
    ),
    Status.OUTSIDE_SUPPORT: (
        "The log density turned -inf or NaN where its gradient gave no sign of it: the "
        "support has a wall that was not declared, or the density overflowed. "
        + _DECLARE
    ),
    Status.COLLAPSED: (
        "The horizon collapsed: no step was short enough for a finite bound on the "
        "event rate. The density may be unbounded or overflow there, or the bound may "
        "be NaN. Reparameterise (the logarithm of a positive parameter, a non-centred "
        "hierarchy), work on the log scale, or use float64. If the bound is a sum of "
        "terms, check that they add up to the target."
    ),
    Status.DIVERGED: (
        "The path ran off to infinity, so the density is improper. Check that every "
        "parameter is used and has a proper prior, and that the function is a log "
        "density: pass a potential as pdmp.Target(potential=U)."
    ),
    Status.STUCK: (
        "The run used up its budget of iterations without getting on. The density may "
        "be unbounded at a wall or have a narrow funnel, the start may be far out in a "
        "tail, or the bound may be far too high. Reparameterise (the logarithm of a "
        "positive parameter, a non-centred hierarchy), start nearer the mode, or raise "
        "`patience`."
    ),
    Status.NOT_MIXED: (
        "The chains are far from agreeing. The density may be improper or have several "
        "modes, or warm-up was too short for it. Check that it is a log density with "
        "proper priors, start nearer its mode, or look at it with pdmp.sample."
    ),
    Status.BAD_START: (
        "The log density or its gradient is not finite at init. Start strictly inside "
        "the support, where the density is smooth, and look for an overflow, a log or "
        "root of zero, or infinite data."
    ),
    Status.FEW_DIGITS: (
        "float32 has too few digits for the position or for the log density. Drop "
        "large constant terms and centre the parameters, or use float64: "
        'jax.config.update("jax_enable_x64", True).'
    ),
    Status.DISCONTINUOUS: (
        "The log density has a jump, a pole where it is unbounded, or a gradient that "
        "is not its own (a custom derivative or stop_gradient). Thinning sees only the "
        'gradient, so the draws would be wrong. Use engine="adjusted", or make the '
        "density continuous, with a steep sigmoid in place of a step."
    ),
}


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Stats:
    """Counts of a run: scalars for one path, and one entry a chain for `sample`.

    Attributes:
        events: under thinning, accepted events, refreshments and reflections included.
            Under the adjusted engine, accepted trajectories.
        iterations: under thinning, events plus rejections and horizons reached. Under
            the adjusted engine, trajectories. A retry counts as many as it costs.
        violations: how often a rate was seen above its bound.
        status: a `pdmp.Status`, which is 0 if all went well.
        certified: whether the law is exact up to rounding, by a proven bound or by the
            Metropolis correction.
        epochs_per_iteration: the share of the data that one gradient reads.
        gradients: how often the gradient was evaluated. Thinning does so once per
            iteration, beside its bound.
        acceptance: the share of transitions that were accepted. It is 1 under thinning.
    """

    events: Any
    iterations: Any
    violations: Any
    status: Any
    certified: bool = field(metadata={"static": True})
    epochs_per_iteration: float = field(default=1.0, metadata={"static": True})
    gradients: Any = None
    acceptance: Any = None

    @staticmethod
    def of(
        counts: Mapping[str, Any], status: Any, certified: bool, share: float
    ) -> "Stats":
        """The statistics for an engine's counts."""
        events, iterations = counts["events"], counts["iterations"]
        transitions = counts.get("transitions", events)
        acceptance = (events + (transitions == 0)) / (transitions + (transitions == 0))
        gradients = counts.get("gradients", iterations)
        basics = events, iterations, counts["violations"], status, certified, share
        return Stats(*basics, gradients, acceptance)

    @property
    def efficiency(self) -> Any:
        """Events over iterations."""
        return self.events / (self.iterations + (self.iterations == 0))

    @property
    def epochs(self) -> Any:
        """How many times over the data were read."""
        gradients = self.iterations if self.gradients is None else self.gradients
        return gradients * self.epochs_per_iteration
