"""`kernel`: a process as a Markov kernel, in the style of BlackJAX."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
from jax import Array

from pdmpjax.api.simulation import Simulation, run_pure
from pdmpjax.arguments import as_count, as_key, is_traced, require_positive_number
from pdmpjax.diagnostics import reporting
from pdmpjax.engines.request import as_bound, require_engine
from pdmpjax.engines.runs import PATIENCE
from pdmpjax.planning.building import SHORT_BLOCK
from pdmpjax.process import Stats
from pdmpjax.results.result import Result, as_warm_start
from pdmpjax.samplers import ZigZag
from pdmpjax.settings import usual_settings
from pdmpjax.targets import BaseTarget, DataTarget


class KernelState(NamedTuple):
    """`position` may be replaced between steps, as in a Gibbs sampler.

    `particle` holds the velocity and what the engine has learnt.
    """

    position: Any
    particle: Any


class Kernel(NamedTuple):
    """`init(position, key) -> state` and `step(key, state) -> (state, stats)`."""

    init: Callable[[Any, Any], KernelState]
    step: Callable[[Any, KernelState], tuple[KernelState, Stats]]


def kernel(
    target: Any,
    sampler: Any = None,
    duration: Any = None,
    bound: Any = None,
    *,
    centre: Any = None,
    preconditioner: Any = None,
    patience: int = PATIENCE,
    engine: str | None = None,
    step_size: Any = None,
    warm_start: Result | None = None,
) -> Kernel:
    """A kernel whose step runs the process for `duration`. Put the step under `jit`.

    The other arguments are those of `simulate`. A failed step sets `stats.status`,
    which then stays set, and outside `jit` it raises `SamplingError`.

    Args:
        duration: by default 1, or the time between the draws of `warm_start`.
        engine: "thinning", which is the default, "adjusted", or "auto" for thinning
            wherever it is proven.
        step_size: the adjusted engine's, in preconditioned coordinates. The default of
            0.5 suits standard deviations near one.
        warm_start: a result of `sample`, whose engine, coordinates and step are used.

    >>> import jax.numpy as jnp
    >>> zigzag = kernel(lambda x: -jnp.sum(x**2) / 2)
    >>> state = zigzag.init(jnp.zeros(2), 0)
    >>> state, stats = zigzag.step(1, state)
    """
    require_positive_number("duration", duration)
    patience = as_count("patience", patience)
    require_positive_number("step_size", step_size)
    warm = as_warm_start(warm_start)
    engine = ("auto" if warm else "thinning") if engine is None else engine
    require_engine(engine)
    if warm and any(x is not None for x in (centre, preconditioner, step_size)):
        raise ValueError(
            "warm_start gives the coordinates and the step, so leave out centre, "
            "preconditioner and step_size."
        )
    if duration is None and not warm:
        duration = 1.0
    as_bound(bound)
    if step_size is not None and engine == "thinning":
        raise ValueError(
            'Thinning has no step. Leave out step_size, or pass engine="adjusted".'
        )
    if isinstance(target, DataTarget) and sampler is None:
        sampler = ZigZag()
    if not getattr(sampler, "reads_all_data", True):
        raise ValueError(
            "Subsampling would repeat its set-up over all the data at every step of a "
            "kernel. Use pdmp.sample or pdmp.simulate, or a sampler such as ZigZag()."
        )

    options = duration, patience, SHORT_BLOCK, step_size

    def simulation_at(init: Any, is_position: bool = False) -> Simulation:
        given = sampler, bound, centre, preconditioner
        return Simulation(target, init, *given, is_position, engine, warm)

    own = target if isinstance(target, BaseTarget) else BaseTarget()

    def state_at(simulation: Simulation, x: Array, particle: Any) -> KernelState:
        return KernelState(own.parameters_at(simulation.layout.unflatten(x)), particle)

    @usual_settings()
    def init(position: Any, key: Any) -> KernelState:
        simulation, key = simulation_at(position), as_key(key)
        simulation.require_finite_start()
        runs_on = simulation.engine(SHORT_BLOCK)

        def start(key: Array, x: Array) -> KernelState:
            chain = simulation.chain(runs_on, *options)
            reporting.warn_of_unproven_bound(chain.loop.unproven)
            particle = chain.particle(key, x)
            return state_at(simulation, x, particle)

        return run_pure(start, key, simulation.start)

    @usual_settings()
    def step(key: Any, state: KernelState) -> tuple[KernelState, Stats]:
        if not isinstance(state, KernelState):
            raise TypeError("step takes (key, state), with a state from kernel.init.")
        position, key = own.position_at(state.position), as_key(key)
        simulation = simulation_at(position, True)
        runs_on = simulation.engine(SHORT_BLOCK)

        def move(key: Array, x: Array, particle: Any) -> tuple[KernelState, Stats]:
            chain = simulation.chain(runs_on, *options)
            particle, end, stats, _ = chain.transition(key, particle, x)
            return state_at(simulation, end, particle), stats

        # By default a GPU rounds the preconditioner's products far too coarsely.
        with jax.default_matmul_precision("highest"):
            state, stats = run_pure(move, key, simulation.start, state.particle)
        if not is_traced(stats):
            if stats.status != 0:
                raise reporting.failure(stats.status, "The step")
            reporting.warn_of_violations(stats)
        return state, stats

    return Kernel(init, step)
