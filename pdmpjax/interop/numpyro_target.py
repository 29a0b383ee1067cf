"""A NumPyro model as a target. This module imports NumPyro."""

import re
from functools import cached_property
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from numpyro import distributions as dist
from numpyro import handlers
from numpyro.infer.util import constrain_fn

from pdmpjax.arguments import Layout, is_traced
from pdmpjax.interop import numpyro_sites
from pdmpjax.interop.angles import unwrapped_alike
from pdmpjax.interop.numpyro_discrete import (
    ObservedInJax,
    potential_of,
    supports_of,
    with_sums_settled,
)
from pdmpjax.interop.numpyro_sites import (
    ModelFunction,
    Site,
    feasible_trace,
    is_factor,
    is_observed,
    is_scanned,
)
from pdmpjax.targets.axes import Axes
from pdmpjax.targets.integers import (
    IN_TRACE,
    as_integers,
    refuse_integers,
    with_ties_broken,
)
from pdmpjax.targets.target import Annotations, BaseTarget


class NumPyroTarget(BaseTarget):
    """Positions are unconstrained latent sites. Draws are reported constrained."""

    def __init__(self, model: ModelFunction, args: Any, kwargs: Any) -> None:
        sites = numpyro_sites.survey(model, args, kwargs)
        self._model = numpyro_sites.with_fixed_state(model, args, kwargs, sites)
        self._arguments = args, kwargs
        self._sites = sites = with_sums_settled(self._model, self._arguments, sites)
        self.precision = (
            "float64" if sites.has_long_integers or sites.integers else None
        )
        self.init = {
            name: np.zeros(shape) for name, (shape, _) in sites.continuous.items()
        }
        if sites.integers:
            self._add_integers()
        self._idle = {
            name: self._idle_entries(name)
            for name in sites.imputed
            if name in self.init
        }

    def _add_integers(self) -> None:
        """They start at a draw from their prior."""
        self._model = ObservedInJax(self._model)
        names, trace = self._sites.integers, self._trace({})
        if is_traced([trace[name]["value"] for name in names]):
            refuse_integers(names, *IN_TRACE)
        self.integers = supports_of(self._model, self._arguments, self._sites, trace)
        self.init |= {name: np.asarray(trace[name]["value"], float) for name in names}

    def _apart(self, position: Any) -> tuple[dict[str, Any], dict[str, Any]]:
        """The reals, and the integers with their own type."""
        reals = {name: position[name] for name in self._sites.continuous}
        return reals, {name: as_integers(position[name]) for name in self.integers}

    def position_of(self, init: Any) -> Any:
        if isinstance(init, dict):
            hidden = {n.removesuffix("_unwrapped"): n for n in self._sites.angles}
            init = {hidden.get(name, name): value for name, value in init.items()}
        if not isinstance(init, dict) or set(init) - set(self.init):
            raise ValueError(
                "init must be a dict of constrained values for some of the "
                f"latent sites {sorted(self.init)}, or None."
            )
        values = jax.tree.map(
            lambda x: jnp.asarray(x, float), init, is_leaf=lambda x: isinstance(x, list)
        )
        for name, value in values.items():
            if value.shape != (shape := self._sites.latent_shapes()[name].shape):
                raise ValueError(
                    f"init[{name!r}] has shape {value.shape}, but that site has shape "
                    f"{shape}."
                )
        # In one run, since the support of a site may depend on the sites before it.
        whole = {n: as_integers(values.get(n, self.init[n])) for n in self.integers}
        trace = self._trace(values | whole)
        return {name: trace[name]["value"] for name in self.integers} | {
            name: dist.biject_to(trace[name]["fn"].support).inv(trace[name]["value"])
            for name in self._sites.continuous
        }

    def _own_potential(self, position: Any, observes: bool = True) -> Any:
        model = self._model
        model = model if observes else handlers.block(model, hide_fn=_is_likelihood)
        return potential_of(model, self._arguments, self._sites, *self._apart(position))

    def potential_at(self, position: Any) -> Any:
        if self._sites.has_long_integers and jnp.result_type(int) != np.int64:
            raise ValueError(
                "The model's data hold integers that do not fit in 32 bits. Run it in "
                "float64, or convert them to floats."
            )
        return self._own_potential(position) + self._idle_potential(position)

    def improper_priors(self) -> list[str]:
        return list(self._sites.improper)

    def has_proper_prior(self) -> bool:
        sites = self._sites
        return not (sites.improper or sites.angles or sites.imputed)

    def prior_potential_at(self, position: Any) -> Any:
        return self._own_potential(position, observes=False)

    def log_normaliser(self) -> float:
        count = sum(
            np.broadcast_to(idle, self.init[name].shape).sum()
            for name, idle in self._idle.items()
        )
        return -count * np.log(2 * np.pi) / 2

    def _idle_potential(self, position: Any) -> Any:
        potential: Any = 0
        # `obs_mask` makes a latent entry even where there is data. Nothing reads it and
        # its density is flat, so it would drift off. It gets a standard normal law, or
        # if it is an integer, it stays where it starts.
        for name, idle in self._idle.items():
            if name in self.integers:
                has_left = idle & (as_integers(position[name]) != self.init[name])
                potential = jnp.where(has_left.any(), jnp.inf, potential)
            else:
                potential += jnp.sum(idle * position[name] ** 2) / 2
        return potential

    def report(self, position: Any) -> Any:  # type: ignore[override]
        # The summed sites need some value. Nothing that depends on it is reported.
        model = handlers.seed(self._model, 0) if self._sites.discrete else self._model
        reals, integers = self._apart(position)
        model = handlers.substitute(model, data=integers)
        values = constrain_fn(model, *self._arguments, reals, return_deterministic=True)
        return integers | {
            name: value
            for name, value in values.items()
            if name in position or name not in self._vary_with_discrete
        }

    def comparable(self, draws: Any, layout: Layout) -> Any:
        draws = with_ties_broken(draws, layout, self.integers)
        return unwrapped_alike(draws, layout, self._sites.angles)

    def annotations(self) -> Annotations:
        # An "observation" that is computed from latent sites is not data.
        computed = self._dependents(
            self._sites.latent_shapes(),
            lambda s: s["value"] if is_observed(s) and not is_scanned(s) else None,
        )
        data = {
            name: np.asarray(site["value"])
            for name, site in self._trace({}).items()
            if is_observed(site) and not is_factor(site) and name not in computed
        }
        return Annotations(self._sites.dims, {}, data)

    def axes(self) -> Axes:
        return Axes(self._sites.dims)

    def log_terms(self, position: Any) -> dict[str, Any]:
        # Only under a trace does a value out of range give -inf, and not an error.
        return jax.jit(self._log_terms)(position)

    def _log_terms(self, position: Any) -> dict[str, Any]:
        values = self.report(position)
        trace = self._trace({name: values[name] for name in position})
        return {
            name: site["fn"].log_prob(site["value"])
            for name, site in trace.items()
            if site["type"] == "sample"
        }

    def pointwise_log_likelihood(self, position: Any) -> dict[str, Any]:
        values = self.report(position)
        trace = self._trace({name: values[name] for name in position})
        priors = {n.removesuffix("_unwrapped") + "_factor" for n in self._sites.angles}
        names = [n for n, s in trace.items() if is_observed(s) and n not in priors]
        if not names:
            raise ValueError(
                "log_likelihood=True needs an observed site, and the model has none."
            )
        if summed := sorted(self._vary_with_discrete.intersection(names)):
            raise ValueError(
                f"The likelihood of {summed} depends on discrete sites that were "
                "summed out, so the model does not give it for each observation. Write "
                "the mixture with MixtureSameFamily, or pass log_likelihood=False."
            )
        return {n: trace[n]["fn"].log_prob(trace[n]["value"]) for n in names}

    def _trace(self, values: dict[str, Any]) -> dict[str, Site]:
        model = handlers.substitute(self._model, data=values)
        return feasible_trace(model, *self._arguments)

    def _dependents(self, inputs: Any, read: Any) -> set[str]:
        return numpyro_sites.dependents(self._model, *self._arguments, inputs, read)

    @cached_property
    def _vary_with_discrete(self) -> set[str]:
        """The deterministic and observed sites that depend on a summed-out site."""

        def read(site: Site) -> Any:
            if is_observed(site):
                return site["fn"].log_prob(site["value"])
            return site["value"] if site["type"] == "deterministic" else None

        discrete = self._sites.discrete
        return self._dependents(discrete, read) if discrete else set()

    def _idle_entries(self, name: str) -> Any:
        """Which unconstrained entries of an imputed site the model never reads.

        NumPyro's own density must be flat in them too, wherever we look.
        """

        def merged(value: Any) -> Any:
            return self._trace({name: value})[name.removesuffix("_unobserved")]["value"]

        if name in self.integers:
            own = as_integers(self.init[name])
            return np.asarray(jax.jit(lambda x: merged(x) == merged(x + 1))(own))
        flat, shape = self._sites.continuous[name]

        def total(value: Any) -> Any:
            return jnp.sum(merged(value))

        def idle() -> Any:
            unread = jax.grad(total)(self._trace({})[name]["value"]) == 0
            if flat != shape:
                unread = unread.reshape(*flat[:-1], -1)[..., :1]
            anywhere = jnp.asarray(np.random.default_rng(0).normal(size=flat))
            others = jax.tree.map(jnp.asarray, self.init)
            slopes = jax.grad(lambda x: self._own_potential(others | {name: x}))
            return unread & ~(jnp.abs(slopes(anywhere)) > 0)

        return jax.jit(idle)()


def _is_likelihood(site: Site) -> bool:
    """NumPyro adds each transform's Jacobian as an observed site too."""
    return is_observed(site) and not re.fullmatch("_.*_log_det", site["name"])
