"""Bounds that need nothing from the user."""

from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from pdmpjax.arguments import as_count, require_positive
from pdmpjax.enclosure import Taylor, enclose_program
from pdmpjax.enclosure.values import filled, total
from pdmpjax.envelope import Envelope, line, over_quadratic, through
from pdmpjax.errors import UnsupportedOperationError
from pdmpjax.process import Bound, Limiter, Problem, Query
from pdmpjax.process.bounding import Unproven
from pdmpjax.process.horizon import UNLIMITED, AdaptiveHorizon, Horizon
from pdmpjax.program import REWRITES, Program, trace
from pdmpjax.targets import GradientRate

FOR_A_PROOF = (
    "For a proof, rewrite that line with covered operations (docs/coverage.md) or "
    "give it a rule with pdmp.register_rule."
)


def enclosure_of(problem: Problem) -> Program:
    """The function from `(x, v, horizon)` to a Taylor enclosure of the rate."""
    rate, flow, x, v = problem[:4]
    rate = rate.alone if isinstance(rate, GradientRate) else rate
    t = jnp.zeros((), x.dtype)

    def along(x: Array, v: Array, t: Array) -> Array:
        return rate(*flow(x, v, t))

    def enclosed(x: Array, v: Array, horizon: Array) -> Taylor:
        if (state := flow.enclosed(x, v)) is not None:
            return enclose_program(trace(rate, x, v, rewrites=REWRITES), state, horizon)
        program = trace(along, x, v, t, rewrites=REWRITES)
        return enclose_program(program, [x, v, Taylor(t, t + 1)], horizon)

    return trace(enclosed, x, v, t)


@dataclass(frozen=True)
class Certified(Bound):
    """The proven bound from Taylor enclosures. It refuses what it cannot prove.

    Args:
        pieces: how many straight pieces cover the quadratic bound.
        horizon: a policy. By default it adapts, and a linear rate needs none.
    """

    pieces: int = 4
    horizon: Horizon | None = None

    def __post_init__(self) -> None:
        as_count("pieces", self.pieces)

    def prepare(self, problem: Problem) -> Limiter:
        enclosure = enclosure_of(problem)
        shape = jax.tree.unflatten(enclosure.out_tree, enclosure.graph.outputs)
        straight = shape.mid is None and shape.rad is None

        def envelope(query: Query) -> tuple[Envelope, Any]:
            box = enclosure(query.x, query.v, query.horizon)
            height, slope, bend = (
                filled(term, box.c0).astype(query.x.dtype)
                for term in (total(box.c0, box.slack), box.c1, total(box.mid, box.rad))
            )
            if straight:
                return line(height, slope, query.horizon), ()
            arguments = height, slope, bend, query.horizon, self.pieces
            return over_quadratic(*arguments, pooled=not problem.signed), ()

        exact = straight and shape.slack is None
        default = UNLIMITED if exact else AdaptiveHorizon()
        return Limiter(envelope, self.horizon or default, certified=True)


@dataclass(frozen=True)
class Estimated(Bound):
    """A bound guessed from the rate on a grid. It proves nothing.

    The rate is joined by straight lines, which are raised by `safety` times its largest
    second difference. Watch `stats.violations`.
    """

    points: int = 6
    safety: float = 1.0
    horizon: Horizon | None = None

    def __post_init__(self) -> None:
        require_positive("safety", self.safety, or_zero=True)
        if as_count("points", self.points) < 4:
            raise ValueError(f"points must be at least 4, not {self.points}.")

    def prepare(self, problem: Problem) -> Limiter:
        def envelope(query: Query) -> tuple[Envelope, Any]:
            grid = np.linspace(0, 1, self.points, dtype=query.x.dtype) * query.horizon
            rates = jax.vmap(
                lambda t: problem.rate(*problem.flow(query.x, query.v, t)), out_axes=-1
            )(grid).astype(grid.dtype)
            bend = jnp.max(jnp.abs(jnp.diff(rates, 2)), axis=-1, keepdims=True)
            return through(jnp.asarray(grid), rates + self.safety * bend), ()

        # A horizon that shrinks more readily keeps the grid fine where the rate bends.
        cautious = AdaptiveHorizon(grow=1.02, shrink=0.8)
        return Limiter(envelope, self.horizon or cautious, False, unproven=Unproven())


@dataclass(frozen=True)
class Automatic(Bound):
    """The default: `Certified` where that can be done, and otherwise `Estimated`."""

    horizon: Horizon | None = None

    def prepare(self, problem: Problem) -> Limiter:
        try:
            return Certified(horizon=self.horizon).prepare(problem)
        except UnsupportedOperationError as error:
            limiter = Estimated(horizon=self.horizon).prepare(problem)
            return limiter._replace(unproven=Unproven(error.reason, FOR_A_PROOF))


TOO_LOOSE = (
    "The proven bound is far too loose for this model, as happens in a long recursion "
    "or with ill-conditioned matrices"
)


@dataclass(frozen=True)
class GivenUp(Automatic):
    """What `sample` puts in place of an automatic bound that it finds too loose."""

    def prepare(self, problem: Problem) -> Limiter:
        limiter = Estimated(horizon=self.horizon).prepare(problem)
        return limiter._replace(unproven=Unproven(TOO_LOOSE))
