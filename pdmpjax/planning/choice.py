"""What `engine="auto"` decides by. It reads graphs and counts, and never a clock.

So one key always gives one result.
"""

from typing import NamedTuple

from pdmpjax.bounds.automatic import enclosure_of
from pdmpjax.enclosure.rules import RULES
from pdmpjax.engines.costs import Costs, compilations, on_all_data
from pdmpjax.engines.plan import Cause, Reason
from pdmpjax.engines.request import Request
from pdmpjax.errors import SamplingError, UnsupportedOperationError
from pdmpjax.preconditioners import Frame
from pdmpjax.process import LinearFlow, Problem, Status
from pdmpjax.program.compiling.cache import remembered
from pdmpjax.program.compiling.fusion import for_accelerator
from pdmpjax.targets import Model, Potential, Slope
from pdmpjax.targets.potential import differentiated

# Thinning keeps a model that it samples at up to this multiple of the other's cost.
ABOUT_AS_FAST = 1.5
# It is not even tried if a rough estimate gives this multiple.
_HOPELESS = 1.2 * ABOUT_AS_FAST
# It may always compile this much longer, some three seconds, since the code is kept.
_SHORT_WAIT = 6e9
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


class Choice(NamedTuple):
    """An engine, why, and the costs by which counts may yet overturn thinning."""

    engine: str
    reason: Reason
    costs: Costs | None = None


def asked_for(request: Request) -> Choice | None:
    """The engine, if the user's arguments leave only one."""
    if request.needs_thinning:
        return Choice("thinning", Reason(Cause.ASKED, request.needs_thinning))
    if request.engine == "adjusted":
        return Choice(
            "adjusted", Reason(Cause.ASKED, 'engine="adjusted" was asked for')
        )
    if request.has_own_sampler:
        words = "this kind of target has a sampler of its own"
        return Choice("thinning", Reason(Cause.OWN_SAMPLER, words))
    return None


def from_graph(model: Model, draws: float | None = None) -> Choice:
    """The engine that the model's graph points to. Nothing is compiled for it.

    A host says how many `draws` it expects. It can count, look for jumps and change
    engine later. Without one, the proof alone decides.
    """

    def adjusted(words: str) -> Choice:
        return Choice("adjusted", Reason(Cause.GRAPH, words))

    has_host = draws is not None
    if for_accelerator():
        return adjusted("on an accelerator it takes fewer steps one after another")
    if model.may_jump and not has_host:
        return adjusted(
            "the code leaves room for a jump or a wall, which thinning cannot see"
        )
    slow = "by the size of its graph, thinning would cost at least {:.2g} times as much"
    if draws is not None:
        # Even an enclosure that cost nothing would not make up for a high dimension.
        if (ratio := Costs.of(model, None).ratio()) > ABOUT_AS_FAST:
            return adjusted(slow.format(ratio))
        own, further = compilations(model)
        ratio = 1 + further / (own + on_all_data(model, draws))
        # A missing rule is the better reason, and the enclosure soon meets it.
        if further > _SHORT_WAIT and ratio > ABOUT_AS_FAST and _has_rules(model):
            return adjusted(f"{slow.format(ratio)}, compilation included")
    try:
        costs = _with_enclosure(model)
    except UnsupportedOperationError as error:
        return adjusted(error.reason)
    if has_host and (ratio := costs.ratio()) > ABOUT_AS_FAST:
        return adjusted(slow.format(ratio))
    words = "its bound is proven" + ", and it is about as fast" * has_host
    return Choice("thinning", Reason(Cause.PROVEN, words), costs)


def _has_rules(model: Model) -> bool:
    nodes = differentiated(model).graph.nodes
    return all(n.op in RULES for n in nodes if n.uses_input and n.primitive)


def _with_enclosure(model: Model) -> Costs:
    def costs() -> Costs:
        rate, x = Slope(Potential(model, Frame())), model.start
        return Costs.of(model, enclosure_of(Problem(rate, LinearFlow(), x, x)))

    return remembered(("costs", model.structure), costs) if model.structure else costs()


def is_hopeless(costs: Costs, misfit: float) -> bool:
    """Whether the search has shown the density to be too far from normal for thinning.

    Thinning's iterations grow at least as fast as that misfit, so its own warm-up
    can often be spared.
    """
    return costs.ratio(costs.fewest_iterations * (1 + misfit)) > _HOPELESS


def is_worth_the_digits(model: Model) -> bool:
    """Whether thinning should take a potential too noisy for a Metropolis test."""
    return Costs.of(model, None).ratio() <= _WORTH_THE_DIGITS


def reason_to_leave(error: SamplingError | UnsupportedOperationError) -> Reason | None:
    """Why this error of thinning's calls for the adjusted engine, if it does."""
    if isinstance(error, UnsupportedOperationError):
        return Reason(Cause.FAILED, error.reason)
    words = _FAILURES.get(error.status)
    return Reason(Cause.FAILED, words) if words else None
