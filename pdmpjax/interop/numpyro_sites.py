"""What one run of a NumPyro model shows of its sites. This module imports NumPyro."""

import contextlib
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from numpyro import distributions as dist
from numpyro import handlers
from numpyro.infer import init_to_feasible
from numpyro.infer.util import helpful_support_errors
from numpyro.primitives import Messenger

from pdmpjax.arguments import is_traced
from pdmpjax.program.graphs.conversions import traced_afresh

Site = dict[str, Any]
ModelFunction = Callable[..., Any]


class Sites(NamedTuple):
    """A model's sites, by the part that they play.

    Attributes:
        continuous: the unconstrained and the constrained shape of each latent site.
        discrete: the shape and type of each latent site that is to be summed out.
        angles: the latent sites that `CircularReparam` has unwrapped.
        imputed: the latent sites that `obs_mask` has made.
        dims: the plate that each axis of a site lies along, or None.
        plate_depth: how many batch axes the plates take up.
        outside_plates: the sample sites with a batch axis that is in no plate.
        asks_for_keys: whether the model calls `prng_key`, as a random `param` does.
        has_long_integers: whether its data hold integers that 32 bits cannot.
        integers: the shape and type of each discrete latent site that is sampled.
        plates: the names of those that each sample site lies in.
        improper: the latent sites whose own distribution has no finite integral.
    """

    continuous: dict[str, tuple[tuple[int, ...], tuple[int, ...]]]
    discrete: dict[str, jax.ShapeDtypeStruct]
    angles: list[str]
    imputed: list[str]
    dims: dict[str, list[str | None]]
    plate_depth: int
    outside_plates: list[str]
    asks_for_keys: bool
    has_long_integers: bool = False
    integers: Mapping[str, jax.ShapeDtypeStruct] = {}
    plates: Mapping[str, set[str]] = {}
    improper: tuple[str, ...] = ()

    def latent_shapes(self) -> dict[str, jax.ShapeDtypeStruct]:
        """The constrained shape and the type of every latent site."""
        reals = {
            name: jax.ShapeDtypeStruct(shape, jnp.result_type(float))
            for name, (_, shape) in self.continuous.items()
        }
        return {**reals, **self.discrete, **self.integers}


class FixedState(Messenger):
    """Gives a model the same keys and mutable values at every run, as NUTS does."""

    asked_for_key = False

    def process_message(self, msg: Site) -> None:
        if msg["type"] == "prng_key":
            if msg["value"] is None and msg["kwargs"]["rng_key"] is None:
                msg["value"], self.asked_for_key = jax.random.key(0), True
        elif msg["type"] == "mutable" and isinstance(msg["value"], dict):
            msg["value"] = dict(msg["value"])


def is_latent(site: Site) -> bool:
    return site["type"] == "sample" and not site["is_observed"]


def is_observed(site: Site) -> bool:
    return site["type"] == "sample" and site["is_observed"]


def is_scanned(site: Site) -> bool:
    return bool(site.get("_control_flow_done"))


def is_factor(site: Site) -> bool:
    return isinstance(_base(site["fn"]), dist.Unit)


def _base(fn: Any) -> Any:
    wrappers = dist.ExpandedDistribution | dist.MaskedDistribution | dist.Independent
    return _base(fn.base_dist) if isinstance(fn, wrappers) else fn


def _is_masked(fn: Any) -> bool:
    if isinstance(fn, dist.ExpandedDistribution | dist.Independent):
        return _is_masked(fn.base_dist)
    return isinstance(fn, dist.MaskedDistribution)


def _is_flat(fn: Any) -> bool:
    return _is_masked(fn) or isinstance(_base(fn), dist.ImproperUniform)


def feasible_trace(model: ModelFunction, args: Any, kwargs: Any) -> dict[str, Site]:
    """One run, with zero for each unconstrained value that the model leaves open."""

    def value(site: Site) -> Any:
        return init_to_feasible(site) if site["value"] is None else None

    feasible = handlers.substitute(handlers.seed(model, 0), substitute_fn=value)
    return handlers.trace(feasible).get_trace(*args, **kwargs)


def _require_samplable(site: Site) -> None:
    name, fn = site["name"], site["fn"]
    if isinstance(_base(fn), dist.Delta):
        raise ValueError(
            f"The latent site {name!r} has a Delta distribution, which has no density. "
            "Record its value with numpyro.deterministic instead."
        )
    if isinstance(fn.support, dist.constraints.multinomial):
        raise ValueError(
            f"The counts of {name!r} have a fixed sum, so none can change alone. "
            "Write them as a sequence of binomials."
        )


def _is_enumerable(site: Site) -> bool:
    # NumPyro would sum over 0, 1, ... whatever the support is.
    lowest = getattr(site["fn"].support, "lower_bound", 0)
    return (
        site["fn"].has_enumerate_support
        and site["infer"].get("enumerate") in (None, "parallel")
        and not (is_traced(lowest) or np.any(np.asarray(lowest) != 0))
    )


def survey(model: ModelFunction, args: Any, kwargs: Any) -> Sites:
    """Find the sites without computing anything, and refuse what cannot be sampled."""
    sites = None
    if not is_traced(args, kwargs):
        # Only in 64 bits do integers reach a trace whole. Some models need 32.
        with contextlib.suppress(Exception), jax.enable_x64(True):
            sites = _surveyed(model, args, kwargs)
    sites = sites or _surveyed(model, args, kwargs)
    if not sites.latent_shapes():
        raise ValueError("The model has no latent site, so there is nothing to sample.")
    if not (sites.continuous or sites.integers):  # A sum would leave nothing.
        return sites._replace(discrete={}, integers=sites.discrete)
    return sites


def _surveyed(model: ModelFunction, args: Any, kwargs: Any) -> Sites:
    found, data = [], []

    def look() -> None:
        trace = feasible_trace(fixed := FixedState(model), args, kwargs)
        found.append(_sites(trace, fixed.asked_for_key))
        samples = (site for site in trace.values() if site["type"] == "sample")
        data.extend(jax.tree.leaves([(site["value"], site["fn"]) for site in samples]))

    data += traced_afresh(look).jaxpr.consts
    return found[-1]._replace(has_long_integers=any(map(_is_long, data)))


def _is_long(x: Any) -> bool:
    if is_traced(x) or str(getattr(x, "dtype", "")) not in ("int64", "uint64"):
        return False
    x = np.asarray(x)
    return bool(np.any(x.astype(x.dtype.kind + "4") != x))


def _sites(trace: dict[str, Site], asks_for_keys: bool) -> Sites:
    continuous, dims, plates, depth = {}, {}, {}, 0
    discrete: dict[str, jax.ShapeDtypeStruct] = {}
    integers: dict[str, jax.ShapeDtypeStruct] = {}
    for name, site in trace.items():
        if site["type"] == "plate" and site["args"][1] not in (None, site["args"][0]):
            raise ValueError(
                f"The plate {name!r} subsamples, which would make the density random. "
                "Remove subsample_size, or use pdmp.DataTarget for exact subsampling."
            )
        if site["type"] == "sample":
            depth = max([depth, *(-(p.dim or 0) for p in site["cond_indep_stack"])])
            plates[name] = {plate.name for plate in site["cond_indep_stack"]}
        if site["type"] in ("sample", "deterministic"):
            dims[name] = _plate_names(site)
        if is_observed(site) and np.ma.isMaskedArray(site["value"]):
            raise ValueError(
                f"The data of {name!r} are a masked array, whose mask JAX cannot keep. "
                "Pass obs=y.filled(0) and obs_mask=~np.ma.getmaskarray(y), or drop the "
                "masked entries."
            )
        if not is_latent(site):
            continue
        _require_samplable(site)
        shape, support = jnp.shape(site["value"]), site["fn"].support
        if support.is_discrete:
            kind = discrete if _is_enumerable(site) else integers
            kind[name] = jax.ShapeDtypeStruct(shape, np.int32)
        else:
            with helpful_support_errors(site, raise_warnings=True):
                continuous[name] = dist.biject_to(support).inverse_shape(shape), shape

    def made_with(suffix: str, partner: str) -> list[str]:
        stems = [
            n.removesuffix(suffix)
            for n in (*continuous, *integers, *discrete)
            if n.endswith(suffix)
        ]
        return [
            stem + suffix
            for stem in stems
            if stem + partner in trace
            and trace.get(stem, {}).get("type") == "deterministic"
        ]

    # The user may have chosen the same names, and then gave these sites a prior.
    angles = [
        name
        for name in made_with("_unwrapped", "_factor")
        if isinstance(_base(trace[name]["fn"]), dist.ImproperUniform)
    ]
    imputed = [
        name
        for name in made_with("_unobserved", "_observed")
        if _is_masked(trace[name]["fn"])
    ]
    outside = [name for name, site in trace.items() if _leaves_its_plates(site)]
    flat = (name for name in continuous if _is_flat(trace[name]["fn"]))
    improper = tuple(name for name in flat if name not in angles + imputed)
    parts = continuous, discrete, angles, imputed, dims, depth, outside, asks_for_keys
    return Sites(*parts, integers=integers, plates=plates, improper=improper)


def _leaves_its_plates(site: Site) -> bool:
    if site["type"] != "sample":
        return False
    fn, shape = site["fn"], jnp.shape(site["value"])
    batch = jnp.broadcast_shapes(fn.batch_shape, shape[: len(shape) - fn.event_dim])
    plates = {plate.dim for plate in site["cond_indep_stack"]}
    # The first axis of a site in a `scan` is time.
    axes = range(is_scanned(site) - len(batch), 0)
    return any(batch[axis] > 1 and axis not in plates for axis in axes)


def _plate_names(site: Site) -> list[str | None]:
    if not hasattr(site["value"], "shape"):
        return []
    shape, plates = site["value"].shape, site.get("cond_indep_stack", ())
    events = len(site["fn"].event_shape) if site["type"] == "sample" else 0
    names: list[str | None] = [None] * len(shape)
    for plate in plates:
        axis = len(shape) - events + (plate.dim or 0)
        # A deterministic site or an observation need not fill its plates.
        if 0 <= axis < len(shape) and shape[axis] == plate.size:
            names[axis] = plate.name
    given = site.get("infer", {}).get("event_dims", ())
    if 0 < len(given) <= len(shape) and not any(names[-len(given) :]):
        names[-len(given) :] = given
    return names


def with_fixed_state(
    model: ModelFunction, args: Any, kwargs: Any, sites: Sites
) -> ModelFunction:
    """The model as a function of its latent sites alone, with no randomness left."""
    if sites.asks_for_keys:
        # Each random `param` gets a key of its own, once and not at every evaluation.
        with jax.ensure_compile_time_eval():
            trace = feasible_trace(model, args, kwargs)
        kinds = "param", "mutable"
        drawn = {n: s["value"] for n, s in trace.items() if s["type"] in kinds}
        model = handlers.substitute(model, data=drawn)
    return FixedState(model)


def dependents(
    model: ModelFunction,
    args: Any,
    kwargs: Any,
    inputs: dict[str, jax.ShapeDtypeStruct],
    read: Callable[[Site], Any],
) -> set[str]:
    """The sites for which `read(site)` may depend on the sites named in `inputs`."""

    def parts(values: dict[str, Any]) -> dict[str, Any]:
        trace = feasible_trace(handlers.substitute(model, data=values), args, kwargs)
        return {
            name: [x for x in jax.tree.leaves(read(site)) if is_traced(x)]
            for name, site in trace.items()
        }

    closed, shapes = jax.make_jaxpr(parts, return_shape=True)(inputs)
    reached = set(map(id, closed.jaxpr.invars))
    for equation in closed.jaxpr.eqns:
        if not reached.isdisjoint(map(id, equation.invars)):
            reached.update(map(id, equation.outvars))
    flags = [id(output) in reached for output in closed.jaxpr.outvars]
    by_site = jax.tree.unflatten(jax.tree.structure(shapes), flags)
    return {name for name, leaves in by_site.items() if any(leaves)}
