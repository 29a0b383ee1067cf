"""A diagonal preconditioner, corrected along a few directions.

Its cost and its fit are linear in the dimension.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from pdmpjax.arrays import cond, namespace_of
from pdmpjax.preconditioners import fisher
from pdmpjax.preconditioners.frame import Frame, times

# The directions come in blocks, so that a block that is not used costs nothing.
_BLOCKS = (4, 28)
# A direction whose scale is off by less than this factor is not worth its cost.
_WORTH_CORRECTING = 1.4
# The large block may double the cost of a step, so one of its own must be this far off.
_WORTH_A_BLOCK = 2
# How often the diagonal and the directions are fitted in turn.
_SWEEPS = 3
# The share of the draws that the fit does not see, and that judge each direction.
_HELD_OUT = 0.25
# Keeps a direction in which nothing has moved at a factor of one.
_TINY = 1e-8


class Block(NamedTuple):
    """Orthonormal `directions` on the rows, each stretched by one of the `factors`."""

    directions: Any
    factors: Any

    def apply(self, y: Any, exponent: int = 1) -> Any:
        along = times(self.directions, y)
        return y + (along * (self.factors**exponent - 1)) @ self.directions


class LowRank(NamedTuple):
    """`x = centre + scale * (S y)`, where S stretches a few directions and no others.

    The methods are those of `Affine`. An unused direction has a factor of one.
    """

    centre: Any
    scale: Any
    blocks: tuple[Block, ...]

    @staticmethod
    def around(diagonal: Frame) -> LowRank:
        """The same map as a diagonal frame, with room for directions."""
        size = len(diagonal.scale)
        return _padded(diagonal, Block(np.zeros((0, size)), np.zeros(0)))

    @property
    def is_affine(self) -> bool:
        return True

    @property
    def is_diagonal(self) -> bool:
        return False

    @property
    def is_dense(self) -> bool:
        return False

    @property
    def _diagonal(self) -> Frame:
        return Frame(self.centre, self.scale)

    def _stretched(self, y: Any, exponent: int = 1) -> Any:
        for block in self.blocks:
            y = block.apply(y, exponent)
        return y

    def stretch(self, direction: Any) -> Any:
        return self._stretched(direction) * self.scale

    def shrink(self, direction: Any) -> Any:
        return self._stretched(direction / self.scale, -1)

    def pull(self, gradient: Any) -> Any:
        return self._stretched(gradient * self.scale)

    def pull_at(self, x: Any, gradients: Any) -> Any:
        return self.pull(gradients)

    def forward(self, y: Any) -> Any:
        return self.centre + self.stretch(y)

    def forward_rows(self, y: Any) -> Any:
        # BLAS rounds a row differently according to how many others come with it.
        for directions, factors in self.blocks:
            along = np.einsum("nj,kj->nk", y, directions) * (factors - 1)
            y = y + np.einsum("nk,kj->nj", along, directions)
        return self._diagonal.forward(y)

    def inverse(self, x: Any) -> Any:
        return self.shrink(x - self.centre)

    def log_det(self, y: Any) -> Any:
        xp = self.scale.__array_namespace__()
        logs = (xp.sum(xp.log(block.factors)) for block in self.blocks)
        return sum(logs, self._diagonal.log_det(y))

    def linearize(self, y: Any) -> tuple[Any, Any, Callable[[Any], Any]]:
        def stretched(y: Any) -> Any:
            for block in self.blocks:
                y = _if_used(block, y)
            return y

        x = self._diagonal.forward(stretched(y))
        return x, 0.0, lambda gradient: stretched(gradient * self.scale)

    def magnitude(self, extent: Any) -> Any:
        for directions, factors in self.blocks:
            extent = Block(jnp.abs(directions), 1 + jnp.abs(factors - 1)).apply(extent)
        return self._diagonal.magnitude(extent)

    def grain(self) -> Any:
        return self._diagonal.grain()

    def stiffening(self, x: Any) -> Any:
        return 0.0

    def marginal_scales(self) -> Any:
        extra = ((b.factors**2 - 1) @ b.directions**2 for b in self.blocks)
        return self.scale * sum(extra, 1.0) ** 0.5

    def thinnest_ridge(self) -> Any:
        xp = namespace_of(self)
        factors = xp.concatenate([xp.ones(1), *(b.factors for b in self.blocks)])
        return factors.min() / factors.max()

    def describe(self, labels: Sequence[str]) -> str:
        rank = sum(int(np.sum(block.factors != 1)) for block in self.blocks)
        if not rank:
            return "diagonal, since no other direction needed a scale of its own"
        return f"low-rank: a diagonal, and scales of their own for {rank} directions"

    def fit(self, x: Any, gradients: Any) -> LowRank:
        """The fit, on the host."""
        centre = x.mean(axis=0)
        draws = (x - centre) / self.scale
        slopes = (gradients - gradients.mean(axis=0)) * self.scale
        unit = Frame(0.0, np.ones_like(centre))
        moments = draws.var(axis=0), slopes.var(axis=0)
        plain = unit.fit_moments(len(x), 0 * centre, *moments)
        block, scale = _alternated(draws, slopes, plain.scale)
        return _padded(Frame(centre, self.scale * scale), block)

    def refit(self, x: Any, gradients: Any) -> LowRank:
        centre = x.mean(axis=0)
        y = (x - centre) / self.scale
        g = (gradients - gradients.mean(axis=0)) * self.scale
        scale = self.scale * _correction(self._stretched, y, g)
        y, g = (x - centre) / scale, g / self.scale * scale

        def measured(block: Block) -> Block:
            factors = _factors(y, g, block.directions)
            is_used = block.factors != 1
            return block._replace(factors=namespace_of(x).where(is_used, factors, 1))

        return LowRank(centre, scale, tuple(map(measured, self.blocks)))

    def centred_at(self, y: Any) -> LowRank:
        return self._replace(centre=self.forward(y))

    def reset(self, centre: Any, scales: Any) -> LowRank:
        return LowRank.around(Frame(centre, scales))


def _if_used(block: Block, y: Any) -> Any:
    return cond(
        namespace_of(block, y), block.factors[0] != 1, lambda: block.apply(y), y
    )


def _padded(diagonal: Frame, found: Block) -> LowRank:
    size, blocks, start = len(diagonal.scale), [], 0
    for rows in (min(rows, size) for rows in _BLOCKS):
        directions, factors = (part[start : start + rows] for part in found)
        missing, start = rows - len(factors), start + rows
        directions = np.pad(directions, ((0, missing), (0, 0)))
        blocks.append(Block(directions, np.append(factors, np.ones(missing))))
    return LowRank(diagonal.centre, diagonal.scale, tuple(blocks))


def _alternated(draws: Any, slopes: Any, scale: Any) -> tuple[Block, Any]:
    """Directions and a diagonal that lower the Fisher divergence together."""
    for sweep in range(_SWEEPS):
        y, g = draws / scale, slopes * scale
        block = _directions(y, g)
        if sweep == _SWEEPS - 1 or not len(block.factors):
            break
        scale = scale * _correction(block.apply, y, g)
    return block, scale


def _correction(stretched: Callable[[Any, int], Any], y: Any, g: Any) -> Any:
    """The factors that take the diagonal towards the best one for these directions."""
    xp = namespace_of(y)
    # At the best diagonal these two agree in every coordinate.
    wide = xp.mean(y * stretched(y, -2), axis=0)
    steep = xp.mean(g * stretched(g, 2), axis=0)
    return xp.clip(xp.maximum(wide, 1e-2) / xp.maximum(steep, 1e-2), 1 / 16, 16) ** 0.25


def _factors(y: Any, g: Any, axes: Any) -> Any:
    """The scale along each axis, from draws and their gradients."""
    spreads, slopes = ((a @ axes.T).var(axis=0) for a in (y, g))
    return ((spreads + _TINY) / (slopes + _TINY)) ** 0.25


def _directions(y: Any, g: Any) -> Block:
    """The directions in which centred draws and gradients differ, worst first."""
    seen = len(y) - int(_HELD_OUT * len(y))
    # For a standard normal the two are equal. What is left lies where it is not one.
    basis = _principal_axes(
        (y - g)[:seen] - np.mean((y - g)[:seen], axis=0), sum(_BLOCKS) + 8
    )
    y, g = y @ basis.T, g @ basis.T
    prior = 2 * np.eye(len(basis))
    both = (np.cov(a[:seen].T, bias=True) + prior / seen for a in (y, g))
    axes = np.linalg.eigh(fisher.covariance(*both))[1].T
    # The fit favours directions that its own draws make look extreme. Others tell.
    return _most_extreme(axes @ basis, _factors(y[seen:], g[seen:], axes))


def _most_extreme(axes: Any, factors: Any) -> Block:
    sizes = np.abs(np.log(factors))
    order = np.argsort(-sizes)[: sum(_BLOCKS)]
    kept = order[sizes[order] > np.log(_WORTH_CORRECTING)]
    if not np.any(sizes[kept[_BLOCKS[0] :]] > np.log(_WORTH_A_BLOCK)):
        kept = kept[: _BLOCKS[0]]
    return Block(axes[kept], factors[kept])


def _principal_axes(rows: Any, most: int) -> Any:
    """Orthonormal axes that hold most of the rows' sum of squares."""
    # Subspace iteration, whose cost is linear in both sizes.
    axes = np.random.default_rng(0).normal(size=(rows.shape[1], min(most, *rows.shape)))
    for _ in range(3):
        axes = np.linalg.qr(rows.T @ (rows @ axes)).Q
    return axes.T
