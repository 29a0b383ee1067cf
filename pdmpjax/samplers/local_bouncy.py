"""Local Bouncy Particle Samplers: by blocks of coordinates, or factor by factor."""

import math
from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from pdmpjax.arguments import as_count, require_positive
from pdmpjax.process.local import LocalClocks, LocalProcess
from pdmpjax.process.local.clocks import first_places
from pdmpjax.samplers.base import reflected, standard_normal
from pdmpjax.samplers.local_base import (
    HUB,
    Factors,
    LocalSampler,
    block_clocks,
    summed,
    term_gradient,
)
from pdmpjax.samplers.local_blocks import tables_for
from pdmpjax.targets import Factor, Potential


@dataclass(frozen=True)
class LocalBouncyParticle(LocalSampler):
    """Straight lines, of which a few coordinates at a time reflect.

    Args:
        blocks: a number, for blocks of so many consecutive coordinates, or an integer
            label for each coordinate. A block reflects off its part of the gradient
            (Sutton and Fearnhead 2023). With "factors", each term's arguments reflect
            off that term's gradient (Bouchard-Côté, Vollmer and Doucet 2018).
        refresh_rate: how often each coordinate's velocity is drawn anew. By default
            warm-up tunes it.
    """

    blocks: Any = 8
    refresh_rate: Any = None

    def __post_init__(self) -> None:
        require_positive("refresh_rate", self.refresh_rate, or_zero=True)
        if isinstance(self.blocks, str):
            if self.blocks != "factors":
                raise ValueError(
                    'blocks must be a size, a label for each coordinate or "factors", '
                    f"not {self.blocks!r}."
                )
        elif np.ndim(self.blocks) == 0:
            as_count("blocks", self.blocks)

    def process(self, potential: Potential) -> LocalProcess:
        factors, rate = Factors(potential), self.refresh_rate
        if isinstance(self.blocks, str):
            hubs = factors.target._degrees(factors.size) >= HUB
            clocks = [_term_clocks(factors, f, hubs) for f in factors.target.factors]
            blocks = [np.arange(factors.size)[:, None]]
        else:
            tables = tables_for(factors.target, self._labels(factors.size))
            clocks = [block_clocks(factors, table, reflected) for table in tables]
            blocks = [table.members for table in tables]
        if not (isinstance(rate, int | float) and rate == 0):
            clocks += [LocalClocks(lambda x, v: rate, _refreshed, b) for b in blocks]
        # Far fewer than one in d standard normal velocities exceed this.
        speed = math.sqrt(2 * math.log(factors.size)) + 1
        return LocalProcess(clocks, standard_normal, speed=speed)

    def _labels(self, size: int) -> np.ndarray:
        if np.ndim(self.blocks) == 0:
            return np.arange(size) // int(self.blocks)
        labels = np.asarray(self.blocks)
        if labels.shape != (size,) or labels.dtype.kind not in "iu":
            raise ValueError(
                f"blocks must hold one integer label for each of the {size} "
                f"coordinates, but holds {labels.dtype} of shape {labels.shape}."
            )
        return np.unique(labels, return_inverse=True)[1]

    def time_scale(self, dimension: int) -> float:
        return 4.0

    def tunable_settings(self, dimension: int, restricted: bool) -> dict[str, float]:
        return {"refresh_rate": 0.7}


def _refreshed(key: Array, x: Array, v: Array) -> tuple[Array, Array]:
    return x, standard_normal(key, v)


def _term_clocks(factors: Factors, factor: Factor, hubs: np.ndarray) -> LocalClocks:
    indices = factor.indices
    firsts = first_places(indices, indices)
    repeats = bool(np.any(firsts != np.arange(indices.shape[1])))

    def rate(x: Array, v: Array, row: Any) -> Array:
        return jnp.sum(v * term_gradient(factor, x, row[0]))

    def jump(key: Array, x: Array, v: Array, row: Any) -> tuple[Array, Array]:
        gradient = term_gradient(factor, x, row[0])
        merged = summed(row[1], gradient, len(v)) if repeats else gradient
        return x, reflected(v, merged)

    data = factors.context(factor, np.arange(len(indices))), firsts if repeats else None
    return LocalClocks(rate, jump, indices, data=data, loose=hubs[indices])
