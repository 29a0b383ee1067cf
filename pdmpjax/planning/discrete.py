"""The plans for a model with discrete unknowns, and their warm-up."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from pdmpjax.diagnostics.checks import Checker
from pdmpjax.driver.streams import Stream
from pdmpjax.engines.plan import Cause, Plan, Reason, UnfitError
from pdmpjax.planning.attempts import Prepared
from pdmpjax.planning.audit import Audit, RewriteError
from pdmpjax.planning.building import chains_for, engine_on_host
from pdmpjax.planning.call import Call
from pdmpjax.planning.coordinates import first_preconditioner, with_coordinates
from pdmpjax.preconditioners import Frame
from pdmpjax.preconditioners.beside_integers import BesideIntegers
from pdmpjax.targets.evaluator import Evaluate, Evaluator
from pdmpjax.targets.integers import columns_of, refuse_integers
from pdmpjax.targets.model import require_finite_start
from pdmpjax.warmup import beside_integers
from pdmpjax.warmup.beside_integers import FitterOfReals, SurveyOfReals
from pdmpjax.warmup.windows import warm_up

_REASON = "the discrete unknowns are updated between its trajectories"


def prepared_with_integers(
    call: Call, entropy: list[int], report: Callable
) -> Prepared:
    """Warm chains. They begin again to make room for hubs, or after a wrong rewrite."""
    _require_usable(call)
    reals = replace(call, model=beside_integers.of_reals(call.model), warm_start=None)
    plan = with_coordinates(Plan("adjusted", Reason(Cause.ASKED, _REASON)), reals)
    if plan.has_hubs and call.preconditioner == "auto":
        plan = replace(plan, has_hubs=False, awaits_hubs=True)
    warnings: list[str] = []
    while True:
        try:
            return _warmed(call, plan, entropy, report)._replace(warnings=warnings)
        except UnfitError:
            plan = replace(plan, has_hubs=True, awaits_hubs=False)
        except RewriteError as error:
            plan = replace(plan, as_written=True)
            warnings.append(
                f"{error} So the function was sampled as it is written, and the draws "
                "are not affected."
            )


def _require_usable(call: Call) -> None:
    obstacles = {
        f"by thinning, and {call.request.needs_thinning}": call.request.needs_thinning,
        "with subsample=True": call.subsample is True,
        "with tempering=True": call.tempering,
    }
    for where in filter(obstacles.get, obstacles):
        refuse_integers(call.model.target.integers, where, "Leave that option out")


def _warmed(call: Call, plan: Plan, entropy: list[int], report: Callable) -> Prepared:
    model = call.model.as_written if plan.as_written else call.model
    evaluate = Evaluator(model)
    frame, starts = _located(replace(call, model=model), plan, evaluate, entropy)
    engine = engine_on_host(plan, call, frame)
    tuning, audit = engine.initial_tuning(frame), Audit(model, evaluate, False, False)
    chains, checker = chains_for(call, engine, tuning), Checker(model, evaluate)
    fitter = FitterOfReals(engine, evaluate, plan)
    options = fitter if plan.coordinates else None, call.effort, report
    warmed = warm_up(chains, checker, tuning, starts, entropy, *options)
    audit.require_agreement(starts[0], warmed.visited, audit.weighty(warmed.edges))
    return Prepared(plan, chains, checker, warmed, [], audit)


def _located(
    call: Call, plan: Plan, evaluate: Evaluate, entropy: list[int]
) -> tuple[Any, np.ndarray]:
    """The first preconditioner, and a start for each chain."""
    model, chains = call.model, call.placement.pilots
    reals = columns_of(model.layout, model.target.integers)[0]
    whole = np.asarray(model.start, float)
    if call.may_move_start:
        whole = beside_integers.with_possible_integers(model, evaluate)
    starts, inner = np.tile(whole, (chains, 1)), Frame(np.zeros(0), np.ones(0))
    survey = SurveyOfReals(model, evaluate, whole, chains, entropy, call.may_move_start)
    if len(reals):
        dense = plan.coordinates == "dense"
        found, starts[:, reals] = survey.found(dense)
        has_field = plan.has_hubs and not dense and survey.has_field()
        field = "sparse" if has_field else None
        inner = first_preconditioner(plan, survey.model, found, field)  # type: ignore[assignment]
    else:
        require_finite_start(model, *(part[0] for part in evaluate(starts[:1])))
    rng = survey.rng(Stream.START)
    starts = beside_integers.with_integers_dispersed(model, evaluate, starts, rng)
    spreads = np.maximum(starts.std(axis=0), np.sqrt(1 + np.abs(whole)))
    return BesideIntegers(inner, reals, whole, spreads), starts
