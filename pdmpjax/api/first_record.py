"""The record with which sampling begins, once warm-up is over."""

import math
from typing import NamedTuple

from pdmpjax.driver.collection import Collection
from pdmpjax.driver.record import Record
from pdmpjax.driver.stopping import Stop
from pdmpjax.driver.streams import Stream
from pdmpjax.engines.runs import ENDLESS
from pdmpjax.planning.attempts import Prepared
from pdmpjax.planning.call import Call


class Goal(NamedTuple):
    """The draws that the user wants: how many, how far apart, and whether kept."""

    num_draws: int | None
    spacing: float | None
    stop: Stop | None
    keep_draws: bool

    def expected_draws(self, chains: int) -> float:
        """About how many all chains together will make. A `Stop` may not tell."""
        if self.num_draws is not None:
            return chains * self.num_draws
        ess = self.stop and self.stop.ess
        return 2 * ess if ess else 1000 * chains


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
        count = math.ceil(stop.time / tuning.spacing)
        if wanted is None or count <= wanted:
            wanted, tuning = count, tuning._replace(spacing=stop.time / count)
    events = ENDLESS if stop is None or stop.events is None else int(stop.events)
    tuning = chains.typed(tuning)
    state = chains.start(
        tuning, [*entropy, Stream.DRAWS], starts, wanted or ENDLESS, events
    )
    traits = {
        **plan.as_traits(model.rows.num_rows if plan.subsamples else 0),
        "doubts": prepared.warnings,
        "certified": chains.traits.certified,
        "epochs_per_iteration": chains.engine.sampler.epochs_per_iteration(model),
        "inclusion": model.target.has_atoms,
        "watches_ess": stop is not None and stop.ess is not None,
    }
    run = Collection.empty(state, wanted or 1024, goal.keep_draws)
    start = starts[0].astype(model.start.dtype)
    return Record(
        run, model.layout, start, tuning, None, None, traits, identity, wanted
    )
