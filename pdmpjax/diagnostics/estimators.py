"""ESS and R-hat of draws `(chains, draws, coordinates)`, for warm-up and warnings.

They follow Vehtari and others (arXiv:1903.08008). The summary's come from arviz-stats,
whose import alone would be a tenth of a cold start.
"""

import math

import numpy as np
from scipy.special import ndtri

# How many coordinates get the full estimate when only the worst one is wanted.
_SUSPECTS = 4


def _split(draws: np.ndarray) -> np.ndarray:
    half = draws.shape[1] // 2
    return np.concatenate([draws[:, :half], draws[:, -half:]]).astype(float)


def _variances(halves: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """That within the chains, and the estimate of the posterior's."""
    within, count = halves.var(axis=1, ddof=1).mean(axis=0), halves.shape[1]
    between = halves.mean(axis=1).var(axis=0, ddof=1)
    return within, within * (count - 1) / count + between


def rank_normalised(draws: np.ndarray) -> np.ndarray:
    """Each draw replaced by the normal quantile of its rank. Ties share a rank."""
    columns = draws.reshape(-1, draws.shape[-1]).T
    ranks = np.empty(columns.shape)
    for rank, column in zip(ranks, columns, strict=True):
        _, places, counts = np.unique(column, return_inverse=True, return_counts=True)
        rank[:] = (np.cumsum(counts) - (counts - 1) / 2)[places]
    return ndtri((ranks.T - 3 / 8) / (len(ranks.T) + 1 / 4)).reshape(draws.shape)


@np.errstate(all="ignore")
def rhat(draws: np.ndarray) -> np.ndarray:
    """The larger split R-hat: of the ranks, or of the distances from the median."""
    halves = _split(draws)
    folded = np.abs(halves - np.median(halves, axis=(0, 1)))
    pairs = (_variances(rank_normalised(a)) for a in (halves, folded))
    return np.sqrt(np.fmax(*(total / within for within, total in pairs)))


@np.errstate(all="ignore")
def ess(draws: np.ndarray) -> np.ndarray:
    """The ESS of each mean, by Geyer's monotone sequence. NaN for a constant."""
    if draws.shape[1] < 4:
        return np.full(draws.shape[2], np.nan)
    halves = _split(draws)
    (chains, count, _), (within, total) = halves.shape, _variances(halves)
    length = 2 ** math.ceil(math.log2(2 * count))
    spectrum = np.fft.rfft(halves - halves.mean(axis=1, keepdims=True), length, axis=1)
    lagged = np.fft.irfft(np.mean(np.abs(spectrum) ** 2, axis=0), axis=0) / count
    correlations = 1 - (within - lagged[: count - count % 2]) / total
    correlations[0] = total / total
    pairs = np.minimum.accumulate(correlations[::2] + correlations[1::2])
    time = 2 * np.maximum(pairs, 0).sum(axis=0) - 1
    # Half of the first pair that is left out steadies it for antithetic draws.
    end = np.argmax(pairs <= 0, axis=0)
    last = correlations[2 * end, np.arange(len(end))]
    time += np.where(end > 0, np.maximum(last, 0), 0)
    return chains * count / np.maximum(time, 1 / math.log10(chains * count))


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
    return float(np.nan_to_num(ess(draws[..., columns]), nan=np.inf).min())


def squares(draws: np.ndarray) -> np.ndarray:
    """Squared deviations, whose mean is the variance."""
    return (draws - draws.mean(axis=(0, 1))) ** 2


def slowest_ess(draws: np.ndarray) -> float:
    """The ESS of the slowest coordinate of centred draws, unbiased by choosing it.

    The least of many noisy estimates is too low. So each half of the draws picks the
    coordinate, and the other half measures it. Their geometric mean keeps a single
    excursion from deciding.
    """
    half = draws.shape[1] // 2
    halves, inverse_sizes = (draws[:, :half], draws[:, half:]), []
    for picks, measures in (halves, halves[::-1]):
        lagged = np.einsum("cni,cni->i", picks[:, 2:], picks[:, 1:-1] + picks[:, :-2])
        column = np.argmax(lagged / np.maximum(np.sum(picks**2, axis=(0, 1)), 1e-300))
        inverse_sizes.append(1 / np.nan_to_num(ess(measures[..., [column]])[0], nan=1))
    return float(2 / math.sqrt(math.prod(inverse_sizes)))
