"""Holds the density that was sampled against that of the library it was written in."""

import numpy as np

from pdmpjax.targets import Model
from pdmpjax.targets.evaluator import Evaluate

# How far from the draws' mean the points lie, in multiples of a draw's own distance. A
# wall that was added by mistake shows only outside the draws.
_REACHES = (1, 1, 3, -3, 10, -10)
# The numbers that the library may compute. It takes about a microsecond for a few.
_BUDGET = 2e7
# Lower than this below the draws, a density may as well be zero.
_NEGLIGIBLE_NATS = 30
_TOLERANCE = {np.dtype(np.float32): 0.05, np.dtype(np.float64): 1e-3}


def disagreements(model: Model, evaluate: Evaluate, draws: np.ndarray) -> list[str]:
    """A warning if the two differ at a few draws, or at points well outside them."""
    reaches = np.array(_REACHES[: int(_BUDGET / model.cost)])
    if len(reaches) < 2 or not draws.size or not model.target.awaits_comparison():
        return []
    rows, dtype = draws.reshape(-1, draws.shape[-1]), np.dtype(model.start.dtype)
    centre = rows.mean(axis=0, dtype=float)
    chosen = np.random.default_rng(0).choice(rows, len(reaches))
    points = (centre + reaches[:, None] * (chosen - centre)).astype(dtype)
    ours, positions = evaluate(points)[0], list(map(model.layout.unflatten, points))
    for stabilised in (False, True):
        theirs = model.target.library_potentials(positions, stabilised)
        if not (wrong := _differ(ours, theirs, dtype)).any():
            model.target.note_agreement()
            return []
    i = wrong.argmax()
    return [
        f"At one point the model's log density is {-ours[i]:.8g} in JAX, but "
        f"{-theirs[i]:.8g} in its own library, so the draws may be wrong. If an "
        "operation of yours has a JAX form, check that. Otherwise please report it."
    ]


@np.errstate(invalid="ignore")
def _differ(ours: np.ndarray, theirs: np.ndarray, dtype: np.dtype) -> np.ndarray:
    """Where the library gives NaN it has no opinion. Our NaN acts as a wall."""
    ours = np.where(np.isnan(ours), np.inf, ours)
    rounding = 256 * np.finfo(dtype).eps * np.abs(ours[0])
    matters = np.minimum(ours, theirs) < ours[0] + _NEGLIGIBLE_NATS
    return matters & (np.abs(ours - theirs) > _TOLERANCE[dtype] + rounding)
