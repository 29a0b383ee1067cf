"""Section 5.2 and appendix D of Sutton and Fearnhead (2023): splitting a polynomial.

Run it with `python -m benchmarks.papers.minimal_decomposition`. The paper states that
the minimal split lowers the envelope of its cubic by about 0.33 on average. For a
quintic, whose coefficients it does not give, it finds a far better envelope at a
similar cost, and on the banana very similar run times. Our quintic has two humps of its
own.
"""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

import pdmpjax as pdmp
from benchmarks import common
from benchmarks.papers.measures import banana, efficiency
from pdmpjax import bounds
from pdmpjax.envelope import over_polynomial

QUINTIC = np.poly([0.1, 0.7, 1.1, 1.7, 2.0])


def mean_height(minimal: bool) -> float:
    """Of the envelope of -t³ + 3t² - 3t + 3 over [0, 1]."""
    terms = list(jnp.array([3.0, -3.0, 3.0, -1.0]))
    knots, heights, slopes = over_polynomial(terms, jnp.asarray(1.0), 2, minimal)
    return float(jnp.diff(knots) @ (heights + slopes * jnp.diff(knots) / 2))


def run(target: Any, init: Any, bound: Any, events: int) -> Array:
    return efficiency(pdmp.simulate(target, init, 0, None, events, bound))


def main() -> None:
    args = common.set_up(common.parser(__doc__))
    events = 2000 if args.quick else 100_000
    split, least = mean_height(False), mean_height(True)
    common.header("cubic's envelope", "sign-split", "minimal", "difference", "paper")
    common.row("mean height", split, least, split - least, "about 0.33")
    print()

    clock = pdmp.Clock(
        lambda x, v: 5 * jnp.polyval(QUINTIC, x[0]), lambda k, x, v: (0 * x, v)
    )
    quintic = pdmp.Process([clock], lambda key, x: jnp.ones_like(x))
    cases = [("quintic", quintic, 0.0, 5, 2.0), ("banana", banana, np.ones(2), 3, 4.0)]
    common.header("rate", "horizon", "split", "efficiency", "µs per event")
    for name, target, init, degree, length in cases[: 1 if args.quick else None]:
        for minimal in (False, True):
            horizon = bounds.FixedHorizon(length)
            bound = bounds.Polynomial(degree, minimal=minimal, horizon=horizon)
            compiled = jax.jit(partial(run, target, init, bound, events))
            compiled().block_until_ready()
            found, seconds = common.timed(compiled)
            kind = "minimal" if minimal else "sign-split"
            common.row(name, length, kind, found, 1e6 * seconds / events)


if __name__ == "__main__":
    main()
