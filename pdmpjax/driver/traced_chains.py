"""All chains of one fit inside a trace, where no host can step in between rounds."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from pdmpjax.engines.base import Engine, Tuning
from pdmpjax.engines.chain import Chain, State, Traits
from pdmpjax.observers.group import Observers
from pdmpjax.program.compiling.compiled import Compiled


class Stretch(NamedTuple):
    """What the chains have done in one run. Its rows are as a tally holds them."""

    state: State
    draws: Array
    marks: Array
    num_draws: Array
    counts: dict[str, Array]


class TracedChains:
    """Runs chains for tunings shaped like `tuning`, with room for `rows` draws each.

    A run that is longer than that keeps only its counts and its observers.
    """

    def __init__(
        self,
        engine: Engine,
        tuning: Tuning,
        observers: Observers,
        patience: int,
        rows: int,
        outruns_rows: bool,
        vectorize: bool,
    ) -> None:
        self.engine, self._vectorize = engine, vectorize
        self._parts, self._rows = (patience, observers), rows
        self._outruns_rows, count = outruns_rows, np.int32(0)
        example = tuning, count, count, np.zeros(4, np.uint32), engine.model.start
        self._one = Compiled(self._ran, *example, borrow=True)
        self._shapes, self.traits = self._one.shapes

    def blank(self, chains: int) -> Stretch:
        return jax.tree.map(
            lambda x: jnp.zeros((chains, *x.shape), x.dtype), self._shapes
        )

    def run(
        self, tuning: Tuning, seeds: Array, x: Array, num_draws: Any, iterations: Any
    ) -> Stretch:
        """Chains from the rows of `x`, each for at most about so many iterations."""
        blocks = jnp.minimum(jnp.ceil(iterations / self.traits.block), 2**30)
        limits = (jnp.asarray(limit).astype(np.int32) for limit in (num_draws, blocks))
        shared, each = (tuning, *limits), (seeds, tuning.frame.inverse(x))

        def one(own: tuple[Array, Array]) -> Stretch:
            return self._one.anywhere(*shared, *own, fuse=True)[0]

        return jax.vmap(one)(each) if self._vectorize else lax.map(one, each)

    def _ran(
        self, tuning: Tuning, num_draws: Array, blocks: Array, seed: Array, y: Array
    ) -> tuple[Stretch, Traits]:
        chain = Chain.of(self.engine, tuning, *self._parts)

        def stretch(state: State, blocks: Array) -> Stretch:
            state, tally = chain.step(state, blocks, self._rows)
            draws, marks = tally.draws[: self._rows], tally.marks[: self._rows]
            return Stretch(state, draws, marks, tally.num_draws, tally.counts)

        state = chain.init(seed, y, num_draws)
        if not self._outruns_rows:
            return stretch(state, blocks), chain.traits
        stretch = jax.jit(stretch)  # type: ignore[assignment]

        def blocks_left(done: Stretch) -> Array:
            return blocks - done.counts["iterations"] // chain.traits.block

        def further(done: Stretch) -> Stretch:
            new = stretch(done.state, blocks_left(done))
            return Stretch(*new[:3], *jax.tree.map(jnp.add, done[3:], new[3:]))

        shapes = jax.eval_shape(stretch, state, blocks)
        first = jax.tree.map(jnp.zeros_like, shapes)._replace(state=state)
        goes_on = lambda done: done.state.run.active & (blocks_left(done) > 0)  # noqa: E731
        return lax.while_loop(goes_on, further, first), chain.traits
