"""Which kind of preconditioner a plan has, and the one that warm-up starts with."""

from dataclasses import replace

import numpy as np

from pdmpjax.engines.plan import Plan
from pdmpjax.planning.call import Call
from pdmpjax.preconditioners import Frame, Hierarchical, LowRank, Preconditioner
from pdmpjax.targets import Model

# Above this dimension a dense preconditioner costs more than it tends to save.
_LARGEST_DENSE = 256
# A step of the adjusted engine is cheap, so there the matrix has to be small outright,
# or small beside the model's own work.
_ALWAYS_DENSE = 72


def with_coordinates(plan: Plan, call: Call) -> Plan:
    """The plan with the kind of coordinates that suits its engine."""
    model, is_open = call.model, call.preconditioner in ("auto", "hierarchical")
    kind = _linear_kind(plan, call) if is_open else call.preconditioner
    is_free = model.domain is None and model.layout.size > 1
    has_hubs = plan.engine == "adjusted" and is_open and is_free
    return replace(plan, coordinates=kind, has_hubs=has_hubs)


def _linear_kind(plan: Plan, call: Call) -> str:
    model = call.model.as_written if plan.as_written else call.model
    size, request = model.layout.size, call.request.with_subsampling(plan.subsamples)
    if plan.engine == "thinning":
        keeps_axes = request.sampler.keeps_axes(request.bound)
        return "dense" if size <= _LARGEST_DENSE and not keeps_axes else "diagonal"
    is_cheap = size <= _LARGEST_DENSE and size**2 <= model.cost
    return "dense" if size <= _ALWAYS_DENSE or is_cheap else "low-rank"


def first_preconditioner(
    plan: Plan, model: Model, found: Frame | None, field: str | None = None
) -> Preconditioner:
    """The one that matches the search's Gaussian. Without that, one of its shapes."""
    size, kind = model.layout.size, plan.coordinates
    if found is None:
        found = Frame(
            np.zeros(size), np.eye(size) if kind == "dense" else np.ones(size)
        )
    centre = None if model.target.has_atoms else found.centre
    frame: Frame | LowRank = Frame(centre, found.scale if kind else np.ones(size))
    if kind == "low-rank":
        frame = LowRank.around(Frame(centre, found.marginal_scales()))
    return Hierarchical.around(frame, field) if plan.has_hubs else frame
