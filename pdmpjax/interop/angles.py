"""Angles that a model samples on the whole line."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from pdmpjax.arguments import Layout
from pdmpjax.arrays import namespace_of, with_entries


def unwrapped_alike(draws: Any, layout: Layout, angles: Sequence[str]) -> Any:
    """Flat draws, with each of these variables within half a turn of its mean."""
    if not (angles and draws.size):
        return draws
    xp, columns = namespace_of(draws), layout.unflatten(np.arange(layout.size))
    draws = draws.copy()
    for name in angles:
        turns = xp.exp(1j * draws[..., columns[name]])
        usual = turns.mean((0, 1))
        near = xp.angle(usual) + xp.angle(turns * usual.conj())
        draws = with_entries(xp, draws, (..., columns[name]), near)
    return draws
