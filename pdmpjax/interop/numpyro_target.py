"""A NumPyro model as a target. This module imports NumPyro."""

from functools import cached_property
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from numpyro import distributions as dist
from numpyro import handlers
from numpyro.infer.util import constrain_fn, potential_energy

from pdmpjax.arguments import Layout
from pdmpjax.interop import numpyro_sites
from pdmpjax.interop.angles import unwrapped_alike
from pdmpjax.interop.numpyro_sites import (
    ModelFunction,
    Site,
    feasible_trace,
    is_factor,
    is_latent,
    is_observed,
    is_scanned,
)
from pdmpjax.targets.axes import Axes
from pdmpjax.targets.target import Annotations, BaseTarget


class NumPyroTarget(BaseTarget):
    """Positions are unconstrained latent sites. Draws are reported constrained."""

    def __init__(self, model: ModelFunction, args: Any, kwargs: Any) -> None:
        self._sites = sites = numpyro_sites.survey(model, args, kwargs)
        self._model = numpyro_sites.with_fixed_state(model, args, kwargs, sites)
        self._arguments = args, kwargs
        self.precision = "float64" if sites.has_long_integers else None
        self.init = {
            name: np.zeros(shape) for name, (shape, _) in sites.continuous.items()
        }
        if sites.discrete:
            self._require_summable()
        self._idle = {name: self._idle_entries(name) for name in sites.imputed}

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
            if value.shape != (shape := self._sites.continuous[name][1]):
                raise ValueError(
                    f"init[{name!r}] has shape {value.shape}, but that site has shape "
                    f"{shape}."
                )
        # In one run, since the support of a site may depend on the sites before it.
        trace = self._trace(values)
        return {
            name: dist.biject_to(trace[name]["fn"].support).inv(trace[name]["value"])
            for name in self.init
        }

    def _own_potential(self, position: Any) -> Any:
        model, enumerates = self._model, bool(self._sites.discrete)
        if enumerates:
            from numpyro.contrib.funsor import config_enumerate, enum

            model = enum(config_enumerate(model), -self._sites.plate_depth - 1)
        return potential_energy(model, *self._arguments, position, enum=enumerates)

    def potential_at(self, position: Any) -> Any:
        if self._sites.has_long_integers and jnp.result_type(int) != np.int64:
            raise ValueError(
                "The model's data hold integers that do not fit in 32 bits. Run it in "
                "float64, or convert them to floats."
            )
        potential = self._own_potential(position)
        # `obs_mask` makes a latent entry even where there is data. Nothing reads it and
        # its density is flat, so it gets a standard normal law, or it would drift off.
        for name, idle in self._idle.items():
            potential += jnp.sum(idle * position[name] ** 2) / 2
        return potential

    def report(self, position: Any) -> Any:  # type: ignore[override]
        # The discrete sites need some value. Nothing that depends on it is reported.
        model = handlers.seed(self._model, 0) if self._sites.discrete else self._model
        values = constrain_fn(
            model, *self._arguments, position, return_deterministic=True
        )
        return {
            name: value
            for name, value in values.items()
            if name in position or name not in self._vary_with_discrete
        }

    def comparable(self, draws: Any, layout: Layout) -> Any:
        return unwrapped_alike(draws, layout, self._sites.angles)

    def annotations(self) -> Annotations:
        latent = {
            name: jax.ShapeDtypeStruct(shape, jnp.result_type(float))
            for name, (_, shape) in self._sites.continuous.items()
        }
        # An "observation" that is computed from latent sites is not data.
        computed = self._dependents(
            latent | self._sites.discrete,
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

    def _require_summable(self) -> None:
        names = sorted(self._sites.discrete)
        try:
            import funsor  # noqa: F401
        except ImportError:
            raise ImportError(
                f"NumPyro needs funsor to sum out the discrete sites {names}: "
                "pip install funsor"
            ) from None
        if self._sites.outside_plates:
            raise ValueError(
                f"To sum out the discrete sites {names}, NumPyro must know which axes "
                f"are independent, but {self._sites.outside_plates} have a batch axis "
                "that is in no plate. Add a numpyro.plate, or use .to_event()."
            )
        moving = self._dependents(
            self._sites.discrete, lambda s: s["fn"].support if is_latent(s) else None
        )
        if moving := moving.intersection(self.init):
            raise ValueError(
                f"The support of {sorted(moving)} depends on the discrete sites "
                f"{names}, so it has no one value once they are summed out. Sample it "
                "on a fixed support and rescale it."
            )

    def _idle_entries(self, name: str) -> Any:
        """Which unconstrained entries of an imputed site the model never reads.

        NumPyro's own density must be flat in them too, wherever we look.
        """
        flat, shape = self._sites.continuous[name]

        def total(value: Any) -> Any:
            merged = self._trace({name: value})[name.removesuffix("_unobserved")]
            return jnp.sum(merged["value"])

        def idle() -> Any:
            unread = jax.grad(total)(self._trace({})[name]["value"]) == 0
            if flat != shape:
                unread = unread.reshape(*flat[:-1], -1)[..., :1]
            anywhere = jnp.asarray(np.random.default_rng(0).normal(size=flat))
            others = jax.tree.map(jnp.asarray, self.init)
            slopes = jax.grad(lambda x: self._own_potential(others | {name: x}))
            return unread & ~(jnp.abs(slopes(anywhere)) > 0)

        return jax.jit(idle)()
