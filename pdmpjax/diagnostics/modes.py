"""Whether chains have passed between modes often enough to weigh them."""

from collections.abc import Mapping
from typing import Any

from pdmpjax.arrays import namespace_of
from pdmpjax.preconditioners.mixture import Mixture

# Two equal modes need so many entries each, which gives their weights to within a
# tenth, and so many for each chain, or the chains' starts would still count.
_ENTRIES, _ENTRIES_PER_CHAIN = 25, 2
_LIGHTEST = 0.005
_FEWEST_ROUND_TRIPS = 20

UNWEIGHED = (
    "The posterior has several modes, and the chains seldom pass between them. So the "
    "share of the draws in each is not its weight."
)
UNWEIGHED_IN_TRACE = (
    f"{UNWEIGHED} Under jit or vmap, only tempering=True makes chains jump between "
    "modes. Pass that, or fit this one in a plain call."
)


def are_unweighed(entries: Any, shares: Any, chains: int) -> Any:
    """For the entries into each mode, and the most that its weight seems to be."""
    needed = 4 * shares * (1 - shares) * max(_ENTRIES, _ENTRIES_PER_CHAIN * chains)
    matters = (shares > _LIGHTEST) & (shares < 1 - _LIGHTEST)
    return (matters & (entries < needed)).any()


def are_unweighed_by(draws: Any, mixture: Mixture, factor: float = 1.0) -> Any:
    """For a run with no jumps, `factor` times as long as these chains of draws."""
    xp = namespace_of(draws, mixture)
    inside = mixture.assigned(draws)[0][..., None] == xp.arange(mixture.room)
    entries = factor * xp.sum(inside[:, 1:] & ~inside[:, :-1], axis=(0, 1))
    shares = xp.maximum(inside.mean(axis=(0, 1)), mixture.weights)
    return are_unweighed(entries, shares, len(draws))


def _has_few_trips(counts: Mapping[str, Any]) -> Any:
    return "round_trips" in counts and counts["round_trips"].sum() < _FEWEST_ROUND_TRIPS


def _has_few_jumps(counts: Mapping[str, Any], settings: Mapping[str, Any]) -> Any:
    if "mode_visits" not in counts:
        return False
    xp, visits = namespace_of(counts), counts["mode_visits"].sum(axis=0)
    shares = xp.maximum(visits / xp.maximum(visits.sum(), 1), settings["modes"].weights)
    entries = counts["mode_entries"].sum(axis=0)
    if "round_trips" in counts:
        entries = entries + counts["round_trips"].sum() * shares * (1 - shares)
    return are_unweighed(entries, shares, len(counts["mode_visits"]))


def has_trouble(counts: Mapping[str, Any], settings: Mapping[str, Any]) -> Any:
    return _has_few_trips(counts) | _has_few_jumps(counts, settings)


def warnings(counts: Mapping[str, Any], settings: Mapping[str, Any]) -> list[str]:
    """Those of an engine that jumps. Each count has the chain as its first axis."""
    if _has_few_trips(counts):
        return [
            f"Tempering made only {counts['round_trips'].sum()} round trips between "
            "the reference and the posterior, so modes may be missing or have the "
            "wrong weights. Get more draws with extend, or use narrower priors."
        ]
    if not _has_few_jumps(counts, settings):
        return []
    remedy = "" if "round_trips" in counts else "Pass tempering=True. "
    return [f"{UNWEIGHED} Few jumps succeeded. {remedy}More draws help too."]
