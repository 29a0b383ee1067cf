"""Chains that sit in different modes, whose spread is no mode's width."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np

from pdmpjax.arrays import cond, fori_loop, namespace_of
from pdmpjax.diagnostics.modes import are_unweighed_by
from pdmpjax.preconditioners import Frame
from pdmpjax.preconditioners.mixture import Mixture
from pdmpjax.targets.evaluator import Evaluate
from pdmpjax.warmup.barriers import has_ridge
from pdmpjax.warmup.search import Modes

# Chains are apart if their means vary this many times as much as their own draws, and
# a ridge lies between them.
_LEAST_RATIO = 2


def pooling(draws: Any, evaluate: Evaluate) -> Callable[[Any], Any]:
    """What prepares these chains' draws, on the rows, for a fit of their covariance."""
    xp, are_apart = namespace_of(draws), _are_apart(draws, evaluate)

    def overlaid(rows: Any) -> Any:
        by_chain = rows.reshape(draws.shape)
        means = by_chain.mean(axis=1, keepdims=True)
        return (by_chain - means + means[0]).reshape(rows.shape)

    return lambda rows: cond(xp, are_apart, lambda: overlaid(rows), rows)


@np.errstate(all="ignore")
def _are_apart(draws: Any, evaluate: Evaluate) -> Any:
    xp, means = namespace_of(draws), draws.mean(axis=1)
    ratios = xp.nan_to_num(means.var(axis=0) / draws.var(axis=1).mean(axis=0))
    along, differ = means[:, ratios.argmax()], ratios.max() > _LEAST_RATIO
    low, high = means[along.argmin()], means[along.argmax()]
    # Chains that are only slow to mix have no barrier between them.
    return cond(xp, differ, lambda: has_ridge(evaluate, low, high), differ)


def are_unweighed(modes: Modes, draws: Any, evaluate: Evaluate) -> Any:
    """In a trace, whether a ridge parts modes that the draws seldom pass between."""

    def or_ridge(i: Any, found: Any) -> Any:
        ends = modes.frame(0).centre, modes.frame(i + 1).centre
        return found | has_ridge(evaluate, *ends)

    def by_draws() -> Any:
        centres, scales = modes.frames
        widths = scales if scales.ndim == 2 else jnp.linalg.norm(scales, axis=2)
        mixture = Mixture.of(Frame(centres, widths), modes.fits, modes.number, False)
        return are_unweighed_by(draws, mixture)

    are_apart = fori_loop(jnp, modes.number - 1, or_ridge, False)
    return cond(jnp, are_apart, by_draws, are_apart) if draws.size else are_apart
