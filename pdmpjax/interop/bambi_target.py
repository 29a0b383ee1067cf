"""A Bambi model as a target. This module imports Bambi."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from bambi.utils import get_aliased_name

from pdmpjax.interop.pymc_target import PyMCTarget


class BambiTarget(PyMCTarget):
    """The PyMC model that Bambi builds, reported as `Model.fit` reports it.

    So the likelihood's own parameters and the offsets of group effects are left out,
    and each intercept is that of the predictors as given, which Bambi samples centred.
    """

    def __init__(self, model: Any) -> None:
        if not model.built:
            model.build()
        super().__init__(model.backend.model)
        parts = model.backend.distributional_components
        self._left_out = {
            *(name for name in self.model.named_vars if name.endswith("_offset")),
            *(part.component.alias or name for name, part in parts.items()),
        }
        self._centrings = {
            get_aliased_name(part.component.intercept_term): (
                list(map(get_aliased_name, part.component.common_terms.values())),
                np.mean(part.design_matrix_without_intercept, axis=0),
            )
            for part in parts.values()
            if part.design_matrix_without_intercept is not None
        }

    def report(self, position: Any) -> Any:  # type: ignore[override]
        values = super().report(position)
        for name, (terms, means) in self._centrings.items():
            # A categorical outcome has an intercept for each level.
            shape = -1, *values[name].shape
            slopes = jnp.concatenate([values[term].reshape(shape) for term in terms])
            values[name] -= jnp.tensordot(means, slopes, 1, precision="highest")
        return {name: values[name] for name in self._names()}

    def _names(self) -> list[str]:
        return [name for name in super()._names() if name not in self._left_out]
