"""Warnings about chains that have not converged."""

import numpy as np

from pdmpjax.arguments import Layout
from pdmpjax.diagnostics import estimators, reporting

_FEWEST_DRAWS = 20
# How many numbers are looked at together.
_CHUNK = 2**22


def warn_of_poor_mixing(draws: np.ndarray, layout: Layout) -> None:
    """Warn of a high R-hat or, failing that, of a low ESS."""
    chains, count, _ = draws.shape
    if count < _FEWEST_DRAWS:
        return
    # In a long run, thinned draws show the same faults sooner.
    draws = draws[:, :: max(1, min(chains * count // 4000, count // 1000))]
    count, columns = draws.shape[1], np.arange(draws.shape[2])
    width = max(16, _CHUNK // (chains * count))
    while len(columns) > 3:
        # The worst of each chunk go on to the next round, so memory stays small.
        chunks = np.split(columns, range(width, len(columns), width))
        columns = np.concatenate([c[_worst(draws[..., c])] for c in chunks])
    columns = columns[np.ptp(draws[..., columns], axis=(0, 1)) > 0]
    if not columns.size:
        return
    rhats = np.nan_to_num(estimators.rhat(draws[..., columns]), nan=1.0)
    # Short chains differ by chance.
    if rhats.max() > 1.02 + 16 / count:
        reporting.warn(
            f"The chains disagree: R-hat is {rhats.max():.2f} for "
            f"{layout.labels()[columns[rhats.argmax()]]}, so do not trust the draws. "
            "The posterior may have several modes, a funnel or heavy tails, or be "
            "improper or unbounded. Compare the chains, reparameterise (the logarithm "
            "of a positive parameter, a non-centred hierarchy), or get more draws with "
            "extend."
        )
        return
    ess = estimators.ess(estimators.rank_normalised(draws[..., columns]))
    if np.nanmin(ess, initial=np.inf) < min(400, 0.1 * chains * count):
        reporting.warn(
            f"The ESS of {layout.labels()[columns[np.nanargmin(ess)]]} is only "
            f"{np.nanmin(ess):.0f}. Get more draws with extend, or reparameterise the "
            "model (the logarithm of a scale, a non-centred hierarchy)."
        )


def _worst(draws: np.ndarray) -> np.ndarray:
    """The two coordinates whose means seem to mix worst, and one for the variances."""
    draws = draws.astype(float)
    variances = estimators.suspects(estimators.squares(draws))
    return np.union1d(estimators.suspects(draws)[:2], variances[:1])
