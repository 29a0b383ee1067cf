"""What `simulate`, `observe` and `kernel` share: a run with no warm-up and no host."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from pdmpjax.arguments import as_position, flatten_like, is_traced
from pdmpjax.diagnostics.jumps import finds_jump_traced
from pdmpjax.engines.base import Loop
from pdmpjax.engines.runs import Run, Tally
from pdmpjax.engines.thinning import processes
from pdmpjax.engines.thinning.engine import ThinningEngine
from pdmpjax.preconditioners import Frame
from pdmpjax.process import Process, Stats, Status
from pdmpjax.program.compiled import is_staging, run_compiled
from pdmpjax.samplers import ZigZag, as_sampler
from pdmpjax.targets import Model, as_model
from pdmpjax.targets.evaluator import Evaluator
from pdmpjax.targets.model import require_finite_start
from pdmpjax.targets.potential import value_and_gradient

# The iterations that a run may take from one event or draw to the next.
PATIENCE = 1_000_000


class Subject:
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
    ) -> None:
        self.model: Model | None = None
        if isinstance(target, Process):
            if any(x is not None for x in (sampler, centre, preconditioner)):
                raise TypeError(
                    "A Process says itself how it moves, so leave out sampler, centre "
                    "and preconditioner."
                )
            self._process, self._bound = target, processes.as_bound(bound)
            self.start, self.layout = as_position(init)
        else:
            self.model = as_model(target, init, is_position)
            self.sampler = as_sampler(sampler, self.model.target, ZigZag())
            self._bound = processes.as_bound(bound, self.sampler)
            self.start, self.layout = self.model.start, self.model.layout
        self.frame = Frame(self.flat(centre, "centre"), self._scale(preconditioner))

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

    def set_up(self, check_start: bool = True) -> None:
        """Refuse a bad start, unless tracing hides it, and get the sampler ready."""
        if (model := self.model) is None:
            return
        if check_start and not (
            is_traced(model.start, model.potential) or is_staging()
        ):
            values, gradients = Evaluator(model)(np.asarray(model.start)[None])
            require_finite_start(model, values[0], gradients[0])
        self.sampler = self.sampler.prepared_for(model, self.frame)

    def may_be_dense(self, largest: int) -> bool:
        """Whether a dense preconditioner suits the sampler and the dimension."""
        return self.layout.size <= largest and not self.sampler.keeps_axes(self._bound)

    def loop(self, frame: Frame | None = None, block: int = 128) -> Loop:
        """The event loop, in the coordinates of this frame or of the subject's own."""
        if self.model is None:
            return processes.event_loop(self._process, self._bound, self.start, block)
        engine = ThinningEngine(self.model, self.sampler, self._bound, block=block)
        return engine.loop(engine.initial_tuning(frame or self.frame))

    def stats(self, loop: Loop, run: Run, tally: Tally, visited: Array) -> Stats:
        """The counts of a run, after a search for jumps between `visited` points."""
        status, model = run.particle.status, self.model
        share = 1.0 if model is None else self.sampler.epochs_per_iteration(model)
        if model is not None and model.may_jump:
            potential = value_and_gradient(model.potential, model.start).folded()
            jumps = finds_jump_traced(potential, visited[:-1], visited[1:])
            status = jnp.where(
                (status == 0) & jumps, Status.DISCONTINUOUS.value, status
            )
        counts = tally.events, tally.iterations, tally.violations
        return Stats(*counts, status, loop.certified, share)


@jax.custom_jvp
def _no_derivative(x: Array) -> Array:
    return x


@_no_derivative.defjvp
def _refuse_derivative(primals: Any, tangents: Any) -> Any:
    raise TypeError(
        "A simulated path cannot be differentiated: the result would miss how the "
        "events depend on the parameters, and so be wrong. Use pdmp.expectation for "
        "the gradient of an expectation, or jax.lax.stop_gradient on what goes in."
    )


def _guarded(leaves: list[Any]) -> list[Any]:
    return [
        _no_derivative(x)
        if is_traced(x) and jnp.issubdtype(x.dtype, jnp.inexact)
        else x
        for x in leaves
    ]


def run_pure(function: Callable[..., Any], *args: Any) -> Any:
    """`function(*args)`, compiled once for each structure, and not differentiable."""
    return run_compiled(function, *args, guard=_guarded)
