"""Builds the engine and the chains that a design asks for."""

import jax
import numpy as np

from pdmpjax.bounds.rows import Watch
from pdmpjax.driver.chains import Chains
from pdmpjax.engines.adjusted.engine import AdjustedEngine
from pdmpjax.engines.base import Engine, Tuning
from pdmpjax.engines.thinning.engine import ThinningEngine
from pdmpjax.preconditioners import Preconditioner
from pdmpjax.process import Bound
from pdmpjax.warmup.design import Design


def engine_for(
    design: Design,
    name: str,
    frame: Preconditioner,
    bound: Bound | None = None,
    watch: Watch | None = None,
) -> Engine:
    """The engine of this name. A sampler may set itself up for this one frame.

    Only a subsampled one takes a `watch`.
    """
    model, request = design.model, design.request
    if name == "adjusted":
        return AdjustedEngine(model, steers_in_float32=design.steers_in_float32)
    typed = jax.tree.map(lambda x: np.asarray(x, model.start.dtype), frame)
    options = {"watch": watch} if watch else {}
    sampler = request.sampler.prepared_for(model, typed, **options)
    # The host checks the draws themselves, which is more thorough.
    return ThinningEngine(
        model, sampler, bound or request.bound, design.has_own_observers, False
    )


def chains_for(design: Design, engine: Engine, tuning: Tuning) -> Chains:
    """Chains for any tuning of these shapes."""
    return Chains(engine, tuning, design.observers, design.placement, design.patience)
