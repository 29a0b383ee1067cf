"""Discrete unknowns. A position holds them as whole numbers among its real ones."""

from collections.abc import Collection
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from pdmpjax.arguments import Layout

# Where integers cannot be sampled, and the remedy.
IN_TRACE = "under jit or vmap", "Call sample in a Python loop, or sum them out"
WITHOUT_WARM_UP = "without warm-up", "Use pdmp.sample, or sum them out"


class Support(NamedTuple):
    """Limits that hold for each entry of a variable, whatever the other parameters are.

    They may be too wide, since the density itself is zero outside the true support.
    """

    low: float = -np.inf
    high: float = np.inf

    @property
    def count(self) -> float:  # type: ignore[override]
        return self.high - self.low + 1


def as_integers(values: Any) -> jax.Array:
    return jnp.round(values).astype(int)


def columns_of(layout: Layout, names: Collection[str]) -> tuple[np.ndarray, np.ndarray]:
    """Where a flat position has its real entries, and where those of these names."""
    is_named = np.zeros(layout.size, bool)
    for name, places in layout.unflatten(np.arange(layout.size)).items():
        is_named[places] = name in names
    return np.flatnonzero(~is_named), np.flatnonzero(is_named)


def layout_of(layout: Layout, names: Collection[str], inside: bool = True) -> Layout:
    """That of these variables alone, or of all the others."""
    shapes = dict(zip(layout.names(), layout.shapes, strict=True))
    kept = [name for name in shapes if (name in names) == inside]
    tree = jax.tree.structure(dict.fromkeys(kept, 0))
    return Layout(tree, tuple(shapes[name] for name in kept))


def with_ties_broken(draws: Any, layout: Layout, names: Collection[str]) -> Any:
    """Flat draws with noise on their integers, too small to change the order.

    An integer that rightly keeps one value then shows as well mixed, and not as stuck.
    """
    if not names:
        return draws
    draws, columns = draws.copy(), columns_of(layout, names)[1]
    shape = *draws.shape[:-1], len(columns)
    draws[..., columns] += np.random.default_rng(0).uniform(-0.25, 0.25, shape)
    return draws


def refuse_integers(integers: Collection[str], where: str, remedy: str) -> None:
    if integers:
        raise ValueError(
            f"The unknowns {sorted(integers)} are discrete, and cannot be sampled "
            f"{where}. {remedy}."
        )
