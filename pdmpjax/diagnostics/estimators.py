"""ESS and R-hat of draws `(chains, draws, coordinates)`, in NumPy or under a trace.

They follow Vehtari and others (arXiv:1903.08008). The summary's come from arviz-stats,
whose import alone would be a tenth of a cold start.
"""

import math
from typing import Any

import numpy as np
from jax import lax
from scipy.special import ndtri

from pdmpjax.arrays import counts_below, largest, namespace_of, running_minimum

# How many coordinates get the full estimate when only the worst one is wanted.
_SUSPECTS = 4
# A draw's rough rank is its place among so many others.
_PIVOTS = 15


def _split(draws: Any) -> Any:
    half, xp = draws.shape[1] // 2, namespace_of(draws)
    return xp.concatenate([draws[:, :half], draws[:, -half:]]).astype(float)


def _variances(halves: Any) -> tuple[Any, Any]:
    """That within the chains, and the estimate of the posterior's."""
    within, count = halves.var(axis=1, ddof=1).mean(axis=0), halves.shape[1]
    between = halves.mean(axis=1).var(axis=0, ddof=1)
    return within, within * (count - 1) / count + between


def _ranked(draws: Any) -> tuple[Any, Any]:
    """The normal quantile of each draw's rank, which ties share, and the medians."""
    xp, columns = namespace_of(draws), draws.reshape(-1, draws.shape[-1]).T
    ordered, count = xp.sort(columns), columns.shape[1]
    ranks = (counts_below(xp, ordered, columns).sum(axis=0) + 1) / 2
    shares = ((ranks.T - 3 / 8) / (count + 1 / 4)).reshape(draws.shape)
    scores = ndtri(shares) if xp is np else 2**0.5 * lax.erf_inv(2 * shares - 1)
    return scores, (ordered[:, (count - 1) // 2] + ordered[:, count // 2]) / 2


@np.errstate(all="ignore")
def rhat_and_bulk_ess(draws: Any) -> tuple[Any, Any]:
    """The larger split R-hat, of ranks or of distances from the median, and the ESS."""
    xp, halves = namespace_of(draws), _split(draws)
    scores, medians = _ranked(halves)
    pairs = map(_variances, (scores, _ranked(xp.abs(halves - medians))[0]))
    return xp.sqrt(xp.fmax(*(total / within for within, total in pairs))), _ess(scores)


def rhat(draws: Any) -> Any:
    return rhat_and_bulk_ess(draws)[0]


def ess(draws: Any) -> Any:
    """The ESS of each mean, by Geyer's monotone sequence. NaN for a constant."""
    return _ess(_split(draws))


@np.errstate(all="ignore")
def _ess(halves: Any) -> Any:
    xp, (chains, count, size) = namespace_of(halves), halves.shape
    if count < 2:
        return xp.full(size, np.nan)
    within, total = _variances(halves)
    lagged = _autocovariances(halves - halves.mean(axis=1, keepdims=True))
    is_first = np.arange(count - count % 2)[:, None] == 0
    correlations = 1 - xp.where(is_first, 0, within - lagged[: len(is_first)]) / total
    pairs = running_minimum(xp, correlations[::2] + correlations[1::2])
    # Half of the first pair that is left out steadies it for antithetic draws.
    ends = (pairs[1:] <= 0) & (pairs[:-1] > 0)
    extra = xp.where(ends, xp.maximum(correlations[2::2], 0), 0).sum(axis=0)
    time = 2 * xp.maximum(pairs, 0).sum(axis=0) - 1 + extra
    return chains * count / xp.maximum(time, 1 / math.log10(chains * count))


def _autocovariances(centred: Any) -> Any:
    xp, count = namespace_of(centred), centred.shape[1]
    spectrum = xp.fft.rfft(centred, 2 ** math.ceil(math.log2(2 * count)), axis=1)
    power = xp.mean(spectrum.real**2 + spectrum.imag**2, axis=0)
    return xp.fft.irfft(power, axis=0) / count


def rough_ranks(draws: Any) -> Any:
    """Cheap stand-ins for ranks, since a heavy tail would drown what the bulk shows."""
    pooled = draws.reshape(-1, draws.shape[-1])
    places = (np.arange(_PIVOTS) + 0.5) * len(pooled) / _PIVOTS
    return sum((draws > pooled[int(i)]).astype(np.float32) for i in places)


def slowness(draws: Any) -> Any:
    """How badly each coordinate seems to mix, by batch means. A constant gets -1."""
    xp, (chains, count, size) = namespace_of(draws), draws.shape
    length = max(1, math.isqrt(count) // 2)
    batches = draws[:, : count - count % length].reshape(chains, -1, length, size)
    variance = draws.var(axis=(0, 1))
    between = batches.mean(axis=2).var(axis=(0, 1))
    return xp.where(variance > 0, between / xp.where(variance > 0, variance, 1), -1)


def worst_ess(draws: Any) -> Any:
    """The least ESS of a coordinate's mean."""
    xp = namespace_of(draws)
    sizes = ess(draws[..., largest(xp, slowness(draws), _SUSPECTS)])
    return xp.where(xp.isnan(sizes), np.inf, sizes).min()


def slowest_ess(draws: Any) -> Any:
    """The ESS of the slowest coordinate of centred draws, unbiased by choosing it.

    The least of many noisy estimates is too low. So each half of the draws picks the
    coordinate, and the other half measures it. Their geometric mean keeps a single
    excursion from deciding.
    """
    xp, half = namespace_of(draws), draws.shape[1] // 2
    halves = xp.stack([draws[:, :half], draws[:, -half:]])
    lagged = (halves[:, :, 2:] * (halves[:, :, 1:-1] + halves[:, :, :-2])).sum((1, 2))
    squares = xp.maximum((halves**2).sum((1, 2)), xp.finfo(draws.dtype).tiny)
    first, second = xp.argmax(lagged / squares, axis=1)
    sizes = ess(xp.stack([halves[1][..., first], halves[0][..., second]], axis=-1))
    return 2 * xp.sqrt(xp.where(xp.isnan(sizes), 1, sizes).prod())
