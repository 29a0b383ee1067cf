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
    design: Design, engine: str, found: Frame | None, has_field: bool = False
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
    return (
        Hierarchical.around(frame, has_field)
        if may_have_hubs(design, engine)
        else frame
    )


def may_have_hubs(design: Design, engine: str) -> bool:
    """Whether the preconditioner may be one that bends straight paths."""
    model, is_open = design.model, design.preconditioner in ("auto", "hierarchical")
    is_free = model.domain is None and model.layout.size > 1
    return engine == "adjusted" and is_open and is_free
