"""`from_numpyro`, which imports NumPyro only when it is called."""

from collections.abc import Callable
from typing import Any

from pdmpjax.targets.target import BaseTarget


def from_numpyro(
    model: Callable[..., Any] | None = None, /, *args: Any, **kwargs: Any
) -> BaseTarget:
    """The posterior of `model(*args, **kwargs)`, which needs no `init`.

    `sample` reports constrained draws and deterministic sites by name. `simulate`,
    `kernel` and observers see the unconstrained position. Discrete latent sites are
    summed out if NumPyro can enumerate them, and are otherwise sampled.
    """
    # A model may itself have an argument that is called `model`.
    function: Any = kwargs.pop("model", None) if model is None else model
    require_numpyro_model(function, "from_numpyro")
    from pdmpjax.interop.numpyro_target import NumPyroTarget

    return NumPyroTarget(function, args, kwargs)


def require_numpyro_model(model: Any, caller: str) -> None:
    """Refuse to go on without NumPyro, or with a model that is no function."""
    try:
        from numpyro import handlers  # noqa: F401 - an attribute wakes a lazy module
    except ImportError:
        raise ImportError(f"{caller} needs NumPyro: pip install numpyro") from None
    if not callable(model):
        raise TypeError(f"model must be a NumPyro model function, not {model!r:.60}.")
