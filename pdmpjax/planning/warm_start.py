"""An earlier run's plan and tuning, and what of them a new call can take over."""

from dataclasses import replace
from typing import Any, NamedTuple

from pdmpjax.arguments import Layout
from pdmpjax.arrays import namespace_of
from pdmpjax.engines.base import Engine, Tuning
from pdmpjax.engines.plan import Cause, Plan, Reason
from pdmpjax.engines.request import Request
from pdmpjax.planning import choice
from pdmpjax.preconditioners.beside_integers import BesideIntegers
from pdmpjax.targets import Model


class WarmStart(NamedTuple):
    """Its arrays may be traced.

    Attributes:
        start: a flat position, to stand in for `init`.
        chains: where the earlier chains stand, if these are to go on from there.
    """

    plan: Plan
    tuning: Tuning
    layout: Layout
    start: Any
    chains: Any = None

    def require_same_parameters(self, layout: Layout) -> None:
        old, new = (
            dict(zip(each.names(), each.shapes, strict=True))
            for each in (self.layout, layout)
        )
        if list(old.items()) != list(new.items()):
            raise ValueError(
                f"warm_start is from a model with the parameters {old}, but this one "
                f"has {new}. Give a result with the same ones, or leave it out."
            )

    def plan_for(
        self, model: Model, request: Request, preconditioner: str | None = "auto"
    ) -> Plan | None:
        """The plan in the old coordinates, or None if this call cannot use them."""
        old, request = self.plan, request.with_subsampling(False)
        engine, reason = old.engine, old.reason
        if asked := choice.asked_for(request):
            engine, reason = (engine, reason) if asked.engine == engine else asked[:2]
        elif engine == "thinning":
            proof = choice.from_graph(model)
            engine, reason = (engine, reason) if proof.engine == engine else proof[:2]
        frame, is_thinned = self.tuning.frame, engine == "thinning"
        kinds = "auto", old.coordinates, "hierarchical" if old.has_hubs else "auto"
        obstacles = (
            old.jumps,  # Another density has other modes.
            preconditioner not in kinds,
            isinstance(frame, BesideIntegers),
            not frame.is_affine and (is_thinned or model.domain is not None),
            is_thinned
            and not frame.is_diagonal
            and request.sampler.keeps_axes(request.bound),
            (frame.centre is None) != model.target.has_atoms,
        )
        if any(obstacles):
            return None
        return replace(
            old,
            engine=engine,
            reason=Reason(Cause.EARLIER_RUN, reason.words),
            subsamples=False,
            why_all_rows="",
            as_written=old.as_written and not is_thinned,
            gave_up_proof=False,
            steers_in_float32=False,
        )

    def towards_its_modes(self, start: Any, steps: Any) -> Any:
        """The steps to a search's restarts, led to the earlier run's modes if any."""
        if not self.plan.jumps:
            return steps
        modes, count = self.tuning.settings["modes"], len(steps)
        xp = namespace_of(modes, steps)
        return xp.where(modes.used[:count, None], modes.centres[:count] - start, steps)

    def tuning_for(self, engine: Engine, frame: Any) -> Tuning:
        """The old numbers with this frame, if they mean the same to this engine."""
        fresh = engine.initial_tuning(frame)
        is_alike = engine.name == self.plan.engine and not self.plan.subsamples
        if is_alike and fresh.settings.keys() == self.tuning.settings.keys():
            return Tuning(frame, *self.tuning[1:])
        return fresh
