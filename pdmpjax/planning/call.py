"""What the user asked `sample` to run."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

import jax
import numpy as np

from pdmpjax.arguments import as_count
from pdmpjax.bounds import Automatic, Certified
from pdmpjax.diagnostics import reporting
from pdmpjax.diagnostics.rounding import HARMLESS_NOISE, TOLERABLE_NOISE, Shortage
from pdmpjax.driver.placement import Placement
from pdmpjax.driver.stopping import Stop
from pdmpjax.engines.base import Engine
from pdmpjax.engines.plan import Plan
from pdmpjax.engines.request import Request, as_request
from pdmpjax.engines.runs import PATIENCE
from pdmpjax.errors import FewDigitsError
from pdmpjax.observers.group import Observers
from pdmpjax.observers.serial import BatchMeans
from pdmpjax.planning.precision import Precision
from pdmpjax.planning.warm_start import WarmStart
from pdmpjax.samplers import ForwardEventChain
from pdmpjax.targets import Model
from pdmpjax.warmup.search import Redirect

PRECONDITIONERS = ("auto", "diagonal", "dense", "low-rank", "hierarchical", None)
# An observer costs O(d) per event. Above this d that swamps a local sampler's work.
_LARGEST_OBSERVED = 2000


class Goal(NamedTuple):
    """The draws that the user wants: how many, how far apart, and whether kept."""

    num_draws: int | None
    spacing: Any = None
    stop: Stop | None = None
    keeps: bool = True

    def expected_draws(self, chains: int) -> float:
        """About how many all chains together will make. A `Stop` may not tell."""
        if self.num_draws is not None:
            return chains * self.num_draws
        ess = self.stop and self.stop.ess
        return 2 * ess if ess else 1000 * chains

    @property
    def watches_ess(self) -> bool:
        return self.stop is not None and self.stop.ess is not None


@dataclass(frozen=True)
class Call:
    """A call's arguments, checked against one another. A `Plan` says what runs.

    Attributes:
        observers: a pair of the user's own and the one that `Stop.ess` needs.
        effort: the factor on the length of warm-up.
        may_move_start: whether the start is only the target's default.
        subsample: "auto", True or False, as the user gave it.
        expected_draws: about how many all chains together are to make.
    """

    model: Model
    request: Request
    observers: Observers
    placement: Placement
    patience: int
    preconditioner: str | None = "auto"
    effort: float = 1.0
    may_move_start: bool = False
    subsample: bool | str = "auto"
    expected_draws: float = 0
    warm_start: WarmStart | None = None
    precision: Precision = field(default_factory=Precision)
    tempering: bool = False

    @staticmethod
    def of(
        model: Model,
        placement: Placement,
        engine: str = "auto",
        sampler: Any = None,
        bound: Any = None,
        observers: Any = None,
        watches_ess: bool = False,
        patience: int = PATIENCE,
        **options: Any,
    ) -> "Call":
        """The call for arguments as the user gave them."""
        both = observers, BatchMeans() if watches_ess else None
        watching = Observers(both, model.layout)
        has_observers = bool(jax.tree.leaves(observers))
        request = as_request(
            engine, model.target, sampler, bound, ForwardEventChain(), has_observers
        )
        patience = min(as_count("patience", patience), 2**30)
        return Call(model, request, watching, placement, patience, **options)

    def traits(
        self, plan: Plan, engine: Engine, certified: bool, goal: Goal, doubts: list[str]
    ) -> dict[str, Any]:
        """The plain facts that a `Record` holds of a run under this plan."""
        model = self.model
        return {
            **plan.as_traits(model.rows.num_rows if plan.subsamples else 0),
            **model.target.axes().as_traits(),
            "doubts": doubts,
            "certified": certified,
            "epochs_per_iteration": engine.sampler.epochs_per_iteration(model),
            "inclusion": model.target.has_atoms,
            "watches_ess": goal.watches_ess,
        } | ({"why_float64": self.precision.why} if self.precision.why else {})

    @property
    def may_widen(self) -> bool:
        """Whether it runs in float32, and may begin again in float64."""
        return self.precision.may_widen and self.model.in_float64 is not None

    def warnings_of(self, shortage: Shortage) -> list[str]:
        """Those for a shortage of digits, unless float64 can make up for it."""
        if shortage.size > HARMLESS_NOISE and self.may_widen:
            raise FewDigitsError(shortage.words)
        is_grave = shortage.size > TOLERABLE_NOISE
        return [reporting.few_digits(shortage.words)] if is_grave else []

    def __post_init__(self) -> None:
        if self.warm_start:
            self.warm_start.require_same_parameters(self.model.layout)
        large = self.model.layout.size > _LARGEST_OBSERVED
        if large and self.request.sampler.is_local and self.has_own_observers:
            raise ValueError(
                "Observers follow every coordinate at every event, which a local "
                f"sampler cannot afford above {_LARGEST_OBSERVED:,} coordinates. "
                "Compute the statistic from the draws. Stop(ess=...) works at any size."
            )
        self._require_usable_preconditioner()
        self._require_usable_subsample()
        self._require_usable_tempering()

    @property
    def obstacle_to_subsampling(self) -> str:
        """The argument that rules it out, or "" if none does."""
        request = self.request
        obstacles = {
            "the target has point masses at zero": self.model.target.has_atoms,
            "another `sampler` is given": request.gave_sampler
            and not self.request.subsamples,
            "a `bound` is given": not isinstance(request.bound, Automatic | Certified),
            'engine="adjusted" reads all the data': request.engine == "adjusted",
            "the preconditioner is hierarchical": self.preconditioner == "hierarchical",
        }
        return next((why for why, applies in obstacles.items() if applies), "")

    @property
    def redirected(self) -> Redirect | None:
        """What leads the search's restarts, if not chance alone."""
        return self.warm_start.towards_its_modes if self.warm_start else None

    @property
    def obstacle_to_jumps(self) -> str:
        """The argument that rules out jumps between modes, or "" if none does."""
        if self.subsample is True:
            return "subsample=True needs thinning"
        if self.preconditioner not in ("auto", "diagonal", "dense"):
            return (
                "each mode needs a dense or diagonal preconditioner of its own, not "
                f"preconditioner={self.preconditioner!r}"
            )
        needs = self.request.needs_thinning
        return needs and f"they need the adjusted engine, but {needs}"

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

    def _require_usable_subsample(self) -> None:
        choice = self.subsample
        if not isinstance(choice, bool | str) or choice not in ("auto", True, False):
            raise ValueError(
                f'subsample must be "auto", True or False, not {choice!r:.60}.'
            )
        if choice is True and (obstacle := self.obstacle_to_subsampling):
            raise ValueError(
                f"subsample=True cannot be used: {obstacle}. Change that, or leave out "
                "`subsample`."
            )
        if choice is False and self.request.subsamples and self.request.gave_sampler:
            raise ValueError(
                "SubsampledZigZag always subsamples. Leave out either `sampler` or "
                "subsample=False."
            )

    def _require_usable_tempering(self) -> None:
        if not isinstance(self.tempering, bool | np.bool_):
            raise TypeError(
                f"tempering must be True or False, not {self.tempering!r:.60}. The "
                "temperatures tune themselves."
            )
        if self.tempering and self.obstacle_to_jumps:
            raise ValueError(
                "tempering=True swaps replicas and jumps between modes, and "
                f"{self.obstacle_to_jumps}. Change that, or leave out `tempering`."
            )
