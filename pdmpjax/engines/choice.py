"""What `engine="auto"` decides by. It reads graphs and counts, and never a clock.

So one key always gives one result.
"""

from typing import NamedTuple

from pdmpjax.bounds.automatic import enclosure_of
from pdmpjax.engines.costs import Costs
from pdmpjax.engines.request import Request
from pdmpjax.errors import SamplingError, UnsupportedOperationError
from pdmpjax.preconditioners import Frame
from pdmpjax.process import LinearFlow, Problem, Status
from pdmpjax.targets import Model, Potential, Slope

# Thinning keeps a model that it samples at up to this multiple of the other's cost.
ABOUT_AS_FAST = 1.5
# It is not even tried if a rough estimate gives this multiple.
_HOPELESS = 1.2 * ABOUT_AS_FAST
# Where the Metropolis test lacks digits, thinning may cost up to this multiple.
_WORTH_THE_DIGITS = 10

# The failures of thinning that the adjusted engine does not share.
_FAILURES = {
    Status.NOT_FINITE: "thinning met a gradient that is not finite",
    Status.OUTSIDE_SUPPORT: "the density has a wall that was not declared",
    Status.DISCONTINUOUS: "the density has a jump, or a gradient that is not its own",
    Status.COLLAPSED: "thinning found no finite bound on the event rate",
    Status.STUCK: "thinning made no headway",
}


class Verdict(NamedTuple):
    """An engine, why, and the costs by which counts may yet overturn thinning."""

    engine: str
    reason: str
    costs: Costs | None = None


def from_graph(model: Model, request: Request, has_host: bool = True) -> Verdict:
    """The engine that the model's graph points to. Nothing is compiled for it.

    A host can count, look for jumps and change engine later. Without one, the proof
    alone decides.
    """
    if request.has_own_sampler:
        return Verdict("thinning", "this kind of target has a sampler of its own")
    if model.may_jump and not has_host:
        reason = "the code leaves room for a jump or a wall, which thinning cannot see"
        return Verdict("adjusted", reason)
    slow = "by the size of its graph, thinning would cost at least {:.2g} times as much"
    # Even an enclosure that cost nothing would not make up for a high dimension.
    if has_host and (ratio := Costs.of(model, None).ratio()) > ABOUT_AS_FAST:
        return Verdict("adjusted", slow.format(ratio))
    x = model.start
    try:
        rate = Slope(Potential(model, Frame()))
        costs = Costs.of(model, enclosure_of(Problem(rate, LinearFlow(), x, x)))
    except UnsupportedOperationError as error:
        return Verdict("adjusted", error.reason)
    if has_host and (ratio := costs.ratio()) > ABOUT_AS_FAST:
        return Verdict("adjusted", slow.format(ratio))
    return Verdict("thinning", "its bound is proven, and it is about as fast", costs)


def with_misfit(verdict: Verdict, misfit: float) -> Verdict:
    """The verdict once the search has shown how far from normal the density is.

    Thinning's iterations grow at least as fast as that misfit, so its own warm-up
    can often be spared.
    """
    costs = verdict.costs
    if costs and costs.ratio(costs.fewest_iterations * (1 + misfit)) > _HOPELESS:
        return Verdict("adjusted", "the density is too far from normal for thinning")
    return verdict


def with_few_digits(model: Model, verdict: Verdict) -> Verdict:
    """The verdict once the potential has proved too noisy for a Metropolis test."""
    if (
        verdict.engine == "adjusted"
        and Costs.of(model, None).ratio() > _WORTH_THE_DIGITS
    ):
        return verdict
    reason = "rounding leaves the log density too few digits for a Metropolis test"
    return Verdict("thinning", reason)


def reason_to_leave(error: SamplingError | UnsupportedOperationError) -> str:
    """Why this error of thinning's calls for the adjusted engine, or "" if not."""
    if isinstance(error, UnsupportedOperationError):
        return error.reason
    return _FAILURES.get(error.status, "")
