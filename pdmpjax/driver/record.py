"""All that a result holds, as plain data: this is what a file keeps."""

from dataclasses import dataclass
from typing import Any

from pdmpjax.arguments import Layout
from pdmpjax.driver.collection import Collection
from pdmpjax.engines.base import Tuning
from pdmpjax.engines.plan import Plan


@dataclass(frozen=True)
class Record:
    """A run, finished or not.

    Attributes:
        collection: flat positions, counts, and the chains' state.
        layout: how a flat position unfolds.
        start: a flat position in the support.
        reported: the draws as the target reports them, if not as positions.
        observed: the observers' results.
        traits: the engine, why it was chosen, and other plain facts about the run.
        identity: the model and the settings, by which a checkpoint is recognised.
        wanted: the draws per chain that were asked for, or None.
        seconds: how long the chains have run since warm-up.
        finished: whether the run came to its end.
    """

    collection: Collection
    layout: Layout
    start: Any
    tuning: Tuning
    reported: Any
    observed: Any
    traits: dict[str, Any]
    identity: dict[str, Any]
    wanted: int | None
    seconds: float = 0.0
    finished: bool = False

    @property
    def plan(self) -> Plan:
        return Plan.from_traits(self.traits, self.tuning.frame)
