"""A Gibbs sampler's loop. A round is a trajectory, and then a sweep of the integers."""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from pdmpjax.engines.adjusted.engine import AdjustedEngine
from pdmpjax.engines.adjusted.loop import empty_tally, first_particle
from pdmpjax.engines.adjusted.random_words import as_uniforms, words
from pdmpjax.engines.adjusted.timing import timing_for
from pdmpjax.engines.base import Loop, Tuning
from pdmpjax.engines.discrete.conditionals import Conditionals
from pdmpjax.engines.discrete.updates import Update
from pdmpjax.engines.runs import ENDLESS, Leg, Pace, Recorder, Run, Tally, begin_at_seed
from pdmpjax.process import Flow, LinearFlow
from pdmpjax.process.bounding import Unproven
from pdmpjax.process.lanes import any_lane, select
from pdmpjax.targets import Model
from pdmpjax.targets.integers import Support, columns_of, layout_of


class Particle(NamedTuple):
    """A chain's state between rounds.

    Attributes:
        x: the reals in preconditioned coordinates, and the integers as they are.
        inner: the adjusted engine's particle, or None if there are no reals.
        rounds: how many have ended since the last draw.
    """

    x: Array
    inner: Any
    rounds: Array
    status: Array

    @property
    def v(self) -> Array:
        return jnp.zeros_like(self.x)


class GibbsLoop:
    """Runs one chain. It is a `Loop`, which describes its attributes."""

    flow: Flow = LinearFlow()
    block, draws_per_block, patience_unit = 64, 1, 1
    pauses_at_draws = False
    certified = True
    unproven: Unproven | None = None

    def __init__(
        self,
        model: Model,
        integers: Mapping[str, Support],
        tuning: Tuning,
        platform: str,
    ) -> None:
        self._model, self._integers, self._platform = model, integers, platform
        self._conditionals = Conditionals(model, integers, platform)
        self._reals = columns_of(model.layout, integers)[0]
        self._tuning = tuning._replace(frame=tuning.frame.inner)

    def _trajectories(self, x: Any) -> Loop:
        """The adjusted engine's loop, given the integers of this position."""
        values = self._model.layout.unflatten(x)
        model = self._conditionals.given(
            {name: values[name] for name in self._integers}
        )
        return AdjustedEngine(model, self._platform, 1).loop(self._tuning)

    def start(self, key: Array, x: Array, v: Array | None = None) -> Particle:
        zero, inner = jnp.zeros((), jnp.int32), None
        if self._reals.size:
            inner = first_particle(key, x[self._reals])
        return Particle(x, inner, zero, zero)

    def resume(self, particle: Particle, x: Array) -> Particle:
        return particle._replace(x=x)

    def advance(
        self,
        run: Run,
        pace: Pace,
        capacity: int = 0,
        recorder: Recorder | None = None,
        record: Any = (),
    ) -> tuple[Run, Tally, Any]:
        """Run to the end, the last block, or until there are `capacity` draws."""
        layout, dtype = self._model.layout, run.particle.x.dtype
        spacing, names = jnp.asarray(pace.spacing, dtype), layout.names()
        timing = timing_for(self._tuning.settings, spacing)
        updates = {
            name: Update(self._conditionals.potential, i, shape, self._integers[name])
            for i, (name, shape) in enumerate(zip(names, layout.shapes, strict=True))
            if name in self._integers
        }
        sizes = [math.prod(update.noise_shape) for update in updates.values()]

        def has_room(run: Run, tally: Tally) -> Array:
            return run.active & (tally.num_draws < capacity if capacity else True)

        def one_round(carry: tuple) -> tuple:
            count, run, tally, record = carry
            live, old = has_room(run, tally), run.particle
            drawn = words(run.key, 4 + sum(sizes))
            own = Pace(timing.duration, ENDLESS, pace.patience)
            particle, values, done = self._moved(old, drawn[2:4], live, own)
            uniforms = jnp.split(
                as_uniforms(drawn[4:], dtype), np.cumsum(sizes[:-1], dtype=int)
            )
            values, counts = self._swept(updates, values, uniforms)
            x = _flat(values)
            y = _flat(layout.unflatten(particle.x) | {n: values[n] for n in updates})
            drew = (
                live
                & (particle.status == 0)
                & (old.rounds + 1 >= timing.transitions_per_draw)
            )
            particle = particle._replace(x=y, rounds=jnp.where(drew, 0, old.rounds + 1))
            new = run._replace(
                key=drawn[:2],
                particle=particle,
                draws_left=run.draws_left - (drew & (run.draws_left > 0)),
                events_left=run.events_left - done.events * (run.events_left > 0),
            )
            done = done._replace(own_counts=done.own_counts | counts)
            tally = select(live, _added(tally, done), tally).with_draw(x, drew)
            if recorder:
                # A draw stands for the time since the last one.
                no = jnp.zeros((), bool)
                record = recorder(
                    record, Leg(y, 0 * y, jnp.where(drew, spacing, 0), no, no)
                )
            return count + 1, select(live, new, run), tally, record

        # By default a GPU rounds the preconditioner's products far too coarsely.
        with jax.default_matmul_precision("highest"):
            return lax.while_loop(
                lambda c: (
                    (c[0] != pace.blocks * self.block) & any_lane(has_room(c[1], c[2]))
                ),
                one_round,
                (
                    jnp.int32(0),
                    run,
                    self._empty_tally(run.particle.x, capacity),
                    record,
                ),
            )[1:]

    def _moved(
        self, old: Particle, seed: Array, live: Array, pace: Pace
    ) -> tuple[Particle, dict[str, Array], Tally]:
        """The particle after one trajectory, its values by name, and the counts."""
        layout, reals = self._model.layout, self._conditionals.reals
        values = layout.unflatten(old.x)
        if old.inner is None:
            one = jnp.int32(1)
            own = {"transitions": one, "gradients": 0 * one}
            return old, values, Tally(one, one, 0 * one, pace.spacing, one, old.x, own)
        loop = self._trajectories(old.x)
        placed = loop.resume(old.inner, old.inner.x)
        run, done, _ = loop.advance(
            begin_at_seed(seed, placed, pace.spacing, live, ENDLESS), pace
        )
        inner, zeros = run.particle, layout.unflatten(jnp.zeros_like(old.x))
        offsets = _flat(zeros | reals.unflatten(done.own_counts["stall_offsets"]))
        y = _flat(values | reals.unflatten(inner.x))
        return (
            Particle(y, inner, old.rounds, inner.status),
            values | reals.unflatten(inner.point.x),
            done._replace(own_counts=done.own_counts | {"stall_offsets": offsets}),
        )

    def _swept(
        self,
        updates: Mapping[str, Update],
        values: dict[str, Array],
        uniforms: list[Array],
    ) -> tuple[dict[str, Array], dict[str, Array]]:
        layout = layout_of(self._model.layout, self._integers)
        scales, outcomes = layout.unflatten(self._tuning.settings["integer_steps"]), []
        for (name, update), own in zip(updates.items(), uniforms, strict=True):
            inputs, own = jax.tree.leaves(values), own.reshape(update.noise_shape)
            outcomes.append(update(inputs, own, scales[name].ravel()))
            values = values | {name: outcomes[-1].values}
        return values, {
            "integer_moves": jnp.concatenate([each.moves for each in outcomes]),
            "choices": jnp.stack([each.has_choice for each in outcomes]).astype(
                np.int32
            ),
            "evaluations": sum(each.evaluations for each in outcomes),  # type: ignore[dict-item]
        }

    def _empty_tally(self, y: Array, capacity: int) -> Tally:
        tally, zero = empty_tally(y, capacity), jnp.zeros((), jnp.int32)
        own = {
            "gradients": zero,
            "integer_moves": jnp.zeros(y.size - self._reals.size, y.dtype),
            "choices": jnp.zeros(len(self._integers), np.int32),
            "evaluations": zero,
        }
        return tally._replace(own_counts=tally.own_counts | own)


def _flat(values: dict[str, Array]) -> Array:
    return jnp.concatenate([x.ravel() for x in jax.tree.leaves(values)])


def _added(tally: Tally, done: Tally) -> Tally:
    own = {
        name: x + done.own_counts.get(name, 0) for name, x in tally.own_counts.items()
    }
    return tally._replace(
        events=tally.events + done.events,
        iterations=tally.iterations + done.iterations,
        time=tally.time + done.time,
        own_counts=own,
    )
