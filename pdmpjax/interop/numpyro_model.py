"""NumPyro models as targets."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from pdmpjax.targets.target import BaseTarget


class NumPyroTarget(BaseTarget):
    """Positions are unconstrained latent sites. Draws are reported constrained."""

    def __init__(self, model: Callable[..., Any], args: Any, kwargs: Any) -> None:
        self._call = model, args, kwargs
        self._sites = _latent_sites(*self._call)
        self.init = {name: np.zeros(shape) for name, (shape, _) in self._sites.items()}

    def position_of(self, init: Any) -> Any:
        from numpyro.infer.util import unconstrain_fn

        if not isinstance(init, dict) or set(init) - set(self.init):
            raise ValueError(
                "init must be a dict of constrained values for some of the "
                f"latent sites {sorted(self.init)}, or None."
            )
        values = jax.tree.map(
            lambda x: jnp.asarray(x, float), init, is_leaf=lambda x: isinstance(x, list)
        )
        for name, value in values.items():
            if value.shape != self._sites[name][1]:
                raise ValueError(
                    f"init[{name!r}] has shape {value.shape}, but that site has shape "
                    f"{self._sites[name][1]}."
                )
        defaults = self.report(self.init)
        whole = {name: values.get(name, defaults[name]) for name in self.init}
        return unconstrain_fn(*self._call, whole)

    def potential_at(self, position: Any) -> Any:
        from numpyro.infer.util import potential_energy

        return potential_energy(*self._call, position)

    def report(self, position: Any) -> Any:  # type: ignore[override]
        from numpyro.infer.util import constrain_fn

        return constrain_fn(*self._call, position, return_deterministic=True)


def _latent_sites(model: Any, args: Any, kwargs: Any) -> dict[str, Any]:
    """Each latent site's unconstrained and constrained shape."""
    from numpyro import handlers
    from numpyro.distributions import biject_to
    from numpyro.infer import init_to_feasible

    sites: dict[str, Any] = {}

    def look() -> None:
        feasible = handlers.substitute(
            handlers.seed(model, 0), substitute_fn=_or_refuse(init_to_feasible)
        )
        for name, site in handlers.trace(feasible).get_trace(*args, **kwargs).items():
            if site["type"] == "sample" and not site["is_observed"]:
                shape = jnp.shape(site["value"])
                sites[name] = biject_to(site["fn"].support).inverse_shape(shape), shape
            elif site["type"] == "plate" and site["args"][1] not in (
                None,
                site["args"][0],
            ):
                raise ValueError(
                    f"The plate {name!r} subsamples, which would make the density "
                    "random. Remove subsample_size, or use pdmp.DataTarget for exact "
                    "subsampling."
                )

    jax.eval_shape(look)
    if not sites:
        raise ValueError("The model has no latent site, so there is nothing to sample.")
    return sites


def _or_refuse(initial: Callable[..., Any]) -> Callable[..., Any]:
    def value(site: dict[str, Any]) -> Any:
        latent = site["type"] == "sample" and not site["is_observed"]
        if latent and site["fn"].support.is_discrete:
            raise ValueError(
                f"The site {site['name']!r} is discrete and has no observed value, and "
                "these samplers move only continuous parameters. Pass its data, sum it "
                "out (MixtureSameFamily, logsumexp), or for variable selection use "
                "pdmp.SpikeAndSlab."
            )
        return initial(site)

    return value


def from_numpyro(model: Callable[..., Any], *args: Any, **kwargs: Any) -> NumPyroTarget:
    """The posterior of `model(*args, **kwargs)`, which needs no `init`.

    `sample` reports constrained draws and deterministic sites by name. `simulate`,
    `kernel` and observers see the unconstrained position.
    """
    try:
        import numpyro  # noqa: F401
    except ImportError:
        raise ImportError("from_numpyro needs NumPyro: pip install numpyro") from None
    if not callable(model):
        raise TypeError(f"model must be a NumPyro model function, not {model!r:.60}.")
    return NumPyroTarget(model, args, kwargs)
