"""The record with which sampling begins, once warm-up is over."""

import math

from pdmpjax.diagnostics.findings import Warmth
from pdmpjax.driver.collection import Collection
from pdmpjax.driver.record import Record
from pdmpjax.driver.streams import Stream
from pdmpjax.engines.plan import Cause
from pdmpjax.engines.runs import ENDLESS
from pdmpjax.planning.attempts import Prepared
from pdmpjax.planning.call import Call, Goal
from pdmpjax.results.drawing import require_draws_fit


def first_record(
    call: Call,
    prepared: Prepared,
    goal: Goal,
    entropy: list[int],
    identity: dict[str, str],
) -> Record:
    """A record of warm chains that have made no draw yet."""
    plan, chains, model = prepared.plan, prepared.chains, call.model
    tuning, starts = prepared.warmed.tuning, prepared.warmed.positions
    wanted, stop = goal.num_draws, goal.stop
    if goal.spacing is not None:
        tuning = tuning._replace(spacing=goal.spacing)
    if stop is not None and stop.time is not None:
        count = math.ceil(min(stop.time / tuning.spacing, 2**31))
        if wanted is None and count == 2**31:
            raise ValueError(
                f"Stop(time={stop.time:g}) would take 2**31 draws or more per chain, "
                f"which are {tuning.spacing:.3g} apart. Give a shorter time."
            )
        if wanted is None or count <= wanted:
            wanted, tuning = count, tuning._replace(spacing=stop.time / count)
            if goal.keeps:
                size = call.placement.chains, count, model.layout.size
                require_draws_fit(*size, chains.dtype)
    events = ENDLESS if stop is None or stop.events is None else int(stop.events)
    tuning = chains.typed(tuning)
    state = chains.start(
        tuning, [*entropy, Stream.DRAWS], starts, wanted or ENDLESS, events
    )
    traits = call.traits(
        plan, chains.engine, chains.traits.certified, goal, prepared.warnings
    )
    if call.warm_start:
        is_kept = plan.reason.cause is Cause.EARLIER_RUN
        traits["warmth"] = (Warmth.KEPT if is_kept else Warmth.STALE).value
    run = Collection.empty(state, wanted or 1024, goal.keeps)
    start = starts[0].astype(model.start.dtype)
    return Record(
        run, model.layout, start, tuning, None, None, traits, identity, wanted
    )
