"""What a call does about a posterior with several modes."""

from dataclasses import replace
from functools import partial
from typing import Any

from jax import Array

from pdmpjax.diagnostics import modes
from pdmpjax.engines.plan import Cause, Plan, Reason
from pdmpjax.planning.call import Call
from pdmpjax.planning.coordinates import with_coordinates
from pdmpjax.preconditioners.mixture import Mixture
from pdmpjax.program import Program
from pdmpjax.program.compiling.ownership import owned
from pdmpjax.targets import Model
from pdmpjax.targets.model import trace_density
from pdmpjax.targets.potential import value_and_gradient

TEMPERED = Reason(Cause.ASKED, "tempering=True was asked for")


def with_jumps(plan: Plan, call: Call) -> Plan:
    """The plan of the adjusted engine, with jumps and any tempering that is wanted."""
    kind = with_coordinates(plan, call).coordinates
    return replace(
        plan,
        coordinates="dense" if kind == "dense" else "diagonal",
        has_hubs=False,
        awaits_hubs=False,
        steers_in_float32=False,
        jumps=True,
        tempers=call.tempering,
    )


def warnings_without_jumps(call: Call, mixture: Mixture, draws: Any) -> list[str]:
    """One if, by a window's draws, the run's would not weigh the modes."""
    if draws.size:
        factor = call.expected_draws / (draws.size / draws.shape[-1])
        if not modes.are_unweighed_by(draws, mixture, factor):
            return []
    return [
        f"{modes.UNWEIGHED} Jumps between modes would weigh them, but cannot be used: "
        f"{call.obstacle_to_jumps}. Change that."
    ]


def prior_of(model: Model) -> Program | None:
    """The potential and the gradient of the model's prior, if it has a proper one."""
    if not model.target.has_proper_prior():
        return None
    potential = trace_density(partial(_flat_prior, model), model.start)
    return owned(value_and_gradient(potential, model.start))


def _flat_prior(model: Model, x: Array) -> Array:
    return model.target.prior_potential_at(model.layout.unflatten(x))
