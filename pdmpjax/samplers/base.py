"""What a sampler is, and the parts that several of them share."""

from collections.abc import Callable
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
from jax import Array

from pdmpjax.preconditioners import Affine
from pdmpjax.process import Bound, Boundary, Flow, Process, Timer
from pdmpjax.targets import BaseTarget, Model, Potential


class Sampler:
    """Turns a potential into a process that leaves its density invariant.

    Subclass it and write `process`, and `sample`, `simulate` and `kernel` take it. The
    other members are traits that a subclass may override.

    Attributes:
        allows_refit: whether warm-up may change the preconditioner after
            `prepared_for` has seen it.
        reads_all_data: whether its rates come from the whole potential.
        is_local: whether an event costs O(1), so that nothing else may hold many whole
            positions.
    """

    allows_refit: ClassVar[bool] = True
    reads_all_data: ClassVar[bool] = True
    is_local: ClassVar[bool] = False

    @property
    def has_adjusted_form(self) -> bool:
        """Whether the adjusted engine's process is this one, in discrete steps."""
        return False

    def process(self, potential: Potential) -> Process:
        """The process for this potential, which is in preconditioned coordinates."""
        raise NotImplementedError

    def time_scale(self, dimension: int) -> float:
        """About how long the process takes to forget its start on a standard normal."""
        return 3.0

    def tunable_settings(self, dimension: int, restricted: bool) -> dict[str, float]:
        """Starting values for the fields that are left as None. Warm-up tunes them.

        More of each must help the variances at the cost of the means.
        """
        return {}

    def supports_target(self, target: BaseTarget) -> bool:
        """Whether the process has this target's law."""
        return not target.has_atoms

    def check_bound(self, bound: Bound) -> None:
        """Refuse a bound that the process would not use."""

    def prepared_for(self, model: Model, frame: Affine) -> "Sampler":
        """The sampler, with whatever it computes once before any run."""
        return self

    def keeps_axes(self, bound: Bound) -> bool:
        """Whether a preconditioner has to be diagonal."""
        return False

    def epochs_per_iteration(self, model: Model) -> float:
        """The share of the data that one iteration reads."""
        return 1.0


def unit(vector: Array) -> Array:
    """The vector scaled to length one, or zero if it has no length."""
    squared = jnp.sum(vector * vector)
    return vector * jnp.where(squared > 0, jax.lax.rsqrt(squared), 0)


def reflected(v: Array, normal: Array) -> Array:
    """`v` in the mirror that has this normal."""
    squared = jnp.sum(normal * normal)
    return v - normal * jnp.where(squared > 0, 2 * jnp.sum(v * normal) / squared, 0)


def standard_normal(key: Array, x: Array) -> Array:
    """A standard normal vector shaped like `x`."""
    return jax.random.normal(key, x.shape, x.dtype)


def refreshment(rate: Any, velocity: Callable[[Array, Array], Array]) -> list[Timer]:
    """A timer that draws the velocity anew, unless its rate is zero."""
    if isinstance(rate, int | float) and rate == 0:
        return []
    return [Timer.poisson(rate, lambda key, x, v: (x, velocity(key, x)))]


def walls(
    potential: Potential, flow: Flow, reflect: Callable[[Array, Array], Array]
) -> list[Boundary]:
    """A boundary that does `reflect(v, normal)` at the target's limits, if any."""
    if not potential.restricted:
        return []

    def jump(key: Array, x: Array, v: Array, index: Array) -> tuple[Array, Array]:
        gaps, pull_back = jax.vjp(potential.gaps, x)
        (normal,) = pull_back((jnp.arange(len(gaps)) == index).astype(x.dtype))
        return x, reflect(v, normal)

    return [Boundary(lambda x, v: flow.times_to_walls(potential.gaps, x, v), jump)]
