"""Warnings from inside the step that NumPyro's `MCMC` has compiled."""

from functools import partial
from typing import Any

import jax
import numpy as np
from jax import Array

from pdmpjax.arguments import Layout
from pdmpjax.diagnostics import reporting, stalls
from pdmpjax.interop.numpyro_steps import State
from pdmpjax.process import Stats, Status
from pdmpjax.process.lanes import only_if


def with_warnings(state: State, layout: Layout) -> State:
    """The state, after a warning for each chain's first problem in this run."""
    is_kept = state.i > state.burn_in
    news = (is_kept & (state.diverging | ~state.settled)) | (state.status != 0)
    news &= ~state.warned
    arguments = state.status, state.settled, state.tuning.frame, state.counts

    def tell() -> Array:
        # A callback with a declared effect would slow the dispatch of every step.
        warn = partial(_warn, layout)
        return jax.pure_callback(
            warn, news, news, *arguments, vmap_method="expand_dims"
        )

    return state._replace(warned=state.warned | only_if(news.any(), tell, news))


def _warn(layout: Layout, news: Any, *arguments: Any) -> np.ndarray:
    """Warn, and return for which chains. A few stalls pass."""
    told = np.array(news)
    for index in map(tuple, np.argwhere(told)):
        status, settled, frame, counts = jax.tree.map(partial(_one, index), arguments)
        counts = {name: count[None] for name, count in counts.items()}
        found = [] if settled else [reporting.UNSETTLED]
        found += stalls.warnings(counts, frame, layout, True)
        found += reporting.violations(Stats.of(counts, status, True, 1.0))
        if status:
            failure = "A chain failed, so its draws are NaN from there on."
            found = [f"{failure} {Status(int(status)).explanation}"]
        for warning in found:
            reporting.warn(warning)
        told[index] = bool(found)
    return told


def _one(index: tuple[int, ...], leaf: Any) -> np.ndarray:
    """A chain's share of a leaf, which has an axis of one where all have the same."""
    array = np.asarray(leaf)
    return array[tuple(map(min, index, np.subtract(array.shape, 1)))]
