"""What `NumPyroKernel` needs to be a block of NumPyro's `Gibbs`."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

# The keyword by which `Gibbs` passes the values of the other blocks' sites.
_OTHER_BLOCKS = "_gibbs_sites"
# The other blocks start anywhere, so the tuning is checked at these shares of burn-in.
_CHECKS = np.array([1 / 16, 1 / 8, 1 / 4, 1 / 2, 3 / 4])


def is_block(kwargs: Any) -> bool:
    return bool((kwargs or {}).get(_OTHER_BLOCKS))


def is_due_for_check(i: Array, burn_in: Array) -> Array:
    return jnp.any(i == (_CHECKS * burn_in).astype(i.dtype)) & (i > 0)


def constrained(model: Callable[..., Any], args: Any, kwargs: Any, z: Any) -> Any:
    """The values of the sites in `z`. The model may have other latent sites too."""
    from numpyro import distributions, handlers

    from pdmpjax.interop.numpyro_sites import feasible_trace

    def value(site: dict[str, Any]) -> Any:
        if site["type"] == "sample" and site["name"] in z:
            return distributions.biject_to(site["fn"].support)(z[site["name"]])

    own = handlers.substitute(model, substitute_fn=value)
    trace = feasible_trace(own, args, kwargs or {})
    return {name: trace[name]["value"] for name in z}


def require_fixed_supports(
    model: Callable[..., Any], args: Any, kwargs: Any, names: Any
) -> None:
    """Refuse a block whose values would move when another block's do."""
    from pdmpjax.interop.numpyro_sites import dependents, is_latent

    others = jax.eval_shape(lambda: kwargs[_OTHER_BLOCKS])
    alone = {name: value for name, value in kwargs.items() if name != _OTHER_BLOCKS}
    found = dependents(
        model, args, alone, others, lambda s: s["fn"].support if is_latent(s) else None
    )
    if moving := sorted(found.intersection(names)):
        raise ValueError(
            f"The support of {moving} depends on a site of another Gibbs block. Put "
            "both in one block, or sample it on a fixed support and rescale it."
        )
