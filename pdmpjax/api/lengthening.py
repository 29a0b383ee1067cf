"""Carries on from a checkpoint, to more draws than were first asked for."""

from dataclasses import replace
from typing import Any

from pdmpjax.api.resuming import revived
from pdmpjax.driver.record import Record
from pdmpjax.driver.runner import Runner
from pdmpjax.planning.call import Call, Goal
from pdmpjax.results import storage


def from_checkpoint(
    call: Call,
    goal: Goal,
    identity: dict[str, str],
    progress: bool | None,
    path: Any,
) -> tuple[Runner, Record]:
    """The saved run, set to reach the goal. Only its number of draws may have grown."""
    saved, wanted = storage.read(path), goal.num_draws
    # A `Stop` may have set the spacing or the end from the old number.
    if goal.stop is not None or not wanted or not saved.wanted or wanted < saved.wanted:
        return revived(call, saved, identity, progress, path)
    as_before = identity | {"num_draws": saved.identity["num_draws"]}
    runner, record = revived(call, saved, as_before, progress, path)
    if wanted > saved.wanted:
        made = int(record.collection.num_draws.min())
        record = runner.extended(record, wanted - made)
    now = record.identity | {"num_draws": identity["num_draws"]}
    return runner, replace(record, identity=now)
