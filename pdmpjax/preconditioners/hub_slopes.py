"""How a hub moves each other coordinate's location and scale, from second derivatives.

A hub that governs thousands of coordinates changes each of them very little. A
regression on draws would find mostly noise, and the noise adds up in the hub's own
gradient. Nudging the hub at a few draws shows those small changes directly.
"""

from typing import Any, NamedTuple

import numpy as np

from pdmpjax.preconditioners.curvature import GradientAt

_NUDGED_DRAWS = 32
# A nudge is this share of the hub's scale given all the others.
_STEP = 0.1


class Slopes(NamedTuple):
    """Each coordinate's change per standard deviation of a hub."""

    log_scale: Any
    location: Any

    @property
    def variance(self) -> float:
        """What the changes of scale add to that of the hub's standardised gradient."""
        return 2 * np.sum(self.log_scale**2)


def measured_slopes(
    gradient_at: GradientAt, x: Any, gradients: Any, hub: int
) -> Slopes:
    """The slopes that leave the least noise in the hub's gradient."""
    centred, sd = x - x.mean(axis=0), x[:, hub].std()
    variances, information = x.var(axis=0), gradients.var(axis=0)
    rows = np.unique(np.linspace(0, len(x) - 1, _NUDGED_DRAWS).astype(int))
    nudge = np.zeros(x.shape[1])
    nudge[hub] = _STEP / np.sqrt(information[hub])
    change = gradient_at(x[rows] + nudge) - gradient_at(x[rows] - nudge)
    change *= sd / (2 * nudge[hub])
    near = centred[rows] - centred[rows].mean(axis=0)
    stiffening = np.mean(change * near, axis=0) / near.var(axis=0)
    log_scale = -stiffening * variances / (1 + variances * information)
    location = -change.mean(axis=0) / information
    log_scale, location = np.nan_to_num([log_scale, location], posinf=0, neginf=0)
    log_scale[hub] = location[hub] = 0

    # Coupled coordinates would each make up for the same change, so the draws decide
    # how much of the slopes to keep.
    relief = np.column_stack(
        [(gradients * centred) @ log_scale, gradients @ location, centred[:, hub]]
    )
    relief -= relief.mean(axis=0)
    shares = np.linalg.lstsq(np.nan_to_num(relief), -sd * gradients[:, hub])[0]
    scale_share, location_share = np.clip(shares[:2], 0, 2)
    return Slopes(scale_share * log_scale, location_share * location)
