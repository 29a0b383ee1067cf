"""Axes along which the parameters are uncorrelated for all values of the hubs.

Data often fix the contrasts within a group of effects, and leave their mean to the
prior. Only that mean then follows the group's scale, and no single effect does.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from pdmpjax.preconditioners import fisher
from pdmpjax.preconditioners.curvature import GradientAt, dense_hessian
from pdmpjax.preconditioners.frame import Frame, times

_ORDINARY_DRAWS, _ITERATIONS, _HALVINGS = 4, 60, 6
# A step that gains less than this, in nats for one Hessian, is the last. Among
# more than so many axes, it has to gain more in proportion.
_CONVERGED, _MANY_AXES = 0.01, 16
# Two axes whose scales change alike are as good in any mixture, so they turn slowly.
_DAMPING = 0.03


class DenseBasis(NamedTuple):
    """`x = origin + matrix @ w`. Hubs keep their own axes. It is a `Basis`."""

    origin: Any
    matrix: Any

    @staticmethod
    def identity(size: int) -> DenseBasis:
        return DenseBasis(np.zeros(size), np.eye(size))

    @property
    def is_used(self) -> bool:
        return bool(np.any(self.origin))

    def unused(self) -> DenseBasis:
        return DenseBasis.identity(len(self.origin))

    def forward(self, w: Any) -> Any:
        return self.origin + times(self.matrix, w)

    def inverse(self, x: Any) -> Any:
        invert = self.matrix.__array_namespace__().linalg.inv
        return times(invert(self.matrix), x - self.origin)

    def pull(self, gradient: Any) -> Any:
        return gradient @ self.matrix

    def log_det(self) -> Any:
        return Frame(*self).log_det(None)

    def describe(self) -> str:
        return "The others lie along axes that stay uncorrelated as the scales change"


def among_draws(x: Any, hubs: list[int]) -> Any:
    """Points for a basis: each hub's lowest and highest draw, and a few others."""
    ordinary = np.linspace(0, len(x) - 1, _ORDINARY_DRAWS).astype(int)
    return x[np.unique([*x[:, hubs].argmin(0), *x[:, hubs].argmax(0), *ordinary])]


def around_mean(x: Any, gradients: Any, hubs: list[int]) -> Any:
    """Points for a basis, where the draws are too much alike: one hub moves at a time.

    Draws serve better where they can, since these points may fit the data badly.
    """
    points = np.tile(x.mean(axis=0), (1 + 2 * len(hubs), 1))
    # A hub of all the others changes their scales by about a factor of e in this far.
    reach = _narrow_scales(gradients) * (x.shape[1] - len(hubs)) ** 0.5
    ends = (
        np.minimum(x.min(0), points[0] - reach),
        np.maximum(x.max(0), points[0] + reach),
    )
    points[np.arange(1, len(points)), 2 * hubs] = np.ravel(np.array(ends)[:, hubs])
    return points


def _narrow_scales(gradients: Any) -> Any:
    return 1 / np.abs(gradients - gradients.mean(axis=0)).mean(axis=0)


def dense_basis(
    gradient_at: GradientAt, x: Any, gradients: Any, hubs: list[int], points: Any
) -> DenseBasis | None:
    """The basis for these hubs, from the others' Hessians at the points.

    None if those are unusable.
    """
    others, scales = (
        np.setdiff1d(np.arange(x.shape[1]), hubs),
        _narrow_scales(gradients),
    )
    hessians = np.array([dense_hessian(gradient_at, p, scales, others) for p in points])
    values, vectors = np.linalg.eigh(hessians)
    if len(others) < 2 or not np.all(np.abs(values) > 0):
        return None
    # Away from the mode a Hessian may bend the wrong way.
    hessians = (vectors * np.abs(values)[:, None]) @ vectors.mT
    axes = joint_axes(hessians)
    axes /= np.sqrt(np.sum(axes @ hessians[0] * axes, axis=1, keepdims=True))
    matrix = np.eye(x.shape[1])
    matrix[np.ix_(others, others)] = scales[others, None] * axes.T
    return DenseBasis(x.mean(axis=0), matrix)


def joint_axes(matrices: Any) -> Any:
    """Rows B for which every `B @ matrix @ B.T` is as nearly diagonal as can be.

    The measure is Pham's, and the quasi-Newton steps are those of Ablin, Cardoso and
    Gramfort (arXiv:1811.11433). The matrices must be positive definite.
    """
    identity = np.eye(matrices.shape[-1])
    # Where such rows exist, they diagonalise any mixture of these logarithms too.
    whitener = fisher.power(matrices[0], -0.5)
    values, vectors = np.linalg.eigh(whitener @ matrices[1:] @ whitener)
    weights = np.sqrt(np.arange(2, len(matrices) + 1))[:, None] ** 3
    logs = (vectors * (weights * np.log(np.abs(values)))[:, None]) @ vectors.mT
    axes = np.linalg.eigh(logs.sum(axis=0))[1].T @ whitener
    turned = axes @ matrices @ axes.T
    for _ in range(_ITERATIONS):
        diagonals = np.einsum("nii->ni", turned)
        slope = np.mean(turned / diagonals[:, :, None], axis=0) - identity
        bend = (1 / diagonals).T @ diagonals / len(diagonals) * (1 + _DAMPING)
        step = (slope.T - bend.T * slope) / (bend * bend.T - 1)
        for halving in range(_HALVINGS):
            change = identity + step / 2**halving
            trial = change @ turned @ change.T
            shrinkage = np.log(diagonals / np.einsum("nii->ni", trial)).sum(axis=1)
            if (gain := shrinkage.mean() / 2 + np.linalg.slogdet(change)[1]) > 0:
                axes, turned = change @ axes, trial
                break
        if not gain * 2**halving > _CONVERGED * max(1, len(axes) / _MANY_AXES):
            break
    return axes
