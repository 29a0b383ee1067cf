"""Chains that sit in different modes, whose spread is no mode's width."""

from collections.abc import Callable

import numpy as np

from pdmpjax.targets.evaluator import Evaluate
from pdmpjax.warmup.barriers import has_ridge

# Chains are apart if their means vary this many times as much as their own draws, and
# a ridge lies between them.
_LEAST_RATIO = 2


def pooling(
    draws: np.ndarray, evaluate: Evaluate
) -> Callable[[np.ndarray], np.ndarray]:
    """What prepares these chains' draws, on the rows, for a fit of their covariance."""
    if not _are_apart(draws, evaluate):
        return lambda rows: rows

    def overlaid(rows: np.ndarray) -> np.ndarray:
        by_chain = rows.reshape(draws.shape)
        means = by_chain.mean(axis=1, keepdims=True)
        return (by_chain - means + means[0]).reshape(rows.shape)

    return overlaid


@np.errstate(all="ignore")
def _are_apart(draws: np.ndarray, evaluate: Evaluate) -> bool:
    means = draws.mean(axis=1)
    ratios = np.nan_to_num(means.var(axis=0) / draws.var(axis=1).mean(axis=0))
    if not ratios.max() > _LEAST_RATIO:
        return False
    # Chains that are only slow to mix have no barrier between them.
    along = means[:, ratios.argmax()]
    low, high = means[along.argmin()], means[along.argmax()]
    return bool(has_ridge(evaluate, low, high))
