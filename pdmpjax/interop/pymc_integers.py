"""A PyMC model's discrete unknowns. This module imports PyMC."""

from typing import Any

import numpy as np
from pytensor.graph.traversal import ancestors

from pdmpjax.targets.integers import Support


def integers_of(model: Any) -> dict[str, Support]:
    """Each one's support, as far as its distribution and the data fix that."""
    variables = [model.values_to_rvs[value] for value in model.discrete_value_vars]
    if tied := [x.name for x in variables if "multinomial" in _kind(x)]:
        raise ValueError(
            f"The counts of {tied} have a fixed sum, so none can change alone. "
            "Write them as a sequence of binomials."
        )
    return {model.rvs_to_values[x].name: _support(model, x) for x in variables}


def _kind(variable: Any) -> str:
    """The name of one of PyMC's own distributions."""
    op = type(variable.owner.op)
    is_own = op.__module__.startswith(("pymc.", "pytensor."))
    return op.__name__.removesuffix("RV").lower() * is_own


def _support(model: Any, variable: Any) -> Support:
    def limit(parameter: Any, extreme: Any, otherwise: float) -> float:
        if not set(model.basic_RVs).isdisjoint(ancestors([parameter])):
            return otherwise
        return float(extreme(parameter.eval(mode="FAST_COMPILE")))

    kind = _kind(variable)
    if kind == "bernoulli":
        return Support(0, 1)
    if kind not in ("categorical", "binomial", "betabinomial", "discreteuniform"):
        return Support()
    first, *others = variable.owner.op.dist_params(variable.owner)
    if kind == "discreteuniform":
        return Support(limit(first, np.min, -np.inf), limit(others[0], np.max, np.inf))
    if kind == "categorical":
        return Support(0, int(first.shape[-1].eval(mode="FAST_COMPILE")) - 1)
    return Support(0, limit(first, np.max, np.inf))
