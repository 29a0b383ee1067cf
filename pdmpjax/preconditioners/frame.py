"""The diagonal and dense preconditioners: `x = centre + scale y`."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax

from pdmpjax.arrays import namespace_of
from pdmpjax.preconditioners import fisher


class Frame(NamedTuple):
    """`scale` is a vector (a diagonal) or a matrix. A part that is None is left out.

    The methods are those of `Affine`.
    """

    centre: Any = None
    scale: Any = None

    @property
    def is_affine(self) -> bool:
        return True

    @property
    def is_diagonal(self) -> bool:
        return self.scale is None or self.scale.ndim != 2

    @property
    def is_dense(self) -> bool:
        return not self.is_diagonal

    def stretch(self, direction: Any) -> Any:
        if self.scale is None:
            return direction
        return (
            direction * self.scale if self.is_diagonal else times(self.scale, direction)
        )

    def shrink(self, direction: Any) -> Any:
        if self.is_diagonal:
            return direction if self.scale is None else direction / self.scale
        columns = direction.reshape(-1, len(self.scale)).T
        solved = namespace_of(self, direction).linalg.solve(self.scale, columns)
        return solved.T.reshape(direction.shape)

    def pull(self, gradient: Any) -> Any:
        if self.scale is None:
            return gradient
        return gradient * self.scale if self.is_diagonal else gradient @ self.scale

    def pull_at(self, x: Any, gradients: Any) -> Any:
        return self.pull(gradients)

    def forward(self, y: Any) -> Any:
        x = self.stretch(y)
        return x if self.centre is None else self.centre + x

    def forward_rows(self, y: Any) -> Any:
        if self.is_diagonal:
            return self.forward(y)
        # BLAS rounds a row differently according to how many others come with it.
        return self.centre + np.einsum("nj,ij->ni", y, self.scale)

    def inverse(self, x: Any) -> Any:
        return self.shrink(x if self.centre is None else x - self.centre)

    def log_det(self, y: Any) -> Any:
        if self.scale is None:
            return 0.0
        xp = self.scale.__array_namespace__()
        if self.is_diagonal:
            return xp.sum(xp.log(xp.abs(self.scale)))
        return xp.linalg.slogdet(self.scale)[1]

    def linearize(self, y: Any) -> tuple[Any, Any, Callable[[Any], Any]]:
        return self.forward(y), 0.0, self.pull

    def magnitude(self, extent: Any) -> Any:
        return Frame(*(p if p is None else jnp.abs(p) for p in self)).forward(extent)

    def grain(self) -> Any:
        if self.centre is None:
            return 0.0
        scale = 1.0 if self.scale is None else jnp.abs(self.scale)
        widths = scale if self.is_diagonal else jnp.max(scale, axis=1)
        return jnp.max(jnp.abs(self.centre) / widths)

    def stiffening(self, x: Any) -> Any:
        return 0.0

    def marginal_scales(self) -> Any:
        if self.is_diagonal:
            return self.scale
        return self.scale.__array_namespace__().linalg.norm(self.scale, axis=1)

    def describe(self, labels: Sequence[str]) -> str:
        return "diagonal" if self.is_diagonal else "dense"

    def fit(self, x: Any, gradients: Any | None) -> Frame:
        pulled = None if gradients is None else self.pull(gradients)
        return self.fit_within(self.inverse(x), pulled)

    def refit(self, x: Any, gradients: Any | None) -> Frame:
        return self.fit(x, gradients)

    def centred_at(self, y: Any) -> Frame:
        return self._replace(centre=self.forward(y))

    def reset(self, centre: Any, scales: Any) -> Frame:
        xp = namespace_of(scales)
        return Frame(centre, scales if self.is_diagonal else xp.diag(scales))

    def fit_within(self, y: Any, gradients: Any | None) -> Frame:
        """`fit`, for draws and gradients in this frame's own coordinates.

        The new frame leans towards this one by the weight of a few draws.
        """
        (count, size), xp = y.shape, y.__array_namespace__()
        centre, spread = y.mean(axis=0), y - y.mean(axis=0)
        if self.is_diagonal:
            information = None if gradients is None else gradients.var(axis=0)
            variances = xp.mean(spread**2, axis=0)
            return self.fit_moments(count, centre, variances, information)

        covariance = spread.T @ spread / count
        if gradients is None:
            weight = size / (size + count / 4)
            separate = xp.diag(xp.diag(covariance) + 2 / count)
            covariance = (1 - weight) * covariance + weight * separate
        else:
            prior = xp.eye(size, dtype=y.dtype) * (size + 2) / count / 2
            information = xp.cov(gradients.T, bias=True).reshape(size, size) + prior
            covariance = fisher.covariance(covariance + prior, information)
            # The gradient has mean zero, so it tells how far the draws' mean is off.
            centre = centre - xp.clip(covariance @ gradients.mean(axis=0), -1, 1)
        scale = triangular(self.scale @ fisher.power(covariance, 0.5))
        return Frame(self.forward(centre), scale)

    def fit_moments(
        self, count: int, mean: Any, variances: Any, information: Any | None
    ) -> Frame:
        """`fit_within` for a diagonal, from the variances of draws and of gradients."""
        xp, variances = mean.__array_namespace__(), variances + 2 / count
        if information is not None:
            variances = xp.sqrt(variances / (information + 2 / count))
        return Frame(self.forward(mean), self.scale * xp.sqrt(variances))

    def thinnest_ridge(self) -> Any:
        if self.is_diagonal:
            return 1.0
        return (self.scale.diagonal() / self.marginal_scales()).min()


def times(matrix: Any, vectors: Any) -> Any:
    """The matrix times a vector, or times each of those on the last axis."""
    if namespace_of(matrix, vectors) is np:
        return vectors @ matrix.T
    # In a loop `matrix.T` would be copied at every pass, and so would `matrix @ vector`
    # under `vmap`.
    return lax.dot_general(vectors, matrix, (((vectors.ndim - 1,), (1,)), ((), ())))


def triangular(scale: Any) -> Any:
    """The Cholesky factor of `scale @ scale.T`, found without forming that product."""
    xp = scale.__array_namespace__()
    lower = xp.linalg.qr(scale.T).R.T
    return lower * xp.where(xp.diag(lower) < 0, -1, 1)
