"""A normalising constant by Meng and Wong's optimal bridge (Statistica Sinica, 1996).

Its error is Frühwirth-Schnatter's (Econometrics Journal, 2004), with the ESS of chains.
"""

import numpy as np
from scipy.optimize import brentq
from scipy.special import expit, log_expit, logsumexp

from pdmpjax.diagnostics import estimators


def bridged(at_draws: np.ndarray, at_proposals: np.ndarray) -> tuple[float, float]:
    """The log of the density's integral, and its standard error.

    Each argument is the log of the density over a normalised one: at `(chains, draws)`
    of the first, and at independent draws of the second.
    """
    draws, proposals = _ess(at_draws), len(at_proposals)
    odds = np.log(draws / proposals)

    def imbalance(value: float) -> float:
        """Each sample is taken for the other kind equally often, at the right value."""
        theirs = logsumexp(log_expit(at_proposals - value + odds))
        ours = logsumexp(log_expit(value - odds - at_draws)) - np.log(at_draws.size)
        return float(theirs - ours - np.log(draws))

    finite = np.append(at_draws, at_proposals[np.isfinite(at_proposals)])
    if finite.size == at_draws.size:
        return np.nan, np.inf
    value = brentq(imbalance, finite.min() - 50, finite.max() + 50, maxiter=5000)
    theirs, ours = expit(at_proposals - value + odds), expit(value - odds - at_draws)
    with np.errstate(all="ignore"):
        variance = theirs.var() / theirs.mean() ** 2 / proposals
        variance += ours.var() / ours.mean() ** 2 / _ess(ours)
    return float(value), float(np.sqrt(np.nan_to_num(variance, nan=np.inf)))


def _ess(values: np.ndarray) -> float:
    return float(np.fmin(estimators.ess(values[..., None])[0], values.size))
