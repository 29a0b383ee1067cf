"""From a few tuned chains to many, which run until they have forgotten their starts."""

from collections.abc import Callable

import numpy as np

from pdmpjax.diagnostics.checks import Checker
from pdmpjax.diagnostics.nested import memory_of_start
from pdmpjax.driver.chains import Chains
from pdmpjax.driver.streams import Stream
from pdmpjax.engines.base import Tuning
from pdmpjax.engines.runs import ENDLESS

# The draws of each further burn-in. Warm-up aims at a correlation of 0.3 per draw.
_LENGTHS = 3, 3, 6, 12, 24
# The share of sound runs that burn in once more than they need.
_FALSE_ALARMS = 0.02
# So many evenly spread coordinates are watched.
_MOST_WATCHED = 1000


def burnt_in(
    chains: Chains,
    checker: Checker,
    tuning: Tuning,
    pilots: np.ndarray,
    entropy: list[int],
    report: Callable[[], object],
) -> np.ndarray:
    """A position for each chain. Its superchain begins where a pilot has ended."""
    count, frame = chains.placement.chains, chains.frame_on_host(tuning)
    if len(pilots) == count:
        return pilots
    x, model = pilots[np.arange(count) % len(pilots)], chains.engine.model
    for turn, length in enumerate(_LENGTHS):
        state = chains.start(
            tuning, [*entropy, Stream.BURN_IN, turn], x, length, ENDLESS
        )
        for latest, _ in chains.rounds(tuning, state):
            state = latest
            report()
        x = frame.forward(state.position.astype(float))
        checker.require_no_failure(state.status, x, "in warm-up")
        ends = model.target.comparable(x[:, None], model.layout)
        ends = ends[..., :: -(-ends.shape[-1] // _MOST_WATCHED)]
        if memory_of_start(ends, _FALSE_ALARMS, ends.shape[-1]).max() <= 1:
            break
    return x
