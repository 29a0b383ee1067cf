"""Whether chains have converged: the numbers, in NumPy or JAX, and then the words."""

from typing import Any, NamedTuple

import numpy as np

from pdmpjax.arguments import Layout
from pdmpjax.arrays import largest, namespace_of
from pdmpjax.diagnostics import estimators

_FEWEST_DRAWS = 20
# How many numbers the host looks at together.
_CHUNK = 2**22
# A draw's rough rank is its place among so many others.
_PIVOTS = 15


class Mixing(NamedTuple):
    """The worst R-hat and ESS, each with its coordinate, or -1 if it is no worry.

    `frozen` is a coordinate that has never moved.
    """

    rhat: Any = 1.0
    disagreeing: Any = -1
    ess: Any = np.inf
    slow: Any = -1
    frozen: Any = -1

    @property
    def is_poor(self) -> Any:
        return (self.disagreeing >= 0) | (self.slow >= 0) | (self.frozen >= 0)

    def warnings(self, layout: Layout) -> list[str]:
        """The gravest of them."""
        if self.frozen >= 0:
            return [
                f"{layout.labels()[self.frozen]} has never moved, so its draws say "
                "nothing of its spread. Its posterior may be narrower than rounding "
                "can show, or be a single point. Centre it, or use float64."
            ]
        if self.disagreeing >= 0:
            rhat = f"{self.rhat:.2f}" if self.rhat < 100 else "above 100"
            return [
                f"The chains disagree: R-hat is {rhat} for "
                f"{layout.labels()[self.disagreeing]}, so do not trust the draws. The "
                "posterior may have several modes, a funnel or heavy tails, or be "
                "improper or unbounded. Compare the chains, reparameterise (the "
                "logarithm of a positive parameter, a non-centred hierarchy), or get "
                "more draws with extend."
            ]
        if self.slow >= 0:
            return [
                f"The ESS of {layout.labels()[self.slow]} is only {self.ess:.0f}. Get "
                "more draws with extend, or reparameterise the model (the logarithm "
                "of a scale, a non-centred hierarchy)."
            ]
        return []


def mixing_of(draws: Any, has_atoms: bool = False) -> Mixing:
    """For flat draws `(chains, draws, coordinates)`. A few draws raise no worry.

    With `has_atoms`, a coordinate may rightly stay at zero.
    """
    xp, (chains, count, size) = namespace_of(draws), draws.shape
    if count < _FEWEST_DRAWS:
        return Mixing()
    # In a long run, thinned draws show the same faults sooner.
    draws = draws[:, :: max(1, min(chains * count // 4000, count // 1000))]
    count = draws.shape[1]
    width = max(16, _CHUNK // (chains * count)) if xp is np else size
    chunks = (draws[..., i : i + width] for i in range(0, size, width))
    means, spreads = xp.concatenate(list(map(_slowness, chunks)), axis=1)
    columns = xp.concatenate([largest(xp, means, 2), largest(xp, spreads, 1)])
    rhats, sizes = estimators.rhat_and_bulk_ess(draws[..., columns])
    rhats, sizes = xp.fmax(rhats, 1), xp.fmin(sizes, np.inf)
    is_still = (draws == draws[:1, :1]).all(axis=(0, 1))
    is_still &= ~((draws[0, 0] == 0) & has_atoms)
    return Mixing(
        rhats.max(),
        # Short chains differ by chance.
        xp.where(rhats.max() > 1.02 + 16 / count, columns[rhats.argmax()], -1),
        sizes.min(),
        xp.where(
            sizes.min() < min(400, chains * count / 10), columns[sizes.argmin()], -1
        ),
        xp.where(is_still.any(), is_still.argmax(), -1),
    )


def _slowness(draws: Any) -> Any:
    """That of each coordinate's place and of its spread.

    It goes by rough ranks, since a heavy tail would drown what the bulk shows.
    """
    xp, pooled = namespace_of(draws), draws.reshape(-1, draws.shape[-1])
    places = (np.arange(_PIVOTS) + 0.5) * len(pooled) / _PIVOTS
    ranks = sum((draws > pooled[int(i)]).astype(np.float32) for i in places)
    spreads = xp.abs(ranks - xp.mean(ranks, axis=(0, 1)))
    return xp.stack([estimators.slowness(ranks), estimators.slowness(spreads)])
