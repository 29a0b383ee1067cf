"""ESS and R-hat of draws shaped `(chains, draws, coordinates)`, from arviz-stats."""

import math
import warnings
from typing import Any

import numpy as np

# How many coordinates get the full estimate when only the worst one is wanted.
_SUSPECTS = 4


def load() -> Any:
    """arviz-stats, which takes long to import and which `simulate` does not need."""
    from arviz_stats.base import array_stats

    return array_stats


def statistic(name: str, draws: np.ndarray, **options: Any) -> np.ndarray:
    """The arviz-stats function of this name, for each coordinate."""
    with np.errstate(all="ignore"), warnings.catch_warnings():
        warnings.simplefilter("ignore")  # A constant coordinate gets NaN.
        columns = np.ascontiguousarray(np.moveaxis(draws, -1, 0), float)
        return np.asarray(getattr(load(), name)(columns, **options), float)


def rhat(draws: np.ndarray) -> np.ndarray:
    """Rank-normalised split R-hat. One chain is compared with itself, by halves."""
    if len(draws) == 1:
        half = draws.shape[1] // 2
        draws = draws[0, : 2 * half].reshape(2, half, draws.shape[-1])
    return statistic("rhat", draws)


def suspects(draws: np.ndarray) -> np.ndarray:
    """The coordinates that seem to mix worst, by a quick look at batch means."""
    chains, count, size = draws.shape
    length = max(1, math.isqrt(count) // 2)
    batches = draws[:, : count - count % length].reshape(chains, -1, length, size)
    variance = draws.var(axis=(0, 1))
    between = batches.mean(axis=2).var(axis=(0, 1))
    score = between / np.where(variance > 0, variance, np.inf)
    worst = np.argsort(-score)[:_SUSPECTS]
    return worst[variance[worst] > 0]


def worst_ess(draws: np.ndarray) -> float:
    """The least ESS of a coordinate's mean."""
    columns = suspects(draws)
    if not len(columns):
        return math.inf
    ess = np.nan_to_num(
        statistic("ess", draws[..., columns], method="mean"), nan=np.inf
    )
    return float(ess.min())


def squares(draws: np.ndarray) -> np.ndarray:
    """Squared deviations, whose mean is the variance."""
    return (draws - draws.mean(axis=(0, 1))) ** 2


def slowest_ess(draws: np.ndarray) -> float:
    """The ESS of the slowest coordinate of centred draws, unbiased by choosing it.

    The least of many noisy estimates is too low. So each half of the draws picks the
    coordinate, and the other half measures it.
    """
    half = draws.shape[1] // 2
    halves, inverse_sizes = (draws[:, :half], draws[:, half:]), []
    for picks, measures in (halves, halves[::-1]):
        lagged = np.einsum("cni,cni->i", picks[:, 2:], picks[:, 1:-1] + picks[:, :-2])
        column = np.argmax(lagged / np.maximum(np.sum(picks**2, axis=(0, 1)), 1e-300))
        ess = statistic("ess", measures[..., [column]], method="mean")[0]
        inverse_sizes.append(1 / np.nan_to_num(ess, nan=1.0))
    return float(4 / sum(inverse_sizes))
