"""`from_pymc`, which imports PyMC only when it is called."""

import sys
from typing import Any

from pdmpjax.targets.target import BaseTarget


def from_pymc(model: Any = None) -> BaseTarget:
    """The posterior of a `pymc.Model` or a `bambi.Model`, which needs no `init`.

    `sample` reports constrained draws and deterministics by name. `simulate`, `kernel`
    and observers see the transformed position. `sample` runs the model in float64.

    Args:
        model: by default that of the enclosing `with` block.
    """
    try:
        import pymc
    except ImportError:
        raise ImportError("from_pymc needs PyMC: pip install pymc") from None
    from pdmpjax.interop.pymc_target import PyMCTarget

    if is_model_of("bambi", model):
        from pdmpjax.interop.bambi_target import BambiTarget

        return BambiTarget(model)
    if model is None:
        model = pymc.Model.get_context(error_if_none=False)
    if not isinstance(model, pymc.Model):
        raise TypeError(
            f"from_pymc needs a pymc.Model, not {model!r:.60}. Pass one, or call it "
            "inside the model's `with` block."
        )
    return PyMCTarget(model)


def is_model_of(library: str, model: Any) -> bool:
    """Whether it is that library's `Model`. The library is not imported for that."""
    return isinstance(model, getattr(sys.modules.get(library), "Model", ()))
