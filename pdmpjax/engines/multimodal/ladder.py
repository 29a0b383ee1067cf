"""The ladder of non-reversible parallel tempering (Syed and others, arXiv:1905.02939).

The replica on a rung has the density `target ** beta * reference ** (1 - beta)`. Rung 0
is the target, and the last one is the reference. Even and odd pairs try to swap in
turn, so a replica keeps its direction until a swap is rejected.
"""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from pdmpjax.arrays import namespace_of
from pdmpjax.preconditioners import Frame
from pdmpjax.preconditioners.mixture import Mixture

ROOM = 64
# Round trips cost least where half the swaps are rejected.
_REJECTION = 0.5
_LEAST_BETA = 1e-30
# The share of a rung's first tries that its step size aims to have accepted.
_ACCEPTANCE, _FIRST_STEP, _LARGEST_STEP = 0.7, 0.5, 0.8
# A normal reference is as wide as parameters usually are, within so many of the best
# mode's widths. A factor of ten in that adds about the root of the dimension in rungs.
_USUAL_WIDTH, _WIDTHS = 10.0, (100, 1e4)


class Ladder(NamedTuple):
    """Rungs, of which `number` count. Arrays may be NumPy's or JAX's.

    Attributes:
        centre, widths: those of the normal reference, or what is known of a prior's.
        basis: axes along which the best mode has unit widths.
        ratios: the reference's precision along each.
    """

    betas: Any
    step_sizes: Any
    number: Any
    centre: Any
    widths: Any
    basis: Any
    ratios: Any

    @staticmethod
    def around(mixture: Mixture, is_prior: bool, span: Any) -> Ladder:
        """The ladder that would suit normal densities. `span` is the support's."""
        xp, best = namespace_of(mixture), mixture.frame(0)
        sds, centre = best.marginal_scales(), mixture.centres.mean(axis=0)
        spread = xp.abs(mixture.centres - centre).max(axis=0)
        usual = xp.clip(_USUAL_WIDTH, *(factor * sds for factor in _WIDTHS))
        # A prior's own widths are learnt from its replica, faster from below.
        widths = xp.minimum(spread + usual / (1 + 9 * is_prior), span)
        basis, ratios = _axes(best, widths)
        least = xp.clip(ratios.min(), _LEAST_BETA, 0.1)
        betas = xp.append(least ** xp.linspace(0, 1, ROOM - 1), 0)
        logs = xp.log(betas[:, None] + (1 - betas[:, None]) * ratios)
        barriers = xp.linalg.norm(xp.diff(logs, axis=0), axis=1) / (2 * math.pi) ** 0.5
        steps = xp.full(ROOM, _FIRST_STEP)
        fine = Ladder(betas, steps, ROOM, centre, widths, basis, ratios)
        return fine._evened(barriers, least)

    def scale(self, rung: Any) -> Any:
        """That of a rung's density, were the target and the reference normal."""
        beta = self.betas[rung]
        return self.basis * (beta + (1 - beta) * self.ratios) ** -0.5

    def learnt(
        self, counts: Mapping[str, Any], mixture: Mixture, is_prior: bool
    ) -> Ladder:
        """The ladder after a window, with rejections evened out."""
        xp, scans = namespace_of(self, counts), counts["scans"] + 1e-9
        accepted = counts["rung_acceptances"] + 1
        odds = (scans + 2 - accepted) / accepted
        change = xp.clip(xp.cbrt((1 / _ACCEPTANCE - 1) / odds), 0.1, 2)
        new = self._replace(
            step_sizes=xp.minimum(self.step_sizes * change, _LARGEST_STEP)
        )
        if is_prior:
            # The mean distance stays finite under a Cauchy prior's tails.
            shift, distance = counts["reference_offsets"] / scans
            widths = self.widths * xp.clip(1.25 * distance, 0.1, 100)
            new = new._replace(centre=self.centre + self.widths * shift, widths=widths)
        basis, ratios = _axes(mixture.frame(mixture.weights.argmax()), new.widths)
        rates = xp.clip(counts["swap_rejections"][:-1] / scans, 1e-3, 0.99)
        # If the last pair seldom swaps, new rungs must go far below the last but one.
        offset = self.betas[self.number - 2] * (1 - rates[self.number - 2]) ** 2
        new = new._replace(basis=basis, ratios=ratios)
        return new._evened(xp.arctanh(rates), xp.maximum(offset, _LEAST_BETA))

    def _evened(self, barriers: Any, offset: Any) -> Ladder:
        """Rungs at equal steps of the summed barrier, found in `log(beta + offset)`."""
        xp, rungs = namespace_of(self, barriers), np.arange(ROOM)
        barriers = xp.where(rungs[1:] < self.number, barriers, 0)
        total = barriers.sum()
        number = xp.clip(xp.ceil(total / _REJECTION) + 1, 2, ROOM).astype(np.int32)
        sums = xp.append(0, xp.cumsum(xp.where(barriers > 0, barriers, 1)))
        wanted = total * xp.minimum(rungs / (number - 1), 1)
        betas = xp.exp(xp.interp(wanted, sums, xp.log(self.betas + offset))) - offset
        betas = xp.where(rungs < number - 1, xp.maximum(betas, _LEAST_BETA), 0)
        return self._replace(
            betas=xp.where(rungs == 0, 1, betas),
            step_sizes=xp.interp(wanted, sums, self.step_sizes),
            number=number,
        )


def _axes(mode: Frame, widths: Any) -> tuple[Any, Any]:
    if mode.is_diagonal:
        return mode.scale, (mode.scale / widths) ** 2
    xp = namespace_of(mode, widths)
    _, values, turn = xp.linalg.svd(mode.scale / widths[:, None])
    return mode.scale @ turn.T, xp.maximum(values**2, _LEAST_BETA)


def swap_chances(ladder: Ladder, excess: Array) -> Array:
    """The chance that each rung swaps with the next, if it tries.

    `excess` is each replica's potential less that of the reference.
    """
    gaps = ladder.betas - jnp.roll(ladder.betas, -1)
    logs = gaps * (excess - jnp.roll(excess, -1))
    has_next = jnp.arange(ROOM) < ladder.number - 1
    return jnp.where(has_next & ~jnp.isnan(logs), jnp.exp(jnp.minimum(logs, 0)), 0)


def swapped_order(chances: Array, parity: Array, uniforms: Array) -> Array:
    """The rung from which each gets its next replica."""
    rungs = jnp.arange(ROOM, dtype=np.int32)
    swaps = (rungs % 2 == parity) & (uniforms < chances)
    return rungs + swaps - jnp.roll(swaps, 1)
