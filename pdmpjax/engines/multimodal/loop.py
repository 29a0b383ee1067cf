"""The loop for several modes. One iteration is a scan.

In a scan each replica makes a transition, the one on the target tries a jump to another
mode, and neighbours on the ladder try to swap.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from pdmpjax.engines.adjusted.random_words import as_uniforms, words
from pdmpjax.engines.adjusted.timing import timing_for
from pdmpjax.engines.base import Tuning
from pdmpjax.engines.multimodal import jump
from pdmpjax.engines.multimodal.ladder import ROOM, swap_chances, swapped_order
from pdmpjax.engines.multimodal.replicas import Moved, Replicas
from pdmpjax.engines.runs import Leg, Pace, Recorder, Run, Tally, status_after_block
from pdmpjax.process import Flow, LinearFlow
from pdmpjax.process.bounding import Unproven
from pdmpjax.process.lanes import any_lane, select

# All replicas start at one point. They get so many scans for each rung to spread out.
_BURN_IN = 4


class Particle(NamedTuple):
    """A chain's state between scans.

    Attributes:
        x: the replica on the target, in the coordinates of the tuning's frame.
        replicas: the point on each rung, in the target's coordinates.
        descends: whether each has been on the reference since it was on the target.
        mode: that of the replica on the target, or -1 if it has only just come.
        scans: how many have ended since the last draw. It is negative in burn-in.
    """

    x: Array
    replicas: Array
    descends: Array
    mode: Array
    parity: Array
    scans: Array
    rejections: Array
    status: Array

    @property
    def v(self) -> Array:
        return jnp.zeros_like(self.x)


class MultimodalLoop:
    """Runs one chain. It is a `Loop`, which describes its attributes."""

    flow: Flow = LinearFlow()
    block = draws_per_block = 16
    patience_unit = 1
    pauses_at_draws = False
    certified = True
    unproven: Unproven | None = None

    def __init__(self, replicas: Replicas, tuning: Tuning, platform: str) -> None:
        self._replicas, self._platform = replicas, platform
        self._mixture, self._ladder = replicas.mixture, replicas.ladder
        self._frame, self._settings = tuning.frame, tuning.settings
        self._room = 1 if self._ladder is None else ROOM

    def start(self, key: Array, x: Array, v: Array | None = None) -> Particle:
        zero, room = jnp.zeros((), jnp.int32), self._room
        replicas = jnp.tile(self._frame.forward(x), (room, 1))
        scans = zero if self._ladder is None else -_BURN_IN * self._ladder.number
        descends = jnp.zeros(room, bool)
        return Particle(x, replicas, descends, zero - 1, zero, scans, zero, zero)

    def resume(self, particle: Particle, x: Array) -> Particle:
        replicas = particle.replicas.at[0].set(self._frame.forward(x))
        return particle._replace(x=x, replicas=replicas)

    def advance(
        self,
        run: Run,
        pace: Pace,
        capacity: int = 0,
        recorder: Recorder | None = None,
        record: Any = (),
    ) -> tuple[Run, Tally, Any]:
        """Run to the end, the last block, or until `capacity` draws are held."""
        x = run.particle.x
        spacing = jnp.asarray(pace.spacing, x.dtype)
        timing = timing_for(self._settings, spacing)
        settings = {
            "step_size": timing.step_size,
            "num_steps": timing.steps.astype(x.dtype),
            "steps_per_leg": timing.steps_per_leg.astype(x.dtype),
        }

        def is_live(run: Run, tally: Tally) -> Array:
            return run.active & (tally.num_draws < capacity if capacity else True)

        def one_scan(carry: tuple) -> tuple:
            count, run, tally, record = carry
            live = is_live(run, tally)
            key, p, counts = scan(run.key, run.particle, settings, live)
            drew = live & (p.scans >= timing.transitions_per_draw)
            stuck = p.rejections > pace.patience
            p = p._replace(
                scans=jnp.where(drew, 0, p.scans),
                status=status_after_block(p.status, p.x, stuck, None, live),
            )
            # Burn-in counts for nothing, but for its cost.
            counted = live & (run.particle.scans >= 0)
            added = jax.tree.map(lambda n: jnp.where(counted, n, 0), counts)
            added["gradients"] = counts["gradients"]
            events = added.pop("events")
            new = run._replace(
                key=key,
                particle=p,
                draws_left=run.draws_left - (drew & (run.draws_left > 0)),
                events_left=run.events_left - events * (run.events_left > 0),
            )
            tally = tally._replace(
                events=tally.events + events,
                iterations=tally.iterations + live,
                own_counts=jax.tree.map(jnp.add, tally.own_counts, added),
            ).with_draw(p.replicas[0], drew)
            if recorder:
                # A draw stands for the time since the last one.
                no = jnp.zeros((), bool)
                held = Leg(p.x, p.v, jnp.where(drew, spacing, 0), no, no)
                record = recorder(record, held)
            return count + 1, select(live, new, run), tally, record

        def goes_on(carry: tuple) -> Array:
            count, run, tally, _ = carry
            return (count // self.block != pace.blocks) & any_lane(is_live(run, tally))

        # By default a GPU rounds the frames' products far too coarsely.
        with jax.default_matmul_precision("highest"):
            scan, zero = jax.jit(self._scan), jnp.zeros((), jnp.int32)
            shapes = jax.eval_shape(scan, run.key, run.particle, settings, run.active)
            own = {n: jnp.zeros(s.shape, s.dtype) for n, s in shapes[2].items()}
            draws = jnp.zeros((capacity + bool(capacity), *x.shape), x.dtype)
            first = Tally(own.pop("events"), zero, zero, 0 * spacing, zero, draws, own)
            _, run, tally, record = lax.while_loop(
                goes_on, one_scan, (zero, run, first.with_room_for_marks(), record)
            )
        time = tally.own_counts["transitions"] * timing.duration
        return run, tally._replace(time=time), record

    def _scan(
        self, key: Array, p: Particle, settings: dict[str, Array], live: Array
    ) -> tuple[Array, Particle, dict[str, Array]]:
        """The next key, the particle, and what is to be counted."""
        room, mixture = self._room, self._mixture
        drawn = words(key, 6 + 5 * room)
        seeds = drawn[2 : 2 + 4 * room].reshape(room, 4)
        uniforms = as_uniforms(drawn[2 + 4 * room :], p.x.dtype)
        mode = jump.drawn_mode(mixture, p.replicas[0], uniforms[0])
        moved = self._moved(p, mode, settings, seeds, live)
        cold = jax.tree.map(lambda rows: rows[0], moved)
        before = jnp.where(p.mode < 0, mode, p.mode)
        mode, after = self._jumped(cold, mode, uniforms[1:4])

        visits = (jnp.arange(mixture.room) == mode).astype(np.int32)
        counts = cold.tally.own_counts | {
            "events": cold.tally.events,
            "gradients": moved.tally.own_counts["gradients"].sum(dtype=np.int32),
            "mode_visits": visits,
            "mode_entries": visits * (mode != before),
        }
        counts["stall_offsets"] += counts["stalls"] * (
            p.replicas[0] - self._frame.centre
        )
        p = p._replace(
            replicas=moved.x.at[0].set(after.x),
            mode=mode,
            scans=p.scans + 1,
            rejections=cold.rejections,
            status=cold.status,
        )
        if self._ladder is not None:
            excess = moved.potential - moved.reference
            excess = excess.at[0].set(after.potential - after.reference)
            p, more = self._swapped(p, excess, uniforms[4:])
            accepted = moved.tally.own_counts["first_tries_accepted"]
            counts |= more | {"rung_acceptances": accepted}
        return drawn[:2], p._replace(x=self._frame.inverse(p.replicas[0])), counts

    def _moved(
        self, p: Particle, mode: Array, settings: Any, seeds: Array, live: Array
    ) -> Moved:
        """Every replica after one transition, along a first axis."""
        number = 1 if self._ladder is None else self._ladder.number

        @jax.jit
        def one(rung: Array) -> Moved:
            own = seeds[rung], p.rejections, live & (rung < number)
            return self._replicas.moved(rung, p.replicas[rung], mode, settings, *own)

        rungs = jnp.arange(self._room, dtype=np.int32)
        if self._ladder is None:
            return jax.tree.map(lambda x: x[None], one(rungs[0]))
        if self._platform != "cpu":
            return jax.vmap(one)(rungs)

        # On a CPU a batch is no faster, and the rungs that are not used cost nothing.
        def stored(rung: Array, rows: Moved) -> Moved:
            return jax.tree.map(lambda a, b: a.at[rung].set(b), rows, one(rung))

        shapes = jax.eval_shape(one, rungs[0])
        blank = jax.tree.map(lambda s: jnp.zeros((ROOM, *s.shape), s.dtype), shapes)
        return lax.fori_loop(rungs[0], number, stored, blank._replace(x=p.replicas))

    def _jumped(self, old: Moved, mode: Array, uniforms: Array) -> tuple[Array, Moved]:
        replicas, domain = self._replicas, self._replicas.model.domain
        proposal = jump.proposed_jump(self._mixture, old.x, mode, uniforms[:2])
        new = old._replace(x=proposal.x, potential=replicas.potential(proposal.x))
        if replicas.reference is not None:
            new = new._replace(reference=replicas.reference.value(new.x))
        log_ratio = proposal.log_ratio + (old.potential - new.potential)
        accepts = (jnp.log(uniforms[2]) < log_ratio) & (proposal.mode != mode)
        if domain is not None:
            accepts &= jnp.all(domain.gaps(new.x) > 0)
        return select(accepts, (proposal.mode, new), (mode, old))

    def _swapped(
        self, p: Particle, excess: Array, uniforms: Array
    ) -> tuple[Particle, dict[str, Array]]:
        ladder, rungs = self._ladder, jnp.arange(ROOM)
        assert ladder is not None
        chances = swap_chances(ladder, excess)
        order = swapped_order(chances, p.parity, uniforms)
        descends = (p.descends | (rungs == ladder.number - 1))[order]
        offsets = (p.replicas[ladder.number - 1] - ladder.centre) / ladder.widths
        counts = {
            "scans": jnp.ones((), np.int32),
            "round_trips": descends[0].astype(np.int32),
            "swap_rejections": 1 - chances,
            "reference_offsets": jnp.stack([offsets, jnp.abs(offsets)]),
        }
        p = p._replace(
            replicas=p.replicas[order],
            descends=descends & (rungs > 0),
            mode=jnp.where(order[0] == 0, p.mode, -1),
            parity=1 - p.parity,
        )
        return p, counts
