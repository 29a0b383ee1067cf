"""What the event loop asks of a bound."""

from collections.abc import Callable
from typing import Any, NamedTuple

from jax import Array

from pdmpjax.envelope import Envelope
from pdmpjax.process.flows import Flow
from pdmpjax.process.horizon import Horizon


class Query(NamedTuple):
    """Bound the rate from `(x, v)` on, for at most `horizon`.

    `memory` is what the bound returned last time, `elapsed` ago. If `jumped`, the
    particle has since left that course.
    """

    x: Array
    v: Array
    horizon: Array
    memory: Any
    elapsed: Array
    jumped: Array


class Unproven(NamedTuple):
    """Why a bound is only estimated, if it was not asked to be, and the remedy."""

    why: str = ""
    remedy: str = ""

    def __str__(self) -> str:
        what = "bound is estimated from a grid, not proven."
        first = f"{self.why}, so the {what}" if self.why else f"The {what}"
        last = "stats.violations counts the rates seen above the bound."
        return " ".join(filter(None, (first, self.remedy, last)))


class Limiter(NamedTuple):
    """A bound made ready for one rate.

    `envelope(query)` gives an envelope that starts at time zero, and a new memory. One
    that is not finite has the loop try a shorter horizon. `unproven` becomes a warning.
    """

    envelope: Callable[[Query], tuple[Envelope, Any]]
    horizon: Horizon
    certified: bool
    memory: Any = ()
    unproven: Unproven | None = None


class Problem(NamedTuple):
    """A rate to bound along a flow, with a position and velocity for their shapes.

    The envelope has to cover only the sum of the rate's positive parts, unless it must
    be `signed`: then it covers each entry of the rate, negative or not.
    """

    rate: Callable[[Array, Array], Array]
    flow: Flow
    x: Array
    v: Array
    signed: bool = False


class Bound:
    """A way to bound a rate."""

    # Whether it holds for Zig-Zag only along the target's own axes, which rules out a
    # dense preconditioner.
    needs_axes: bool = False

    def prepare(self, problem: Problem) -> Limiter:
        """Do what can be done before the loop starts."""
        raise NotImplementedError
