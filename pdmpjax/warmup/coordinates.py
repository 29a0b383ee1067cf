"""Which preconditioner an engine starts warm-up with."""

import numpy as np

from pdmpjax.preconditioners import Frame, Hierarchical, LowRank, Preconditioner
from pdmpjax.warmup.design import Design

# Above this dimension a dense preconditioner costs more than it tends to save.
_LARGEST_DENSE = 256
# A step of the adjusted engine is cheap, so there the matrix has to be small outright,
# or small beside the model's own work.
_ALWAYS_DENSE = 72


def linear_kind(design: Design, engine: str) -> str | None:
    """The kind of the preconditioner, or of its linear layer if it has hubs."""
    if design.preconditioner not in ("auto", "hierarchical"):
        return design.preconditioner
    size, request = design.model.layout.size, design.request
    if engine == "thinning":
        keeps_axes = request.sampler.keeps_axes(request.bound)
        return "dense" if size <= _LARGEST_DENSE and not keeps_axes else "diagonal"
    is_cheap = size <= _LARGEST_DENSE and size**2 <= design.model.cost
    return "dense" if size <= _ALWAYS_DENSE or is_cheap else "low-rank"


def first_preconditioner(
    design: Design, engine: str, found: Frame | None
) -> Preconditioner:
    """The one that matches the search's Gaussian. Without that, one of its shapes."""
    model, kind = design.model, linear_kind(design, engine)
    size = model.layout.size
    if found is None:
        found = Frame(
            np.zeros(size), np.eye(size) if kind == "dense" else np.ones(size)
        )
    centre = None if model.target.has_atoms else found.centre
    frame: Frame | LowRank = Frame(centre, found.scale if kind else np.ones(size))
    if kind == "low-rank":
        frame = LowRank.around(Frame(centre, found.marginal_scales()))
    may_have_hubs = engine == "adjusted" and model.domain is None and size > 1
    if may_have_hubs and design.preconditioner in ("auto", "hierarchical"):
        return Hierarchical.around(frame)
    return frame
