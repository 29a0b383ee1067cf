"""The compiled chains of `sample`: warm-up and sampling run the very same code."""

import time
from collections.abc import Callable, Iterator
from functools import cached_property, partial
from typing import Any

import chex
import jax
import numpy as np
from jax import Array

from pdmpjax.arguments import with_floats_as
from pdmpjax.driver.placement import Placement, Spread
from pdmpjax.engines.base import Engine, Tuning
from pdmpjax.engines.chain import Chain, State, Traits
from pdmpjax.engines.runs import Tally
from pdmpjax.observers.group import Observers
from pdmpjax.program.compiling.fusion import for_accelerator
from pdmpjax.targets import Model

# Between rounds the host shows progress, saves, and hears Ctrl-C.
_ROUND_SECONDS = 0.25


class Chains:
    """Starts and advances all chains, for tunings shaped like `tuning`."""

    def __init__(
        self,
        engine: Engine,
        tuning: Tuning,
        observers: Observers,
        placement: Placement,
        patience: int,
    ) -> None:
        self.engine, self.observers, self.placement = engine, observers, placement
        self.dtype, self._patience = engine.model.start.dtype, patience
        size = engine.model.layout.size
        numbers = size * max(placement.batch_size, placement.chains // 4)
        # Each return to the host costs as much as some hundred small draws.
        self._rows = max(1, min(1024, 2**19 // numbers), min(8192, 2**16 // numbers))
        if for_accelerator():  # There a return also waits for the slowest chain.
            self._rows = max(1, min(1024, 2**24 // (size * placement.batch_size)))
        self._blocks = 8
        tuning, count = self.typed(tuning), np.zeros((), np.int32)
        seed, x = np.zeros(4, np.uint32), np.zeros(size, self.dtype)
        self._settings = None if observers else engine.settings
        example = (tuning, count, count), (seed, x)
        self._start = self._spread(self._started, *example)
        if self._settings and self._start.shapes[1].unproven:
            # The reason names a line of the user's code, which is no part of a key.
            self._settings = None
            self._start = self._spread(self._started, *example)
        self.state_shapes, self.traits = self._start.shapes
        self._shared = tuning, count
        self._advance = self._spread(self._advanced, self._shared, self.state_shapes)

    def _spread(
        self, method: Callable[..., Any], shared: Any, one: Any, *options: Any
    ) -> Spread:
        engine, role = self.engine, None
        if self._settings:
            own = method.__name__, options, self._patience, self._rows
            role = engine.name, self._settings, own

        def function(model: Model, shared: Any, each: Any) -> Any:
            return method(engine.with_model(model), shared, each, *options)

        return Spread(self.placement, engine.model, role, function, shared, one)

    @cached_property
    def _advance_counting(self) -> Any:
        """For a limit on events, which a parallel local scheduler would overshoot."""
        return self._spread(self._advanced, self._shared, self.state_shapes, True)

    def compile(self) -> None:
        """Compile now what would otherwise be compiled on first use."""
        self._advance.compiled.compile()

    def typed(self, tuning: Tuning) -> Tuning:
        """The tuning in the chains' precision."""
        tuning = tuning._replace(spacing=float(tuning.spacing))
        return with_floats_as(self.dtype, tuning)

    def frame_on_host(self, tuning: Tuning) -> Any:
        """The chains' preconditioner, as the host computes with it."""
        return with_floats_as(float, self.typed(tuning).frame)

    def in_target(self, tuning: Tuning) -> Callable[[np.ndarray], np.ndarray]:
        """The function that takes a tally's draws to the target's coordinates."""
        return partial(self.engine.in_target, self.frame_on_host(tuning))

    def _started(
        self, engine: Engine, shared: Any, each: tuple[Array, Array]
    ) -> tuple[State, Traits]:
        tuning, num_draws, events = shared
        chain = Chain.of(engine, tuning, self._patience, self.observers)
        return chain.init(*each, num_draws, events), chain.traits

    def _advanced(
        self, engine: Engine, shared: Any, state: State, counts_events: bool = False
    ) -> tuple[State, Tally]:
        tuning, blocks = shared
        options = self._patience, self.observers, counts_events
        return Chain.of(engine, tuning, *options).step(state, blocks, self._rows)

    def start(
        self,
        tuning: Tuning,
        entropy: list[int],
        x: np.ndarray,
        num_draws: int,
        events: int,
    ) -> State:
        """Chains at the rows of `x`. A chain's seed depends on its number alone."""
        chex.assert_shape(x, (None, self.engine.model.layout.size))
        seeds = np.stack(
            [
                np.random.SeedSequence([*entropy, i]).generate_state(4)
                for i in range(len(x))
            ]
        )
        tuning = self.typed(tuning)
        y = self.frame_on_host(tuning).inverse(x).astype(self.dtype)
        shared = tuning, np.int32(num_draws), np.int32(events)
        return self._start(shared, (seeds, y))[0]

    def rounds(
        self,
        tuning: Tuning,
        state: State,
        blocks: float = np.inf,
        steady: bool = False,
        iterations: Any = 0,
    ) -> Iterator[tuple[State, Tally]]:
        """Advance until all chains have ended, one has failed, or `blocks` have run.

        The draws never depend on the length of a round. That follows the clock unless
        it must be `steady`, the same in every run and every process.
        """
        tuning, done = self.typed(tuning), 0
        steady = steady or jax.process_count() > 1
        counting = self.traits.pauses_at_draws and (state.run.events_left > 0).any()
        advance = self._advance_counting if counting else self._advance
        while done < blocks and state.active.any():
            if state.status.any():
                return
            # So that a run that is carried on from a file keeps to the same rounds.
            scheduled = min(16 + np.max(iterations) // (8 * self.traits.block), 4096)
            count = int(min(scheduled if steady else self._blocks, blocks - done))
            began = time.perf_counter()
            state, tally = advance.on_device((tuning, np.int32(count)), state)
            tally = _on_host(tally)
            seconds = time.perf_counter() - began
            ran = max(1, -(-int(tally.iterations.max()) // self.traits.block))
            fitting = ran * _ROUND_SECONDS / seconds
            self._blocks = int(np.clip(fitting, 1, min(8 * self._blocks, 2**22)))
            if self.traits.pauses_at_draws and tally.num_draws.any():
                # Such a round ends once it has a few draws, with blocks to spare.
                count = min(count, ran + int(tally.num_draws.max()))
            done, iterations = done + count, iterations + tally.iterations.astype(int)
            yield state, tally


def _on_host(tally: Tally) -> Tally:
    """Only the rows that hold draws are fetched, in a few sizes that compile once."""
    rows = 1 << int(np.asarray(tally.num_draws).max()).bit_length()
    draws, marks = jax.tree.map(lambda x: x[:, :rows], (tally.draws, tally.marks))
    return jax.device_get(tally._replace(draws=draws, marks=marks))
