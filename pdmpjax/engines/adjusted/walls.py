"""A drift that reflects off the target's declared limits, as a billiard ball does."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from pdmpjax.engines.adjusted.splitting import Drift
from pdmpjax.preconditioners import Affine
from pdmpjax.process import LinearFlow
from pdmpjax.samplers.base import reflected
from pdmpjax.targets.domain import Domain
from pdmpjax.targets.potential import gaps_in_frame


def billiard_drift(domain: Domain, frame: Affine, is_lockstep: bool = False) -> Drift:
    """The drift. It needs a law of velocities that is the same in every direction.

    In lockstep it always takes as long, and so allows for only a few reflections.
    """

    def gaps(y: Array) -> Array:
        return gaps_in_frame(domain, frame, y)

    def drift(y: Array, v: Array, time: Array) -> tuple[Array, Array]:
        def to_next_wall(carry: Any) -> Any:
            count, y, v, left = carry
            times = LinearFlow().times_to_walls(gaps, y, v)
            wall, arrival = jnp.argmin(times), jnp.min(times)
            pull_back = jax.vjp(gaps, y)[1]
            (normal,) = pull_back((jnp.arange(len(times)) == wall).astype(y.dtype))
            hits = arrival < left
            moved = jnp.where(hits, arrival, left)
            turned = jnp.where(hits, reflected(v, normal), v)
            return count + 1, y + moved * v, turned, left - moved

        # The way back has as many reflections, so giving up on both is reversible.
        most, first = 64 + 8 * y.size, (0, y, v, time)
        if is_lockstep:
            last = lax.fori_loop(
                0, 4 + y.size // 3, lambda _, c: to_next_wall(c), first
            )
        else:
            goes_on = lambda c: (c[3] > 0) & (c[0] < most)  # noqa: E731
            last = lax.while_loop(goes_on, to_next_wall, first)
        _, y, v, left = last
        return jnp.where(left > 0, jnp.nan, y), v

    return drift
