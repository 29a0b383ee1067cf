"""Chains that warm up inside `jit`: the windows of `sample`, on a fixed schedule."""

import math
from dataclasses import dataclass, field, replace
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from pdmpjax.api.subject import PATIENCE, Subject
from pdmpjax.arguments import Layout
from pdmpjax.diagnostics import reporting
from pdmpjax.engines.runs import ENDLESS, Pace, begin
from pdmpjax.preconditioners import Frame
from pdmpjax.process import Stats, Status
from pdmpjax.program.compiled import run_compiled
from pdmpjax.program.fusion import on_cpu
from pdmpjax.targets.mode import find_mode

_LARGEST_DENSE = 128
_WINDOW_DRAWS = 100
# Carried chains forget the last parameters over this many draws.
_SETTLING_DRAWS = 10


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class WarmChains:
    """Chains as one call of `expectation` leaves them. A pytree, to pass as `init`."""

    flat_positions: Array
    frame: Frame
    spacing: Array
    stats: Any
    layout: Layout = field(metadata={"static": True})

    @property
    def position(self) -> Any:
        """A pytree like `init`, with the chain as the first axis."""
        return self.layout.unflatten(self.flat_positions)


def cold_chains(subject: Subject, key: Array, count: int) -> WarmChains:
    """Chains near the mode, with scales from the gradient's response to small steps."""
    assert subject.model is not None
    size, dtype = subject.layout.size, subject.start.dtype
    gradient = jax.vmap(jax.grad(subject.model.potential))
    probe_key, start_key = jax.random.split(key)

    def equilibrated(x: Array) -> Array:
        def step(scales: Array, signs: Array) -> tuple[Array, None]:
            change = gradient(x + scales * signs / 4) - gradient(x - scales * signs / 4)
            curvature = jnp.sqrt(jnp.mean((2 * change * scales) ** 2, axis=0))
            factor = jnp.clip(curvature, 1e-1, 1e4) ** -0.5
            return scales * jnp.where(jnp.isfinite(curvature), factor, 0.25), None

        signs = jax.random.rademacher(probe_key, (16, 4, size), dtype)
        return lax.scan(step, jnp.full(size, 1e-2, dtype), signs)[0]

    def evidence(x: Array, scales: Array) -> Array:
        fit = jnp.sum(jnp.log(scales)) - subject.model.potential(x)  # type: ignore[union-attr]
        return jnp.where(jnp.isfinite(fit), fit, -jnp.inf)

    # A hierarchical model's mode lies in a funnel's neck, where the start fits better.
    points = jnp.stack(
        [subject.start, find_mode(subject.model.potential, subject.start)]
    )
    scales = lax.map(equilibrated, points)
    best = jnp.argmax(jax.vmap(evidence)(points, scales))
    x, scales = points[best], scales[best]
    starts = x + scales * jax.random.normal(start_key, (count, size), dtype) / 4
    starts = jnp.where(
        jnp.isfinite(jax.vmap(subject.model.potential)(starts))[:, None], starts, x
    )
    frame = Frame(
        x, jnp.diag(scales) if subject.may_be_dense(_LARGEST_DENSE) else scales
    )
    spacing = jnp.asarray(subject.sampler.time_scale(size) / 2, dtype)
    return WarmChains(starts, frame, spacing, None, subject.layout)


def run_chains(
    subject: Subject, key: Array, chains: WarmChains, draws: int, windows: int
) -> tuple[Array, WarmChains]:
    """Draws after so many windows of warm-up, and chains that are tuned on them."""
    assert subject.model is not None
    gradient = jax.vmap(jax.grad(subject.model.potential))
    count, size = chains.flat_positions.shape
    rows = max(_WINDOW_DRAWS, draws + _SETTLING_DRAWS)
    usual = subject.sampler.time_scale(size) / 2

    def window(carry: tuple, step: tuple[Array, Array]) -> tuple[tuple, None]:
        (x, frame, spacing, failed, *_), (key, num_draws) = carry, step

        def one(key: Array, y: Array, failed: Array) -> tuple[Array, Stats]:
            loop = subject.loop(frame)
            reporting.warn_of_doubt(loop.doubt)
            first, second = jax.random.split(key)
            particle = loop.start(first, y)._replace(status=failed)
            run = begin(second, particle, spacing, num_draws)
            pace = Pace(spacing, ENDLESS, PATIENCE)
            run, tally, _ = loop.advance(run, pace, rows + loop.draws_per_block)
            visited = frame.forward(tally.draws[:_WINDOW_DRAWS:8])
            return tally.draws[:rows], subject.stats(loop, run, tally, visited)

        each = jax.random.split(key, count), frame.inverse(x), failed
        if on_cpu():
            y, stats = lax.map(
                lambda chain: run_compiled(one, *chain, guard=list), each
            )
        else:
            y, stats = jax.vmap(one)(*each)
        end = frame.forward(y[:, num_draws - 1])
        recent = lax.dynamic_slice_in_dim(
            y, num_draws - _WINDOW_DRAWS, _WINDOW_DRAWS, 1
        )
        flat = recent.reshape(-1, size)
        new_frame = frame.fit_within(flat, frame.pull(gradient(frame.forward(flat))))
        spacing = jnp.clip(spacing * _slowness(recent), usual / 2, 50 * usual)
        return (end, new_frame, spacing, stats.status, frame.forward(y), stats), None

    keys = jax.random.split(key, windows + 1)
    num_draws = jnp.array([_WINDOW_DRAWS] * windows + [rows], jnp.int32)
    first: tuple[Any, ...] = (
        chains.flat_positions,
        chains.frame,
        chains.spacing,
        jnp.zeros(count, jnp.int32),
    )
    # One trace of the window serves both for its shapes and for the loop.
    window = jax.jit(window)  # type: ignore[assignment]
    shapes = jax.eval_shape(window, first, (keys[0], num_draws[0]))[0][4:]
    blank = jax.tree.map(lambda s: jnp.zeros(s.shape, s.dtype), shapes)
    (x, frame, spacing, _, found, stats), _ = lax.scan(
        lambda carry, step: window(carry[:4], step), (*first, *blank), (keys, num_draws)
    )
    # Under `jit` no warning can be given, so an R-hat above about 1.5 is a failure.
    halves = found[:, -2 * (rows // 2) :].reshape(2 * count, -1, size)
    apart = jnp.any(halves.mean(axis=1).var(axis=0) > halves.var(axis=1).mean(axis=0))
    status = jnp.where(
        apart & (stats.status == 0), Status.NOT_MIXED.value, stats.status
    )
    stats = replace(stats, status=status)
    return found[:, -draws:], WarmChains(x, frame, spacing, stats, chains.layout)


def _slowness(y: Array) -> Array:
    """The factor on the spacing that takes the worst autocorrelation to a third."""
    centred = y - y.mean(axis=(0, 1))
    both = jnp.concatenate([centred, centred**2 - jnp.mean(centred**2, (0, 1))], -1)
    lagged = jnp.mean(both[:, 1:] * both[:, :-1], (0, 1)) / jnp.mean(both**2, (0, 1))
    worst = jnp.clip(jnp.nanmax(lagged), 0.05, 0.99)
    return jnp.clip(math.log(0.35) / jnp.log(worst), 0.7, 2)
