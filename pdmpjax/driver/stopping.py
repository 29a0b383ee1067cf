"""Other ends for a run than a number of draws."""

from dataclasses import dataclass

from pdmpjax.arguments import as_count, require_positive_number


@dataclass(frozen=True, kw_only=True)
class Stop:
    """`sample` ends at the first of these to be met. All count from the end of warm-up.

    Args:
        events: events per chain.
        time: process time a chain, in the preconditioned coordinates.
        seconds: time on the clock. Only with this can the same key give more or fewer
            draws.
        ess: the least ESS of a coordinate's mean over all chains.
    """

    events: int | None = None
    time: float | None = None
    seconds: float | None = None
    ess: float | None = None

    def __post_init__(self) -> None:
        if all(limit is None for limit in vars(self).values()):
            raise TypeError("Give Stop at least one of events, time, seconds and ess.")
        for name in ("time", "seconds", "ess"):
            require_positive_number(name, getattr(self, name))
        if self.events is not None and as_count("events", self.events) >= 2**31:
            raise ValueError(f"events must be below 2**31, not {self.events}.")
