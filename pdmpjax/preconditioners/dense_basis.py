"""Axes along which the parameters are uncorrelated for all values of the hubs.

Data often fix the contrasts within a group of effects, and leave their mean to the
prior. Only that mean then follows the group's scale, and no single effect does.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from pdmpjax.preconditioners.curvature import GradientAt, dense_hessian
from pdmpjax.preconditioners.frame import Frame, times

# The Hessians are taken where each hub is lowest and highest, and at so many more.
_ORDINARY_DRAWS = 4
_ITERATIONS, _HALVINGS = 60, 6
# A step that gains less than this, in nats for one Hessian, is the last.
_CONVERGED = 0.01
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
        return "They act along axes that are uncorrelated whatever their values"


def dense_basis(
    gradient_at: GradientAt, x: Any, gradients: Any, hubs: list[int]
) -> DenseBasis | None:
    """The basis for these hubs, or None if the others' Hessians are unusable."""
    others = np.setdiff1d(np.arange(x.shape[1]), hubs)
    scales = 1 / np.abs(gradients - gradients.mean(axis=0)).mean(axis=0)
    ordinary = np.linspace(0, len(x) - 1, _ORDINARY_DRAWS).astype(int)
    chosen = np.unique([*x[:, hubs].argmin(0), *x[:, hubs].argmax(0), *ordinary])
    hessians = np.array(
        [dense_hessian(gradient_at, x[i], scales, others) for i in chosen]
    )
    values, vectors = np.linalg.eigh(hessians)
    if len(others) < 2 or not np.all(np.abs(values) > 0):
        return None
    # Away from the mode a Hessian may bend the wrong way.
    axes = joint_axes((vectors * np.abs(values)[:, None]) @ vectors.mT)
    matrix = np.eye(x.shape[1])
    matrix[np.ix_(others, others)] = scales[others, None] * axes.T
    return DenseBasis(x.mean(axis=0), matrix)


def joint_axes(matrices: Any) -> Any:
    """Rows B for which every `B @ matrix @ B.T` is as nearly diagonal as can be.

    The measure is Pham's, and the quasi-Newton steps are those of Ablin, Cardoso and
    Gramfort (arXiv:1811.11433). The matrices must be positive definite.
    """
    values, vectors = np.linalg.eigh(matrices.mean(axis=0))
    axes, identity = (vectors / np.sqrt(values)) @ vectors.T, np.eye(len(values))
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
        if not gain > _CONVERGED:
            break
    return axes
