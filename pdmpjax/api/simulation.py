"""What `simulate`, `observe` and `kernel` share: a run with no warm-up and no host."""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from pdmpjax.arguments import as_position, flatten_like, is_traced, with_floats_as
from pdmpjax.engines.adjusted.engine import tuning_for
from pdmpjax.engines.base import Engine, Tuning
from pdmpjax.engines.chain import Chain
from pdmpjax.engines.plan import Plan
from pdmpjax.engines.request import as_bound, as_request
from pdmpjax.engines.runs import PATIENCE
from pdmpjax.engines.thinning import processes
from pdmpjax.planning import choice
from pdmpjax.planning.building import engine_for
from pdmpjax.planning.warm_start import WarmStart
from pdmpjax.preconditioners import Frame
from pdmpjax.process import Process
from pdmpjax.program.compiling.compiled import (
    is_staging,
    run_compiled,
    without_derivatives,
)
from pdmpjax.program.compiling.fusion import default_platform
from pdmpjax.samplers import ForwardEventChain, ZigZag
from pdmpjax.targets import Model, as_model
from pdmpjax.targets.evaluator import Evaluator
from pdmpjax.targets.integers import WITHOUT_WARM_UP, refuse_integers
from pdmpjax.targets.model import require_finite_start


class Simulation:
    """A process or a target with its sampler, checked and traced at `init`."""

    def __init__(
        self,
        target: Any,
        init: Any,
        sampler: Any,
        bound: Any,
        centre: Any = None,
        preconditioner: Any = None,
        is_position: bool = False,
        engine: str = "thinning",
        warm: WarmStart | None = None,
    ) -> None:
        self.model: Model | None = None
        if isinstance(target, Process):
            if any(x is not None for x in (sampler, centre, preconditioner, warm)):
                raise TypeError(
                    "A Process says itself how it moves, so leave out sampler, centre, "
                    "preconditioner and warm_start."
                )
            if engine == "adjusted":
                raise ValueError(
                    'engine="adjusted" needs a density, and a Process has none. Leave '
                    "out `engine`."
                )
            self._process, self._bound = target, as_bound(bound)
            self.start, self.layout = as_position(init)
        else:
            self.model = as_model(target, init, is_position)
            refuse_integers(self.model.target.integers, *WITHOUT_WARM_UP)
            # A tuning is that of the sampler which `sample` takes.
            general = ForwardEventChain() if warm else ZigZag()
            self._request = as_request(
                engine, self.model.target, sampler, bound, general
            )
            self.start, self.layout = self.model.start, self.model.layout
        self.frame: Any = Frame(
            self.flat(centre, "centre"), self._scale(preconditioner)
        )
        self._warm = warm
        if warm:
            warm.require_same_parameters(self.layout)
            self.frame = self._typed(warm.tuning.frame)

    def _typed(self, tree: Any) -> Any:
        return jax.tree.map(jnp.asarray, with_floats_as(self.start.dtype, tree))

    @cached_property
    def plan(self) -> Plan:
        """With no warm-up there are no counts, so "auto" goes by the proof alone."""
        assert self.model is not None
        if self._warm:
            if plan := self._warm.plan_for(self.model, self._request):
                return plan
            raise ValueError(
                "The coordinates of warm_start do not suit this target, engine or "
                "sampler. Make that result with the same engine and sampler."
            )
        asked = choice.asked_for(self._request)
        engine, reason, _ = asked or choice.from_graph(self.model)
        return Plan(engine, reason, subsamples=self._request.subsamples)

    def flat(self, value: Any, name: str) -> Array | None:
        """A pytree like the position as a flat vector, if it is given."""
        if value is None:
            return None
        return flatten_like(value, self.layout, name, self.start.dtype)

    def _scale(self, scale: Any) -> Array | None:
        size = self.layout.size
        square = hasattr(scale, "shape") and scale.shape == (size, size)
        if not square and isinstance(scale, list):
            square = np.shape(jax.tree.map(lambda _: 0, scale)) == (size, size)
        if square:
            scale = jnp.asarray(scale, self.start.dtype)
        else:
            scale = self.flat(scale, "preconditioner")
        if scale is None or is_traced(scale):
            return scale
        values = np.asarray(scale)
        usable = np.isfinite(values).all()
        if not (usable and (np.linalg.slogdet(values)[0] if square else values.all())):
            raise ValueError(
                "preconditioner must be finite and invertible: standard deviations "
                "shaped like the position, or a Cholesky factor of the covariance."
            )
        return scale

    def require_finite_start(self) -> None:
        """Refuse a bad start, unless tracing hides it."""
        model = self.model
        if model and not (is_traced(model.start, model.potential) or is_staging()):
            values, gradients = Evaluator(model)(np.asarray(model.start)[None])
            require_finite_start(model, values[0], gradients[0])

    def engine(self, block: int = 128) -> Engine | None:
        """The engine, with its sampler set up. A `Process` needs none."""
        if self.model is None:
            return None
        return engine_for(self.plan, self.model, self._request, self.frame, block)

    def chain(
        self,
        engine: Engine | None,
        spacing: Any,
        patience: int = PATIENCE,
        block: int = 128,
        step_size: Any = None,
    ) -> Chain:
        """The chain, in the simulation's coordinates."""
        if engine is None:
            parts = self._process, self._bound, self.start, default_platform(), block
            tuning = Tuning(self.frame, {}, spacing)
            return Chain(processes.event_loop(*parts), tuning, None, patience)
        tuning = engine.initial_tuning(self.frame)
        if self._warm:
            tuning = self._typed(self._warm.tuning_for(engine, self.frame))
            spacing = tuning.spacing if spacing is None else spacing
        if step_size is not None and engine.name == "adjusted":
            tuning = tuning_for(self.frame, step_size, 8 * step_size)
        return Chain.of(engine, tuning._replace(spacing=spacing), patience)


def run_pure(function: Callable[..., Any], *args: Any) -> Any:
    """`function(*args)`, compiled once for each structure, and not differentiable."""
    return run_compiled(function, *args, guard=without_derivatives)
