"""One chain as pure functions, `init` and `step`. Every entry point runs these."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from pdmpjax.arguments import is_traced
from pdmpjax.diagnostics.jumps import finds_jump_traced
from pdmpjax.engines.base import Engine, Loop, Tuning
from pdmpjax.engines.runs import (
    ENDLESS,
    PATIENCE,
    Leg,
    Pace,
    Run,
    Tally,
    begin,
    begin_at_seed,
    seeded_key,
)
from pdmpjax.observers.group import Observers
from pdmpjax.process import Stats, Status
from pdmpjax.process.bounding import Unproven
from pdmpjax.process.lanes import only_if
from pdmpjax.targets.potential import differentiated


class State(NamedTuple):
    """All that a chain needs to go on. On the host each leaf has a chain axis.

    The leaves may stay on an accelerator. The properties fetch what they need.
    """

    run: Run
    observed: list[Any]

    @property
    def position(self) -> Any:
        """Where each chain is, in preconditioned coordinates."""
        return _fetched(self.run.particle.x)

    @property
    def status(self) -> Any:
        return _fetched(self.run.particle.status)

    @property
    def active(self) -> Any:
        left = _fetched((self.run.draws_left, self.run.events_left))
        return (left[0] != 0) & (left[1] != 0) & (self.status == 0)

    def with_status(self, status: Array) -> "State":
        particle = self.run.particle._replace(status=jnp.full_like(self.status, status))
        return self._replace(run=self.run._replace(particle=particle))

    def extended(self, num_draws: np.ndarray) -> "State":
        """The state on the host, set to make so many more draws and no other limit."""
        left: Any = num_draws.astype(np.int32)
        run = self.run._replace(draws_left=left, events_left=0 * left + ENDLESS)
        return self._replace(run=run)


def _fetched(tree: Any) -> Any:
    return tree if is_traced(tree) else jax.device_get(tree)


@jax.tree_util.register_static
@dataclass(frozen=True)
class Traits:
    """What is known of a loop once it is built. A traced function can return it.

    Attributes:
        patience: the iterations that a draw may take. The others are a `Loop`'s.
    """

    certified: bool
    unproven: Unproven | None
    block: int
    pauses_at_draws: bool
    patience: int


class Transition(NamedTuple):
    """Where one draw has taken a particle, and what that took."""

    particle: Any
    x: Array
    stats: Stats
    counts: dict[str, Array]


@dataclass(frozen=True)
class Chain:
    """A loop with its tuning, which may be traced. A user's `Process` has no engine."""

    loop: Loop
    tuning: Tuning
    engine: Engine | None = None
    patience: int = PATIENCE
    observers: Observers | None = None

    @staticmethod
    def of(
        engine: Engine,
        tuning: Tuning,
        patience: int = PATIENCE,
        observers: Observers | None = None,
        counts_events: bool = False,
    ) -> "Chain":
        loop = engine.loop(tuning, counts_events)
        return Chain(loop, tuning, engine, patience, observers)

    @property
    def traits(self) -> Traits:
        loop = self.loop
        basics = loop.certified, loop.unproven, loop.block, loop.pauses_at_draws
        return Traits(*basics, self.patience * loop.patience_unit)

    def init(
        self, seed: Array, y: Array, num_draws: Any, events: Any = ENDLESS
    ) -> State:
        """A chain at y that ends at so many draws or events, from four random words."""
        loop, (frame, _, spacing) = self.loop, self.tuning
        particle = loop.start(seeded_key(seed[:2]), y)
        run = begin_at_seed(seed[2:], particle, spacing, num_draws, events)
        watching = self.observers
        return State(run, watching.init(particle, loop.flow, frame) if watching else [])

    def step(
        self, state: State, blocks: Any = ENDLESS, rows: int = 0
    ) -> tuple[State, Tally]:
        """Run to the end, for so many blocks, or until over `rows` draws are held."""
        loop, (frame, _, spacing), watching = self.loop, self.tuning, self.observers

        def recorder(states: list[Any], leg: Leg) -> list[Any]:
            assert watching is not None
            return watching.update(states, leg, loop.flow, frame)

        run, tally, observed = loop.advance(
            state.run,
            Pace(spacing, blocks, self.patience),
            rows and loop.draws_per_block + rows,
            recorder if watching else None,
            state.observed,
        )
        return State(run, observed), tally

    def particle(self, key: Array, x: Array) -> Any:
        """A particle at the target's point x, for `transition`."""
        return self.loop.start(key, self.tuning.frame.inverse(x))

    def transition(self, key: Array, particle: Any, x: Array) -> Transition:
        """One draw from x. The density may have changed since the particle's last."""
        frame, _, spacing = self.tuning
        # By default a GPU rounds the preconditioner's products far too coarsely.
        with jax.default_matmul_precision("highest"):
            # The way back from x is dear, and in a funnel's neck it loses digits.
            has_moved = jnp.any(frame.forward(particle.x) != x)
            y = only_if(has_moved, lambda: frame.inverse(x), particle.x)
            run = begin(key, self.loop.resume(particle, y), spacing, 1)
            state, tally = self.step(State(run, []))
            end = frame.forward(state.position)
        stats = self.stats(state.status, tally, jnp.stack([x, end]))
        particle = state.run.particle._replace(status=stats.status)
        return Transition(particle, end, stats, tally.counts)

    def stats(self, status: Array, tally: Tally, visited: Array) -> Stats:
        """The counts of a run with no host, after a search for jumps between points."""
        share = 1.0
        if (engine := self.engine) is not None:
            share = engine.sampler.epochs_per_iteration(engine.model)
            status = status_after_search_for_jumps(engine, status, visited)
        return Stats.of(tally.counts, status, self.loop.certified, share)


def status_after_search_for_jumps(
    engine: Engine, status: Array, visited: Array
) -> Array:
    """The status, or `DISCONTINUOUS` if the engine has missed a jump between points."""
    if engine.sees_density or not engine.model.may_jump:
        return status
    potential = differentiated(engine.model).folded()
    jumps = finds_jump_traced(potential, visited[:-1], visited[1:])
    return jnp.where((status == 0) & jumps, Status.DISCONTINUOUS.value, status)
