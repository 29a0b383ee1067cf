"""The potential in preconditioned coordinates, as the adjusted engine evaluates it."""

from collections.abc import Callable

import chex
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from pdmpjax.preconditioners import Preconditioner
from pdmpjax.program.compiling.barrier import computed_once
from pdmpjax.program.rewrites.single_precision import in_single_precision, narrowed
from pdmpjax.targets import Model
from pdmpjax.targets.potential import differentiated, for_a_loop


class Density:
    """The law of y, where `x = frame.forward(y)` has the model's law."""

    def __init__(
        self,
        model: Model,
        frame: Preconditioner,
        platform: str,
        steers_in_float32: bool,
    ) -> None:
        self._frame = self._steering_frame = frame
        self._steering_dtype = np.float32 if steers_in_float32 else model.start.dtype
        both = differentiated(model)
        self._value = for_a_loop(model, platform, lambda x: both(x)[0], model.start)
        if steers_in_float32:
            self._gradient = single_precision_gradient(model, platform)
            self._steering_frame = computed_once(jax.tree.map(narrowed, frame))
        else:
            self._gradient = for_a_loop(
                model, platform, lambda x: both(x)[1], model.start
            )

    def at(self, y: Array) -> tuple[Array, Array]:
        """The point x, and the potential of y. The law of the draws rests on this."""
        x, log_det, _ = self._frame.linearize(y)
        chex.assert_trees_all_equal_shapes_and_dtypes(x, y)
        return x, self._value(x) - log_det

    def gradient(self, y: Array, step_size: Array) -> Array:
        """The gradient that steers the proposals.

        Steps follow a potential that is too high by `step² / 8` times the total
        curvature. As far as that is known, it is made up for here.

        Where the gradient is not finite the density may well be, so that of a standard
        normal stands in. The Metropolis test makes any gradient exact.
        """
        frame, dtype = self._steering_frame, self._steering_dtype
        x, _, pull_back = frame.linearize(y.astype(dtype))
        offset = (step_size**2 / 8).astype(dtype) * frame.stiffening(x)
        gradient = pull_back(self._gradient(x) - offset).astype(y.dtype)
        return jnp.where(jnp.isfinite(gradient), gradient, y)


def single_precision_gradient(model: Model, platform: str) -> Callable[[Array], Array]:
    """The gradient of a model of float64, computed in float32."""
    both = in_single_precision(differentiated(model))
    x = jax.ShapeDtypeStruct(model.start.shape, np.float32)
    return for_a_loop(model, platform, lambda x: narrowed(both(x)[1]), x)
