"""The Metropolis correction, with retries at smaller steps (delayed rejection).

A trajectory's *error* is the rise of the potential less the work that its steps did.
Each transition draws one exponential *margin*, and accepts a trajectory whose error
is below it. That is the Metropolis rule. A rejection reverses the velocity.

If the error is far above the margin, the step was too coarse for this region, and
the transition is *retried* one level down: from the same start, with the same budgets
and for the same time, in smaller steps. To keep that reversible, a retry is accepted
only if the way back would have come to the same level. So each coarser level is
*checked* from the proposal, and has to be too coarse from there as well.

A trajectory runs in segments of equal cost, so that chains under `vmap` do not wait for
one another. This file decides, after each segment, what the next one is.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from pdmpjax.process.lanes import select

# Each level divides the step by two to this power, and multiplies the segments so.
HALVINGS = 2
DEEPEST_LEVEL = 4
# A trajectory fails if its error is this far above the margin. Nearer misses are a
# matter of chance, and would seldom pass the check from the proposal.
_FAR = 1.0


class Point(NamedTuple):
    """A state of the chain, and by how much the error may grow from there.

    `x` is the position `y` in the target's own coordinates.
    """

    y: Array
    x: Array
    v: Array
    potential: Array
    log_acceptance_margin: Array


class Transition(NamedTuple):
    """A transition under way.

    Attributes:
        current: the chain's state. The next transition starts there.
        head: where the running trajectory has got to.
        proposal: the end of the last retry, while it is being checked.
        level: that of the running trajectory. The first try has level 0.
        segments: how many of that trajectory's segments have run.
        checking: whether it runs back from the proposal.
    """

    current: Point
    head: Point
    proposal: Point
    level: Array
    segments: Array
    checking: Array

    @property
    def is_fresh(self) -> Array:
        """Whether no segment of it has run yet."""
        return (self.level == 0) & ~self.checking

    @property
    def refinement(self) -> Array:
        """How many of the running trajectory's steps make one of the first try."""
        return 1 << (HALVINGS * self.level)


class Verdict(NamedTuple):
    """Whether a transition has ended, and how."""

    ended: Array
    accepted: Array


def at_rest(point: Point) -> Transition:
    """The transition that is about to start from this point."""
    zero = jnp.zeros((), jnp.int32)
    return Transition(point, point, point, zero, zero, zero > 0)


def after_segment(
    state: Transition, head: Point, curable: Array
) -> tuple[Transition, Verdict]:
    """The transition once its running trajectory has got to `head`.

    `curable` says whether smaller steps could lessen the segment's error.
    """
    level, checking = state.level, state.checking
    failed = ~(
        jnp.isfinite(head.log_acceptance_margin) & (head.log_acceptance_margin > -_FAR)
    )
    too_coarse = failed & curable
    arrived = ~failed & (state.segments + 1 == state.refinement)
    proposes = ~checking & arrived & (head.log_acceptance_margin > 0)
    proposal = select(proposes, head, state.proposal)

    # A proposal, or a check that it passed, leads on to the next coarser level.
    passes = proposes | (checking & too_coarse)
    accepted, checks = passes & (level == 0), passes & (level > 0)
    retries = ~checking & too_coarse & (level < DEEPEST_LEVEL)
    goes_on = ~failed & ~arrived
    ended = ~(checks | retries | goes_on)

    rejected = select(ended, _reversed(state.current), state.current)
    current = select(accepted, proposal, rejected)
    head = select(goes_on, head, select(checks, _reversed(proposal), state.current))
    following = Transition(
        current,
        head,
        proposal,
        jnp.where(ended, 0, level + retries - checks),
        jnp.where(goes_on, state.segments + 1, 0),
        checks | (checking & goes_on),
    )
    return following, Verdict(ended, accepted)


def _reversed(point: Point) -> Point:
    return point._replace(v=-point.v)
