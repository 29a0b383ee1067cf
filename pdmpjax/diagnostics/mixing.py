"""Whether chains have converged: the numbers, in NumPy or JAX, and then the words."""

from typing import Any, NamedTuple

import numpy as np

from pdmpjax.arguments import Layout
from pdmpjax.arrays import largest, namespace_of
from pdmpjax.diagnostics import estimators
from pdmpjax.diagnostics.nested import MANY_CHAINS, memory_of_start, nested_rhat

_FEWEST_DRAWS = 20
# How many numbers the host looks at together.
_CHUNK = 2**22
# The share of sound runs whose nested R-hat may raise a worry.
_FALSE_ALARMS = 1e-4


class Mixing(NamedTuple):
    """The worst R-hat and ESS, each with its coordinate, or -1 if it is no worry.

    `frozen` is a coordinate that has never moved.
    """

    rhat: Any = 1.0
    disagreeing: Any = -1
    ess: Any = np.inf
    slow: Any = -1
    frozen: Any = -1
    is_nested: Any = False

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
        if self.disagreeing >= 0 and self.is_nested:
            rhat = f"{self.rhat:.3f}" if self.rhat < 100 else "above 100"
            return [
                f"The chains have not forgotten their starts: nested R-hat is {rhat} "
                f"for {layout.labels()[self.disagreeing]}, so do not trust the draws. "
                "The posterior may have several modes, a funnel or heavy tails. Run "
                "fewer and longer chains, or reparameterise."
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
    """For flat draws `(chains, draws, coordinates)`. A few chains' few draws pass.

    With `has_atoms`, a coordinate may rightly stay at zero.
    """
    xp, (chains, count, size) = namespace_of(draws), draws.shape
    is_still = (draws == draws[:1, :1]).all(axis=(0, 1))
    is_still &= ~((draws[:1, :1] == 0).all(axis=(0, 1)) & has_atoms)
    frozen = xp.where(is_still.any(), is_still.argmax(), -1)
    if count < _FEWEST_DRAWS:
        if count and chains >= MANY_CHAINS:
            return _of_short_chains(draws)._replace(frozen=frozen)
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
    return Mixing(
        rhats.max(),
        # Short chains differ by chance.
        xp.where(rhats.max() > 1.02 + 16 / count, columns[rhats.argmax()], -1),
        sizes.min(),
        xp.where(
            sizes.min() < min(400, chains * count / 10), columns[sizes.argmin()], -1
        ),
        frozen,
    )


def _of_short_chains(draws: Any) -> Mixing:
    """Many chains with too few draws each for the plain R-hat."""
    xp, (chains, count, size) = namespace_of(draws), draws.shape
    width = max(16, _CHUNK // (chains * count)) if xp is np else size
    chunks = (draws[..., i : i + width] for i in range(0, size, width))
    memory = xp.concatenate([memory_of_start(c, _FALSE_ALARMS, size) for c in chunks])
    worst = xp.argmax(memory)
    rhat = xp.fmax(nested_rhat(draws[..., worst[None]])[0], 1)
    return Mixing(rhat, xp.where(memory.max() > 1, worst, -1), is_nested=True)


def _slowness(draws: Any) -> Any:
    """That of each coordinate's place and of its spread."""
    xp, ranks = namespace_of(draws), estimators.rough_ranks(draws)
    spreads = xp.abs(ranks - xp.mean(ranks, axis=(0, 1)))
    return xp.stack([estimators.slowness(ranks), estimators.slowness(spreads)])
