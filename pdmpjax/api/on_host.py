"""A plain call of `sample`: the host steers warm-up, and then the draws."""

from functools import partial
from pathlib import Path
from typing import Any

import jax
import numpy as np
from jax import Array

from pdmpjax.api.first_record import first_record
from pdmpjax.api.lengthening import from_checkpoint
from pdmpjax.api.resuming import identity_of, reopened
from pdmpjax.diagnostics import reporting
from pdmpjax.diagnostics.edges import edges_of, some_of
from pdmpjax.driver.record import Record
from pdmpjax.driver.runner import Runner
from pdmpjax.engines.plan import Cause, Reason
from pdmpjax.errors import SamplingError
from pdmpjax.planning.audit import Audit, RewriteError
from pdmpjax.planning.call import Call, Goal
from pdmpjax.planning.choice import reason_to_leave
from pdmpjax.planning.preparation import prepare
from pdmpjax.results import storage
from pdmpjax.results.drawing import judged
from pdmpjax.results.result import Result, drawn

_VIOLATED = Reason(Cause.FAILED, "rounding took an event rate above its proven bound")


@reporting.collected()
def sampled_on_host(
    call: Call,
    goal: Goal,
    key: Array,
    progress: bool | None = False,
    path: Path | None = None,
    own: tuple[Any, Any] = (None, None),
    resumes: bool = False,
) -> Result:
    """`own` are the sampler and the bound as the user gave them.

    If it `resumes`, it carries on from the checkpoint at `path`.
    """
    entropy = np.asarray(jax.random.key_data(key)).tolist()
    identity = _identity(call, goal, entropy)
    save = None if path is None else partial(storage.write, path=path)

    def begun(failure: Reason | None = None) -> tuple[Runner, Record, Audit]:
        prepared = prepare(call, entropy, progress, failure)
        runner = Runner(prepared.chains, prepared.checker, progress)
        record = first_record(call, prepared, goal, entropy, identity)
        return runner, record, prepared.audit

    def warned_and_drawn() -> Record:
        """Warm-up's warnings come before the wait."""
        for warning in record.traits["doubts"]:
            reporting.warn(warning)
        return drawn(runner, record, goal.stop, save)

    if resumes:
        runner, record = from_checkpoint(call, goal, identity, progress, path)
        engine, evaluate = runner.chains.engine, runner.checker.evaluate
        audit = Audit(engine.model, evaluate, False, not engine.sees_density)
    else:
        runner, record, audit = begun()
    try:
        record = warned_and_drawn()
        failure = _VIOLATED if record.collection.counts["violations"].any() else None
    except SamplingError as error:
        if not (_may_leave(call, record) and (failure := reason_to_leave(error))):
            raise
    if failure and _may_leave(call, record):
        runner, record, audit = begun(failure)
        record = warned_and_drawn()
    _audit_draws(call, runner, record, audit)
    observers = call.observers.given[0]
    reopen = partial(reopened, call.model.target, *own, observers, progress)
    return Result(judged(runner, record), runner, reopen)


def _audit_draws(call: Call, runner: Runner, record: Record, audit: Audit) -> None:
    """The draws go further than warm-up did, and may meet what it has not."""
    chains, draws = runner.chains, record.collection.draws
    if not draws.size:
        return
    bulk, edges = some_of(draws).astype(float), audit.weighty(edges_of(draws))
    frame = chains.frame_on_host(record.tuning)
    try:
        audit.require_agreement(bulk[0], edges)
    except RewriteError as error:
        reporting.warn(f"The draws may be wrong in their tails. {error}")
    shortage = audit.shortage(frame, bulk, edges, chains.engine.sees_density)
    if not any(map(reporting.is_of_digits, reporting.given())):
        for warning in call.warnings_of(shortage):
            reporting.warn(warning)


def _identity(call: Call, goal: Goal, entropy: list[int]) -> dict[str, str]:
    # Older checkpoints do not hold these options, and must match their defaults.
    later: dict[str, Any] = {}
    if call.subsample != "auto":
        later["subsample"] = call.subsample
    if call.tempering:
        later["tempering"] = True
    if call.warm_start:
        later["warm_start"] = jax.tree.leaves(call.warm_start.tuning)
    return identity_of(
        call,
        key=entropy,
        init=call.model.start,
        num_chains=call.placement.chains,
        num_draws=goal.num_draws,
        engine=call.request.engine,
        preconditioner=call.preconditioner,
        warmup=float(call.effort),
        spacing=goal.spacing,
        keep_draws=goal.keeps,
        stop=goal.stop,
        **later,
    )


def _may_leave(call: Call, record: Record) -> bool:
    """Whether thinning drew, and the adjusted engine may start afresh in its place."""
    must_stay = call.request.needs_thinning or call.subsample is True
    return record.plan.engine == "thinning" and not must_stay
