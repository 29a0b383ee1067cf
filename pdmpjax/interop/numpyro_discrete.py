"""Which discrete sites NumPyro sums out, and which are sampled. It imports NumPyro."""

from numbers import Number
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from numpyro import handlers
from numpyro.distributions import constraints
from numpyro.infer.util import potential_energy
from numpyro.primitives import Messenger

from pdmpjax.interop.numpyro_sites import (
    ModelFunction,
    Site,
    Sites,
    dependents,
    is_latent,
)
from pdmpjax.targets.integers import Support


def potential_of(
    model: ModelFunction,
    arguments: tuple[Any, Any],
    sites: Sites,
    reals: Any,
    integers: Any,
) -> Any:
    """NumPyro's own potential given the integers, or infinity outside their support."""
    model = inside = _InsideSupport(handlers.condition(model, data=integers), integers)
    if sites.discrete:
        from numpyro.contrib.funsor import config_enumerate, enum

        model = enum(config_enumerate(model), -sites.plate_depth - 1)
    potential = potential_energy(model, *arguments, reals, enum=bool(sites.discrete))
    for holds in inside.checks:
        potential = jnp.where(jnp.all(holds), potential, jnp.inf)
    return potential


class _InsideSupport(Messenger):
    """Unless it validates its arguments, a distribution gives any value a density."""

    def __init__(self, model: ModelFunction, names: Any) -> None:
        super().__init__(model)
        self._names, self.checks = names, list[Any]()

    def postprocess_message(self, msg: Site) -> None:
        if msg["type"] == "sample" and msg["name"] in self._names:
            self.checks.append(msg["fn"].support(msg["value"]))


class ObservedInJax(Messenger):
    """NumPyro cannot hold NumPy data against a support that moves, as a binomial's."""

    def process_message(self, msg: Site) -> None:
        if msg["type"] == "sample" and isinstance(msg["value"], np.ndarray | Number):
            msg["value"] = jnp.asarray(msg["value"])


def with_sums_settled(
    model: ModelFunction, arguments: tuple[Any, Any], sites: Sites
) -> Sites:
    """The sites, all of whose discrete ones are sampled if NumPyro cannot sum them."""
    if not sites.discrete or _can_sum(model, arguments, sites):
        return sites
    return sites._replace(discrete={}, integers={**sites.integers, **sites.discrete})


def _can_sum(model: ModelFunction, arguments: tuple[Any, Any], sites: Sites) -> bool:
    """NumPyro trusts a model to keep its rules, and sums wrongly if it does not."""
    if sites.outside_plates:
        return False
    moving = dependents(model, *arguments, sites.discrete, _support)
    if not moving <= sites.discrete.keys():
        return False
    readers: set[str] = set()
    for plates in {frozenset(sites.plates[name]) for name in sites.discrete}:
        own = {n: x for n, x in sites.discrete.items() if sites.plates[n] == plates}
        found = dependents(model, *arguments, own, _density)
        # The entries along a plate are summed one by one, so nothing may read several.
        if not all(plates <= sites.plates[reader] for reader in found):
            return False
        readers |= found
    try:
        import funsor  # noqa: F401
    except ImportError:
        raise ImportError(
            "NumPyro needs funsor to sum out the discrete sites "
            f"{sorted(sites.discrete)}: pip install funsor"
        ) from None
    try:
        return _keeps_enumerated_axes(model, arguments, sites, readers)
    except Exception:  # noqa: BLE001 - It may not broadcast over their values, say.
        return False


def _keeps_enumerated_axes(
    model: ModelFunction, arguments: tuple[Any, Any], sites: Sites, readers: set[str]
) -> bool:
    """A sum in the user's code can swallow the axis along which a site's values lie."""
    watched = _DensityRanks(model)
    reals = {name: np.zeros(shape) for name, (shape, _) in sites.continuous.items()}
    jax.eval_shape(
        lambda *both: potential_of(watched, arguments, sites, *both),
        reals,
        sites.integers,
    )
    return all(
        rank > sites.plate_depth for n, rank in watched.ranks.items() if n in readers
    )


class _DensityRanks(Messenger):
    def __init__(self, model: ModelFunction) -> None:
        super().__init__(model)
        self.ranks: dict[str, int] = {}

    def postprocess_message(self, msg: Site) -> None:
        if msg["type"] == "sample":
            fn = msg["fn"]
            own = jnp.ndim(msg["value"]) - fn.event_dim
            self.ranks[msg["name"]] = max(len(fn.batch_shape), own)


def _density(site: Site) -> Any:
    return site["fn"].log_prob(site["value"]) if site["type"] == "sample" else None


def _support(site: Site) -> Any:
    return site["fn"].support if is_latent(site) else None


def supports_of(
    model: ModelFunction,
    arguments: tuple[Any, Any],
    sites: Sites,
    trace: dict[str, Site],
) -> dict[str, Support]:
    """Those of the sampled integers. One that moves with a latent site is left open."""
    moving = dependents(model, *arguments, sites.latent_shapes(), _support)
    return {
        name: Support() if name in moving else _limits(trace[name]["fn"].support)
        for name in sites.integers
    }


def _limits(support: Any) -> Support:
    while isinstance(support, constraints.independent):
        support = support.base_constraint
    if support is constraints.boolean:
        return Support(0, 1)
    low = np.min(getattr(support, "lower_bound", -np.inf))
    return Support(float(low), float(np.max(getattr(support, "upper_bound", np.inf))))
