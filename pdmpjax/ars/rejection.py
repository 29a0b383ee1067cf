"""Algorithm 1 of Görür and Teh (2011): rejection sampling that refines its envelope.

It has a deterministic start: cells are split until the lower bound holds a tenth of the
upper bound's mass.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from pdmpjax.arguments import is_traced
from pdmpjax.ars import cells as table
from pdmpjax.ars.audit import audited
from pdmpjax.ars.bounders import Bounder
from pdmpjax.ars.cells import Cells, Cut, Domain, Probe
from pdmpjax.ars.lanes import repeat
from pdmpjax.ars.proposals import Proposals, propose
from pdmpjax.ars.status import Status, first_failure
from pdmpjax.process.lanes import any_lane

# Proposals start once the lower bound holds this share of the upper bound's mass.
_READY = 0.1
# Proposals a pass, while the envelope is being refined and once it is full.
_SHORT_BLOCK, _LONG_BLOCK = 256, 8192
# With a full envelope, give up after this many rejections in a row.
_PATIENCE = 100_000
# A pass costs each lane of a vmap its table's size, so a few draws try a small one.
_FEW_DRAWS, _TRIAL_CAPACITY = 4, 23


class Draws(NamedTuple):
    """Independent draws, and what they cost. They are NaN unless `status` is 0."""

    draws: Array
    num_abscissae: Array
    num_proposals: Array
    # Points at which the log density was tested: the squeeze spared the others.
    num_evaluations: Array
    status: Array


class Run(NamedTuple):
    cells: Cells
    key: Array
    # Longer than needed by a block, so that a whole block can always be written.
    draws: Array
    needed: Array
    accepted: Array
    proposed: Array
    evaluated: Array
    # Rejections in a row, with a full envelope.
    misses: Array

    @property
    def unfinished(self) -> Array:
        return (self.accepted < self.needed) & (self.cells.status == Status.OK)

    def adapting(self, trial: bool) -> Array:
        """Whether to refine. Filling a `trial` table is never a failure."""
        bounded = trial | jnp.isfinite(jnp.max(self.cells.log_masses[:, 0]))
        return self.unfinished & ~(self.cells.is_full & bounded)


def draw(
    bounder: Bounder, domain: Domain, key: Array, num_draws: int, capacity: int
) -> tuple[Draws, Array]:
    """Independent draws, and the place of any failure."""
    # A failed squeeze wastes the rest of its block, but short blocks mean many passes.
    short = min(num_draws, max(_SHORT_BLOCK, num_draws // 512), _LONG_BLOCK)
    long = min(max(num_draws, 8), _LONG_BLOCK)

    def adapt(run: Run, trial: bool = False) -> tuple[Run, Array]:
        run, cut, level = _squeeze(domain, run, short, trial)
        return _refine(run, cut, level, table.probe(bounder, cut), trial)

    def reject(run: Run) -> tuple[Run, Array]:
        block = _block(domain, run, long)
        return _accept(run, block, _heights(bounder, block.doubtful.x))

    def finish(run: Run) -> tuple[Draws, Array]:
        cells = audited(bounder, domain, run.cells)
        return _result(run._replace(cells=cells), num_draws), cells.latest

    def complete(run: Run) -> tuple[Draws, Array]:
        run = repeat(adapt, run, bounder, domain)
        if is_traced(run) or run.unfinished:
            run = repeat(reject, run, bounder, domain)
        return finish(run)

    fits = 2 * len(domain.breaks) < _TRIAL_CAPACITY < capacity
    if not (is_traced(bounder, domain, key) and num_draws <= _FEW_DRAWS and fits):
        return complete(_begin(domain, key, capacity, num_draws, long))
    run = _begin(domain, key, _TRIAL_CAPACITY, num_draws, long)
    run = repeat(partial(adapt, trial=True), run, bounder, domain)
    return lax.cond(
        any_lane(run.unfinished),
        lambda run: complete(run._replace(cells=run.cells.enlarged(capacity))),
        finish,
        run,
    )


@partial(jax.jit, static_argnames=("capacity", "needed", "spare"))
def _begin(domain: Domain, key: Array, capacity: int, needed: int, spare: int) -> Run:
    cells = table.initial(domain, capacity)
    draws = jnp.zeros(needed + spare, cells.rows.dtype)
    # A key of its own: the run's arrays are donated, and the user's must survive.
    key = jax.random.fold_in(key, 0)
    return Run(cells, key, draws, jnp.int32(needed), *[jnp.int32(0)] * 4)


@partial(jax.jit, static_argnames="needed")
def _result(run: Run, needed: int) -> Draws:
    cells = run.cells
    draws = jnp.where(cells.status == Status.OK, run.draws[:needed], jnp.nan)
    return Draws(draws, cells.size - 1, run.proposed, run.evaluated, cells.status)


def _squeezed(domain: Domain, tried: Proposals) -> Array:
    return (tried.level <= tried.lower) & domain.holds(tried.x)


def _advanced(key: Array, active: Array) -> tuple[Array, Array]:
    """Split a key. A lane's draws must not depend on how long other lanes take."""
    following, subkey = jax.random.split(key)
    return lax.select(active, following, key), subkey


@partial(jax.jit, static_argnames=("size", "trial"), donate_argnames="run")
def _squeeze(
    domain: Domain, run: Run, size: int, trial: bool
) -> tuple[Run, Cut, Array]:
    """Accept proposals until one fails the squeeze. Gives that one, and its level.

    While the envelope is too loose to propose from, the cut is in its loosest cell
    instead, and the level is NaN, which accepts nothing.
    """
    cells, active = run.cells, run.adapting(trial)
    key, subkey = _advanced(run.key, active)
    upper, lower, _ = cells.weights()
    ready = jnp.sum(lower) >= _READY * jnp.sum(upper)
    searching, sampling = active & ~ready, active & ready

    tried = propose(cells, subkey, size)
    streak = jnp.argmin(jnp.append(_squeezed(domain, tried), False)).astype(jnp.int32)
    room = run.needed - run.accepted
    tested = sampling & (streak < jnp.minimum(size, room))
    streak = jnp.where(sampling, jnp.minimum(streak, room), 0)
    doubtful = Proposals(*(field[jnp.minimum(streak, size - 1)] for field in tried))

    index, x = table.loosest(domain.start, cells)
    blocked = jnp.where(searching, table.obstacle(cells, index, x), Status.OK)
    index, x = jnp.where(ready, doubtful.cell, index), jnp.where(ready, doubtful.x, x)
    wanted = (tested | searching) & (blocked == Status.OK) & domain.holds(x)
    run = run._replace(
        cells=cells.failing(blocked, x),
        key=key,
        draws=lax.dynamic_update_slice(run.draws, tried.x, (run.accepted,)),
        accepted=run.accepted + streak,
        proposed=run.proposed + streak + tested,
        evaluated=run.evaluated + wanted,
    )
    level = jnp.where(tested & wanted, doubtful.level, jnp.nan)
    return run, Cut(index, cells.ends(index), x, wanted), level


@partial(jax.jit, static_argnames="trial", donate_argnames="run")
def _refine(
    run: Run, cut: Cut, level: Array, found: Probe, trial: bool
) -> tuple[Run, Array]:
    """Test the proposal, which already lies next in the draws, and split there."""
    run = run._replace(
        cells=table.split(run.cells, cut, found),
        accepted=run.accepted + (level <= found.height),
    )
    return run, run.adapting(trial)


class _Block(NamedTuple):
    """Proposals under a full envelope, with the `places` of the `doubtful` ones."""

    key: Array
    x: Array
    squeezed: Array
    counted: Array
    places: Array
    doubtful: Proposals
    evaluated: Array


@partial(jax.jit, static_argnames="size")
def _block(domain: Domain, run: Run, size: int) -> _Block:
    key, subkey = _advanced(run.key, run.unfinished)
    tried = propose(run.cells, subkey, size)
    squeezed = _squeezed(domain, tried)
    # Shapes are fixed, so the block ends where its share of evaluations is used up.
    budget = max(size // 16, 8)
    rank = jnp.cumsum(~squeezed, dtype=jnp.int32)
    places = jnp.searchsorted(rank, jnp.arange(1, budget + 1, dtype=jnp.int32))
    doubtful = Proposals(*(field[jnp.minimum(places, size - 1)] for field in tried))
    evaluated = run.unfinished & (places < size) & domain.holds(doubtful.x)
    counted = run.unfinished & (rank <= budget)
    return _Block(key, tried.x, squeezed, counted, places, doubtful, evaluated)


@jax.jit
def _heights(bounder: Bounder, x: Array) -> Array:
    return jax.vmap(bounder.logdensity)(x)


@partial(jax.jit, donate_argnames="run")
def _accept(run: Run, block: _Block, heights: Array) -> tuple[Run, Array]:
    key, x, squeezed, counted, places, doubtful, evaluated = block
    passed = evaluated & (doubtful.level <= heights)
    accepted = counted & squeezed.at[places].set(passed, mode="drop")

    verdicts = table.verdict(heights, doubtful.upper, doubtful.lower)
    verdicts = jnp.where(evaluated, verdicts, Status.OK)
    worst = jnp.argmax(verdicts)
    misses = run.misses + jnp.sum(counted, dtype=jnp.int32)
    misses = jnp.where(jnp.any(accepted), 0, misses)
    stalled = first_failure((misses > _PATIENCE, Status.TOO_LOOSE))
    cells = run.cells.failing(verdicts[worst], doubtful.x[worst])

    total = run.accepted + jnp.cumsum(accepted, dtype=jnp.int32)
    counted &= total - accepted < run.needed
    slots = jnp.where(accepted, total - 1, len(run.draws))
    run = run._replace(
        cells=cells.failing(stalled, cells.latest),
        key=key,
        draws=run.draws.at[slots].set(x, mode="drop"),
        accepted=jnp.minimum(total[-1], run.needed),
        proposed=run.proposed + jnp.sum(counted, dtype=jnp.int32),
        evaluated=run.evaluated + jnp.sum(counted & ~squeezed, dtype=jnp.int32),
        misses=misses,
    )
    return run, run.unfinished
