"""Nested R-hat (Margossian and others, arXiv:2110.13017), for many short chains.

Such chains come in *superchains*, each from one start. Chain i belongs to superchain
`i % SUPERCHAINS`. Once the starts are forgotten, superchains differ only by chance.
"""

from typing import Any

import numpy as np
from scipy.special import fdtri

from pdmpjax.arrays import namespace_of
from pdmpjax.diagnostics.estimators import rough_ranks

SUPERCHAINS = 32
# From this many chains on there are superchains.
MANY_CHAINS = 2 * SUPERCHAINS + 1


@np.errstate(all="ignore")
def _variances(draws: Any) -> Any:
    """Those between superchains, between their chains, and within those chains.

    The second axis is for the ranks and for their distances from the middle.
    """
    xp, each = namespace_of(draws), len(draws) // SUPERCHAINS
    ranks = rough_ranks(draws[: each * SUPERCHAINS])
    both = xp.stack([ranks, xp.abs(ranks - ranks.mean(axis=(0, 1)))])
    nested = both.reshape(2, each, SUPERCHAINS, *draws.shape[1:])
    means = nested.mean(axis=3)
    return (
        means.mean(axis=1).var(axis=1, ddof=1),
        means.var(axis=1, ddof=1).mean(axis=1),
        nested.var(axis=3, ddof=int(draws.shape[1] > 1)).mean(axis=(1, 2)),
    )


@np.errstate(all="ignore")
def nested_rhat(draws: Any) -> Any:
    """That of each coordinate of draws `(chains, draws, coordinates)`."""
    between, chains, within = _variances(draws)
    xp = namespace_of(draws)
    return xp.sqrt(1 + xp.fmax(*(between / (chains + within))))


@np.errstate(all="ignore")
def memory_of_start(draws: Any, false_alarms: float, coordinates: int) -> Any:
    """How far each coordinate's superchains differ, where chance explains up to one.

    Chance exceeds that in so many of the runs with so many `coordinates`.
    """
    xp, each = namespace_of(draws), len(draws) // SUPERCHAINS
    between, chains, _ = _variances(draws)
    degrees = SUPERCHAINS - 1, SUPERCHAINS * (each - 1)
    by_chance = fdtri(*degrees, 1 - false_alarms / (2 * coordinates))
    return xp.fmax(xp.fmax(*(each * between / chains)), 0) / float(by_chance)
