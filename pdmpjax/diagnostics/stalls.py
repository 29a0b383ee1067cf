"""What an engine's counts warn of. Each count has the chain as its first axis."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from pdmpjax.arguments import Layout
from pdmpjax.preconditioners import Preconditioner

# Fewer stalls than these, or than this share of the transitions, are accidents.
_FEW_STALLS, _STALLED_SHARE = 2, 2e-4
# So many draws per chain show where the bulk of the posterior is.
_ENOUGH_DRAWS = 100


def _total(counts: Mapping[str, Any], name: str) -> Any:
    return counts[name].sum(axis=0) if name in counts else 0


def _has_stalled(counts: Mapping[str, Any]) -> Any:
    stalls = _total(counts, "stalls")
    is_common = stalls > _STALLED_SHARE * _total(counts, "transitions")
    return (stalls > _FEW_STALLS) & is_common


def has_trouble(counts: Mapping[str, Any]) -> Any:
    """Whether there is anything to warn of, a rate above its bound included."""
    faults = _total(counts, "overflows") + _total(counts, "violations")
    return _has_stalled(counts) | (faults > 0)


def warnings(
    counts: Mapping[str, Any],
    frame: Preconditioner,
    layout: Layout,
    is_unconstrained: bool,
    draws: Any = None,
) -> list[str]:
    """Those of stalls and overflows. Any `draws` help to say where the trouble is."""
    found = []
    if _has_stalled(counts):
        stalls, transitions = _total(counts, "stalls"), _total(counts, "transitions")
        offsets = _total(counts, "stall_offsets") / stalls
        place = _whereabouts(frame, layout, offsets, draws)
        place += " on the unconstrained scale" * is_unconstrained
        stalls = min(stalls, transitions)  # One transition can stall in two ways.
        found.append(
            f"The chains stalled in {stalls:.0f} of {transitions:.0f} transitions, "
            f"around {place}. Trajectories were rejected there again and again, even "
            "at a 16th of the step. As with divergences in NUTS, the draws may miss "
            "part of that region, such as the neck of a funnel or a pole where the "
            "density is unbounded. Reparameterise it (a non-centred hierarchy, the "
            "logarithm of a positive parameter), or use float64."
        )
    if overflows := _total(counts, "overflows"):
        found.append(
            f"The log density was +inf at {overflows:.0f} proposals, which were "
            "rejected as if it were -inf. The draws are wrong if that overflow hides "
            "real mass. Work on the log scale (logsumexp, softplus) or use float64."
        )
    return found


def _whereabouts(
    frame: Preconditioner, layout: Layout, offsets: Any, draws: Any
) -> str:
    """A place, by the coordinates in which it lies furthest from the centre."""
    place = frame.centre + offsets
    distances = np.abs(offsets) / frame.marginal_scales()
    if draws is not None and draws.shape[1] >= _ENOUGH_DRAWS:
        # A preconditioner that was fitted in a neck is far narrower than the draws.
        some = draws[:, :: draws.shape[1] // _ENOUGH_DRAWS]
        spread = np.maximum(some.std(axis=(0, 1)), frame.marginal_scales())
        distances = np.abs(place - some.mean(axis=(0, 1))) / spread
    order = np.argsort(-distances)[:3]
    named = order[distances[order] >= distances[order[0]] / 2]
    labels = layout.labels()
    return " and ".join(f"{labels[i]} = {place[i]:.3g}" for i in named)
