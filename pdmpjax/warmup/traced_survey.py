"""What a fit inside a trace finds out before any chain runs. It cannot raise."""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from pdmpjax.arrays import choose, cond
from pdmpjax.preconditioners import Frame, Preconditioner
from pdmpjax.process import Status
from pdmpjax.targets import Model
from pdmpjax.targets.evaluator import Evaluate, traced_evaluator
from pdmpjax.warmup.gaussian_fit import equilibrated, widest_scale
from pdmpjax.warmup.randomness import TracedGenerator
from pdmpjax.warmup.relocation import relocated
from pdmpjax.warmup.search import (
    Modes,
    Redirect,
    find_modes,
    flat_coordinate,
    with_barrier,
)
from pdmpjax.warmup.starts import dispersed, finite_start, within


class Located(NamedTuple):
    """The first preconditioner, and a start for each chain.

    Attributes:
        flat: a coordinate in which the density has no scale, or -1.
        is_stale: whether an earlier run's preconditioner was of no use.
        modes: the search's Gaussians, in the target's coordinates.
    """

    frame: Preconditioner
    starts: Array
    status: Any
    flat: Any = -1
    is_stale: Any = False
    modes: Modes | None = None


class TracedSurvey:
    """The searches of `Survey`, with a status in place of each error."""

    def __init__(
        self,
        model: Model,
        evaluate: Evaluate,
        chains: int,
        rng: TracedGenerator,
        may_move_start: bool,
    ) -> None:
        self._model, self._evaluate = model, evaluate
        self._chains, self._rng = chains, rng
        self._widest = widest_scale(model.start.dtype)
        own, moves = model.start.astype(float), rng if may_move_start else None
        self._start, value, gradient = finite_start(model, evaluate, own, moves)
        self._is_usable = jnp.isfinite(value + gradient.sum())
        if model.domain is not None:
            self._is_usable &= jnp.all(model.domain.gaps(self._start) > 0)

    def cold(self, dense: bool, redirected: Redirect | None) -> Located:
        model, evaluate, start, rng = (
            self._model,
            self._evaluate,
            self._start,
            self._rng,
        )

        def searched() -> Located:
            barred = with_barrier(evaluate, model.domain)
            modes = find_modes(model, barred, start, dense, rng, 0, redirected)
            inside = within(model.domain, evaluate)
            starts = dispersed(model, inside, modes.in_turn, self._chains, rng)
            return self._judged(modes.frame(0), starts, modes, modes.frame(0))

        scale = jnp.eye(len(start)) if dense else jnp.ones_like(start)
        return cond(
            jnp, self._is_usable, searched, self._failed(Frame(start, scale), scale)
        )

    def warm(self, old: Preconditioner, platform: str) -> Located:
        """It falls back on a diagonal one if `old` is far off, or not finite."""
        model, evaluate, start, rng = (
            self._model,
            self._evaluate,
            self._start,
            self._rng,
        )
        is_whole = jnp.stack(
            [jnp.isfinite(x).all() for x in jax.tree.leaves(old)]
        ).all()
        old = choose(jnp, is_whole, old, _reset(old, start, jnp.ones_like(start)))

        def shared(many: Evaluate) -> Evaluate:
            def one(y: Array) -> Any:
                return jax.tree.map(lambda rows: rows[0], many(y[None]))

            return traced_evaluator(one, start.dtype, platform)

        def searched() -> Located:
            new = relocated(model, evaluate, old, start, self._chains, rng, shared)
            is_stale, x = (
                new.is_stale | ~is_whole,
                old.forward(new.modes.frame(0).centre),
            )
            barred, widths = with_barrier(evaluate, model.domain), old.marginal_scales()
            measured = partial(equilibrated, barred, x, widths, rng, self._widest)
            scales = cond(jnp, is_stale, measured, widths)
            frame = choose(jnp, is_stale, _reset(old, x, scales), new.frame)
            modes = new.modes._replace(frames=new.in_target(old))
            found = self._judged(frame, new.starts, modes, Frame(x, scales))
            return found._replace(is_stale=is_stale)

        return cond(
            jnp, self._is_usable, searched, self._failed(old, jnp.ones_like(start))
        )

    def _failed(self, frame: Preconditioner, scale: Array) -> Located:
        starts = jnp.tile(self._start, (self._chains, 1))
        codes = jnp.int32(Status.BAD_START), jnp.int32(-1)
        return Located(frame, starts, *codes, modes=Modes.none(self._start, scale))

    def _judged(
        self, frame: Preconditioner, starts: Array, modes: Modes, best: Frame
    ) -> Located:
        flat = jnp.where(modes.number > 0, flat_coordinate(best, self._widest), -1)
        status = jnp.where(
            (modes.number == 0) | (flat >= 0), jnp.int32(Status.DIVERGED), 0
        )
        return Located(
            frame,
            starts,
            status,
            flat.astype(jnp.int32),
            modes=modes._replace(number=modes.number.astype(np.int32)),
        )


def _reset(old: Preconditioner, centre: Array, scales: Array) -> Preconditioner:
    new = old.reset(None if old.centre is None else centre, scales)
    return jax.tree.map(lambda a, b: jnp.asarray(b, a.dtype), old, new)
