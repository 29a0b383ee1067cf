"""Undoes the bend that a bijection puts into a field with limits.

A random walk between two limits is normal in its own values, but reaches the sampler as
their logits. Its neighbours' gradients are still linear in each value, and so show it.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from pdmpjax.preconditioners.curvature import GradientAt
from pdmpjax.preconditioners.warp import Warp, warp_through

# Each coordinate is moved by so many of its standard deviations.
_OFFSETS = np.array([-2.5, -1.6, -0.8, 0.8, 1.6, 2.5])
# A curve's slope must change by this factor over those, and it must explain all but
# this share of the others' responses.
_LEAST_BEND, _MOST_UNEXPLAINED = 1.05, 1e-3


class Straightening(NamedTuple):
    """`x = centre + scale warp((w - centre) / scale)`, which is w near the centre."""

    centre: Any
    scale: Any
    warp: Warp

    @staticmethod
    def identity(size: int) -> Straightening:
        return Straightening(np.zeros(size), np.ones(size), Warp.identity(size))

    def inverse(self, x: Any) -> Any:
        return self.centre + self.scale * self.warp.inverse(
            (x - self.centre) / self.scale
        )

    def linearize(self, w: Any) -> tuple[Any, Any, Callable[[Any], Any]]:
        """As for a `Preconditioner`."""
        warped, log_det, pull = self.warp.linearize((w - self.centre) / self.scale)
        x = self.centre + self.scale * warped
        return x, log_det, lambda gradient: pull(gradient * self.scale) / self.scale

    def pulled_back(self, x: Any, gradients: Any) -> tuple[Any, Any]:
        """Draws and their gradients, in the coordinates w."""
        w = self.inverse(x)
        return w, self.linearize(w)[2](gradients)

    def gradient_at(self, original: GradientAt) -> GradientAt:
        """The potential's gradient as a function of w."""

        def straightened(w: Any) -> Any:
            x, _, pull_back = self.linearize(w)
            return pull_back(original(x))

        return straightened


@np.errstate(all="ignore")
def fitted_straightening(
    gradient_at: GradientAt, x: Any, gradients: Any, hubs: list[int]
) -> Straightening:
    """The one for these draws. It leaves out the hubs, and their responses."""
    centre, scale, size = x.mean(axis=0), x.std(axis=0), x.shape[1]
    moved = np.array([gradient_at(centre + np.diag(at * scale)) for at in _OFFSETS])
    responses = (moved - gradient_at(centre[None])) / gradients.std(axis=0)
    responses[:, np.arange(size), np.arange(size)] = responses[..., hubs] = 0
    # The responses to one coordinate all lie along one direction, if this is to work.
    inner = len(_OFFSETS) // 2
    direction = (responses[inner] - responses[inner - 1]) / (2 * _OFFSETS[inner])
    length = np.sum(direction**2, axis=1)
    values = np.sum(responses * direction, axis=2) / length
    explained = np.sum(values**2, axis=0) * length / np.sum(responses**2, axis=(0, 2))
    slopes = np.diff(values, axis=0) / np.diff(_OFFSETS)[:, None]
    is_bent = (slopes.max(0) > _LEAST_BEND * slopes.min(0)) & (slopes.min(0) > 0)
    is_bent &= explained > 1 - _MOST_UNEXPLAINED
    is_bent[hubs] = False
    offsets = np.where(is_bent, _OFFSETS[:, None], np.nan)
    return Straightening(centre, scale, warp_through(values, offsets))
