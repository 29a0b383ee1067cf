"""The compiled chains of `sample`: warm-up and sampling run the very same code."""

import time
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from pdmpjax.driver.placement import Placement
from pdmpjax.engines.local.loop import LocalLoop
from pdmpjax.engines.thinning import processes
from pdmpjax.engines.thinning.loop import EventLoop, Pace, Run, Tally, begin, seeded_key
from pdmpjax.engines.thinning.processes import Observers
from pdmpjax.process import Bound
from pdmpjax.samplers import Sampler
from pdmpjax.targets import Frame, Model

# Between rounds the host shows progress, saves, and hears Ctrl-C.
_ROUND_SECONDS = 0.25
# An observer costs O(d) an event. Above this d that swamps a local sampler's work.
_LARGEST_OBSERVED = 2000


class Tuning(NamedTuple):
    """What warm-up chooses. It is frozen afterwards.

    Attributes:
        frame: the preconditioner, `x = frame.centre + frame.scale y`.
        settings: the sampler's fields that were left open.
        spacing: the process time between draws.
    """

    frame: Frame
    settings: dict[str, Any]
    spacing: Any


class State(NamedTuple):
    """All that a chain needs to go on. On the host each leaf has a chain axis."""

    run: Run
    observed: list[Any]


@dataclass(frozen=True)
class Design:
    """What is run, as opposed to how it is tuned."""

    model: Model
    sampler: Sampler
    bound: Bound
    observers: Observers
    placement: Placement
    patience: int

    def __post_init__(self) -> None:
        large = self.model.layout.size > _LARGEST_OBSERVED
        if large and self.sampler.is_local and self.has_own_observers:
            raise ValueError(
                "Observers follow every coordinate at every event, which a local "
                f"sampler cannot afford above {_LARGEST_OBSERVED:,} coordinates. "
                "Compute the statistic from the draws. Stop(ess=...) works at any size."
            )

    @property
    def has_own_observers(self) -> bool:
        """Whether the user gave any. The other one of the pair is `Stop.ess`'s."""
        return bool(jax.tree.leaves(self.observers.given[0]))


class Chains:
    """Starts and advances all chains, for tunings shaped like `tuning`."""

    def __init__(self, design: Design, tuning: Tuning) -> None:
        self.design, self.dtype = design, design.model.start.dtype
        place, size = design.placement, design.model.layout.size
        self._blocks = 8
        tuning, count = self.typed(tuning), np.zeros((), np.int32)
        seed, x = np.zeros(2, np.uint32), np.zeros(size, self.dtype)
        self._start = place.spread(self._started, (tuning, count, count), (seed, x))
        self.state_shapes = self._start.shapes
        self._advance = place.spread(self._advanced, (tuning, count), self.state_shapes)
        self._shared = tuning, count

    @cached_property
    def _advance_counting(self) -> Any:
        """For a limit on events, which a parallel local scheduler would overshoot."""
        counting = partial(self._advanced, counts_events=True)
        return self.design.placement.spread(counting, self._shared, self.state_shapes)

    def compile(self) -> None:
        """Compile now what would otherwise be compiled on first use."""
        self._advance.compiled.compile()

    def typed(self, tuning: Tuning) -> Tuning:
        """The tuning in the chains' precision."""
        return jax.tree.map(lambda x: np.asarray(x, self.dtype), tuning)

    def _loop(self, tuning: Tuning) -> EventLoop:
        d = self.design
        process = processes.sampler_process(d.model, d.sampler, *tuning[:2])
        # The host checks the draws themselves, which is more thorough.
        loop = processes.event_loop(process, d.bound, d.model.start, checked=False)
        self.certified, self.doubt, self.block = loop.certified, loop.doubt, loop.block
        self._is_local = isinstance(loop, LocalLoop)
        # The iterations that a draw may take.
        self.patience = d.patience * getattr(loop, "patience_unit", 1)
        return loop

    def _started(self, shared: Any, chain: tuple[Array, Array]) -> State:
        (tuning, ticks, events), (seed, y) = shared, chain
        first, second = jax.random.split(seeded_key(seed))
        loop = self._loop(tuning)
        particle = loop.start(first, y)
        observed = self.design.observers.init(particle, loop.flow, tuning.frame)
        return State(begin(second, particle, tuning.spacing, ticks, events), observed)

    def _advanced(
        self, shared: Any, state: State, counts_events: bool = False
    ) -> tuple[State, Tally]:
        (tuning, blocks), design = shared, self.design
        loop = self._loop(tuning)

        def recorder(states: list[Any], leg: Any) -> list[Any]:
            return design.observers.update(states, leg, loop.flow, tuning.frame)

        numbers = design.model.layout.size * design.placement.lanes
        capacity = loop.draws_a_block + max(1, min(1024, 2**19 // numbers))
        local = {
            "every_event": design.has_own_observers,
            "counts_events": counts_events,
        }
        run, tally, observed = loop.advance(
            state.run,
            Pace(tuning.spacing, blocks, design.patience),
            capacity,
            recorder if design.observers else None,
            state.observed,
            **(local if self._is_local else {}),
        )
        return State(run, observed), tally

    def start(
        self, tuning: Tuning, entropy: list[int], x: np.ndarray, ticks: int, events: int
    ) -> State:
        """Chains at the rows of `x`. A chain's seed depends on its number alone."""
        seeds = np.stack(
            [
                np.random.SeedSequence([*entropy, i]).generate_state(2)
                for i in range(len(x))
            ]
        )
        tuning = self.typed(tuning)
        y = in_float64(tuning.frame).inverse(x).astype(self.dtype)
        return self._start((tuning, np.int32(ticks), np.int32(events)), (seeds, y))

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
        counting = self._is_local and (state.run.events_left > 0).any()
        advance = self._advance_counting if counting else self._advance
        while done < blocks and state.run.active.any():
            if state.run.particle.status.any():
                return
            # So that a run that is carried on from a file keeps to the same rounds.
            scheduled = min(16 + np.max(iterations) // (8 * self.block), 4096)
            count = int(min(scheduled if steady else self._blocks, blocks - done))
            began = time.perf_counter()
            state, tally = advance((tuning, np.int32(count)), state)
            seconds = time.perf_counter() - began
            ran = max(1, -(-int(tally.iterations.max()) // self.block))
            fitting = ran * _ROUND_SECONDS / seconds
            self._blocks = int(np.clip(fitting, 1, min(8 * self._blocks, 2**22)))
            if self._is_local and tally.ticks.any():
                # Such a round ends once it has a few draws, with blocks to spare.
                count = min(count, ran + int(tally.ticks.max()))
            done, iterations = done + count, iterations + tally.iterations.astype(int)
            yield state, tally


def in_float64(frame: Frame) -> Frame:
    """The frame as the host computes with it."""
    return jax.tree.map(lambda x: np.asarray(x, float), frame)
