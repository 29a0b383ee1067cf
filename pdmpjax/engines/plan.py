"""A plan: one frozen value that says what will run, and why."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from enum import Enum, auto
from typing import Any, NamedTuple

import jax

from pdmpjax.preconditioners import Hierarchical, LowRank
from pdmpjax.program.compiling.fusion import default_platform


class Cause(Enum):
    """The kinds of reason for taking a plan, or for leaving one."""

    ASKED = auto()
    OWN_SAMPLER = auto()
    # By the graph alone, thinning is in the running, or it is not.
    PROVEN = auto()
    GRAPH = auto()
    FEW_DIGITS = auto()
    FAR_FROM_NORMAL = auto()
    COUNTS = auto()
    FAILED = auto()
    LOOSE_BOUND = auto()
    ROWS = auto()
    HUBS = auto()
    DENSE_FIELD = auto()
    MODES = auto()
    ROUGH_STEERING = auto()
    WRONG_REWRITE = auto()
    NO_HOST = auto()
    # An earlier run's plan is taken over, or its tuning does not fit.
    EARLIER_RUN = auto()
    STALE_TUNING = auto()


class Reason(NamedTuple):
    """A cause, for the code, and the words that follow "because", for the user."""

    cause: Cause
    words: str


@jax.tree_util.register_static
@dataclass(frozen=True)
class Plan:
    """All that decides which program runs, apart from the model and the user's objects.

    Attributes:
        engine: "thinning" or "adjusted".
        coordinates: "diagonal", "dense", "low-rank", or None for a shift alone.
        has_hubs: whether a hierarchical layer lies over those.
        subsamples: whether an iteration reads only a few rows of data.
        why_all_rows: why a large model does not, or "".
        as_written: whether the user's function runs with no rewrite.
        gave_up_proof: whether an estimated bound stands in for one that is too loose.
        steers_in_float32: whether a model of float64 has its gradient in float32.
        awaits_hubs: whether it gives way to a plan with hubs, once one is found.
        jumps, tempers: whether chains jump between modes, and have tempered replicas.
        has_dense_field: whether hubs over a low-rank layer act along dense axes.
        platform: JAX's name for the kind of device that the loop is shaped for.
    """

    engine: str
    reason: Reason
    coordinates: str | None = "diagonal"
    has_hubs: bool = False
    subsamples: bool = False
    why_all_rows: str = ""
    as_written: bool = False
    gave_up_proof: bool = False
    steers_in_float32: bool = False
    platform: str = field(default_factory=default_platform)
    awaits_hubs: bool = False
    jumps: bool = False
    tempers: bool = False
    has_dense_field: bool = False

    @property
    def refits(self) -> bool:
        """Whether warm-up fits the tuning's frame. Each mode has one of its own."""
        return self.coordinates is not None and not self.jumps

    def as_traits(self, num_rows: int) -> dict[str, Any]:
        """The plan as a file keeps it. The coordinates show in the saved tuning."""
        return {
            "engine": self.engine,
            "reason": self.reason.words,
            "preconditioned": self.coordinates is not None,
            "subsampled_rows": num_rows * self.subsamples,
            "why_all_rows": self.why_all_rows,
            "as_written": self.as_written,
            "gave_up_proof": self.gave_up_proof,
            "steers_in_float32": self.steers_in_float32,
        } | ({"jumps": True, "tempers": self.tempers} if self.jumps else {})

    @staticmethod
    def from_traits(traits: Mapping[str, Any], frame: Any) -> "Plan":
        """The plan of a saved run, on this machine. Older files lack some traits."""
        has_hubs = isinstance(frame, Hierarchical)
        linear = frame.linear if has_hubs else frame
        kind = "dense" if linear.is_dense else "diagonal"
        kind = "low-rank" if isinstance(linear, LowRank) else kind
        return Plan(
            traits["engine"],
            Reason(Cause.EARLIER_RUN, traits["reason"]),
            kind if traits["preconditioned"] else None,
            has_hubs,
            traits.get("subsampled_rows", traits["epochs_per_iteration"] != 1) > 0,
            traits.get("why_all_rows", ""),
            traits.get("as_written", False),
            traits.get("gave_up_proof", False),
            traits.get("steers_in_float32", False),
            jumps=traits.get("jumps", False),
            tempers=traits.get("tempers", False),
            has_dense_field=has_hubs and frame.straightening is not None,
        )


class UnfitError(Exception):
    """A plan does not suit this model, and the next is to be tried."""

    def __init__(self, cause: Cause, words: str) -> None:
        super().__init__(words)
        self.reason = Reason(cause, words)
