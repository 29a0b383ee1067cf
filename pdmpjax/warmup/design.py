"""What the user asked `sample` to run."""

from dataclasses import dataclass

import jax

from pdmpjax.driver.placement import Placement
from pdmpjax.engines.request import Request
from pdmpjax.observers.group import Observers
from pdmpjax.targets import Model

PRECONDITIONERS = ("auto", "diagonal", "dense", "low-rank", "hierarchical", None)
# An observer costs O(d) per event. Above this d that swamps a local sampler's work.
_LARGEST_OBSERVED = 2000


@dataclass(frozen=True)
class Design:
    """What is run, as opposed to how it is tuned.

    Attributes:
        observers: a pair of the user's own and the one that `Stop.ess` needs.
        effort: the factor on the length of warm-up.
        may_move_start: whether the start is only the target's default.
        steers_in_float32: the adjusted engine's option, once warm-up has chosen it.
    """

    model: Model
    request: Request
    observers: Observers
    placement: Placement
    patience: int
    preconditioner: str | None = "auto"
    effort: float = 1.0
    may_move_start: bool = False
    steers_in_float32: bool = False

    def __post_init__(self) -> None:
        large = self.model.layout.size > _LARGEST_OBSERVED
        if large and self.request.sampler.is_local and self.has_own_observers:
            raise ValueError(
                "Observers follow every coordinate at every event, which a local "
                f"sampler cannot afford above {_LARGEST_OBSERVED:,} coordinates. "
                "Compute the statistic from the draws. Stop(ess=...) works at any size."
            )
        self._require_usable_preconditioner()

    @property
    def has_own_observers(self) -> bool:
        return bool(jax.tree.leaves(self.observers.given[0]))

    def _require_usable_preconditioner(self) -> None:
        kind, request = self.preconditioner, self.request
        if not isinstance(kind, str | None) or kind not in PRECONDITIONERS:
            raise ValueError(
                f"preconditioner must be one of {PRECONDITIONERS}, not {kind!r:.60}."
            )
        if kind == "hierarchical":
            if self.model.domain is not None:
                raise ValueError(
                    "The hierarchical preconditioner would bend the target's limits. "
                    'Use preconditioner="auto", or sample an unconstrained transform.'
                )
            if request.needs_thinning:
                raise ValueError(
                    "The hierarchical preconditioner bends straight paths, so it needs "
                    f"the adjusted engine, but {request.needs_thinning}. Change that, "
                    'or use preconditioner="auto".'
                )
        turns_axes = kind in ("dense", "low-rank") and request.engine != "adjusted"
        if turns_axes and request.sampler.keeps_axes(request.bound):
            raise ValueError(
                "This sampler, or its bound, works along the target's own axes, which "
                f'a {kind} preconditioner would turn. Use preconditioner="diagonal".'
            )
