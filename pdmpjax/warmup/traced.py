"""Warm-up inside `jit`: the same adaptation as on the host, with no repeated window."""

from dataclasses import dataclass, field, replace
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from pdmpjax.arguments import Layout
from pdmpjax.diagnostics import reporting
from pdmpjax.engines.base import Engine, Tuning
from pdmpjax.engines.chain import Chain
from pdmpjax.engines.runs import ENDLESS, PATIENCE, Pace, begin
from pdmpjax.preconditioners import Frame
from pdmpjax.process import Status
from pdmpjax.program.compiling.compiled import run_compiled
from pdmpjax.program.compiling.fusion import on_cpu
from pdmpjax.targets import Model
from pdmpjax.targets.mode import find_mode
from pdmpjax.targets.potential import differentiated
from pdmpjax.warmup import adaptation

# A scan needs windows of one length.
_WINDOW_DRAWS = 100
COLD_WINDOWS = 5
# Carried chains forget the last parameters over this many draws.
_SETTLING_DRAWS = 10
# No host can stop a hopeless run, so the spacing keeps within these factors.
_SPACINGS = 0.1, 50


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class WarmChains:
    """Chains as one call of `expectation` leaves them. A pytree, to pass as `init`."""

    flat_positions: Array
    tuning: Tuning
    stats: Any
    layout: Layout = field(metadata={"static": True})
    engine: str = field(metadata={"static": True})

    @property
    def position(self) -> Any:
        """A pytree like `init`, with the chain as the first axis."""
        return self.layout.unflatten(self.flat_positions)


def cold_chains(engine: Engine, key: Array, count: int, dense: bool) -> WarmChains:
    """Chains near the mode, with scales from the gradient's response to small steps."""
    model = engine.model
    size, dtype = model.layout.size, model.start.dtype
    gradient = _gradients(engine)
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
        fit = jnp.sum(jnp.log(scales)) - model.potential(x)
        return jnp.where(jnp.isfinite(fit), fit, -jnp.inf)

    # A hierarchical model's mode lies in a funnel's neck, where the start fits better.
    points = jnp.stack(
        [model.start, find_mode(_with_known_gradient(model), model.start)]
    )
    scales = lax.map(equilibrated, points)
    best = jnp.argmax(jax.vmap(evidence)(points, scales))
    x, scales = points[best], scales[best]
    starts = x + scales * jax.random.normal(start_key, (count, size), dtype) / 4
    starts = jnp.where(
        jnp.isfinite(jax.vmap(model.potential)(starts))[:, None], starts, x
    )
    tuning = engine.initial_tuning(Frame(x, jnp.diag(scales) if dense else scales))
    return WarmChains(starts, _typed(tuning, dtype), None, model.layout, engine.name)


def run_chains(
    engine: Engine, key: Array, chains: WarmChains, draws: int, windows: int
) -> tuple[Array, WarmChains, Any]:
    """Draws after so many windows of warm-up, chains tuned on them, and the counts."""
    count, size = chains.flat_positions.shape
    rows = max(_WINDOW_DRAWS, draws + _SETTLING_DRAWS)
    usual = engine.initial_tuning(chains.tuning.frame).spacing

    def window(carry: tuple, step: tuple[Array, Array, Array]) -> tuple[tuple, None]:
        (x, tuning, failed), (key, length, is_first) = carry, step
        frame = tuning.frame

        def one(key: Array, y: Array, failed: Array) -> tuple[Array, Any, Any]:
            loop = engine.loop(tuning)
            reporting.warn_of_unproven_bound(loop.unproven)
            first, second = jax.random.split(key)
            particle = loop.start(first, y)._replace(status=failed)
            run = begin(second, particle, tuning.spacing, length)
            pace = Pace(tuning.spacing, ENDLESS, PATIENCE)
            run, tally, _ = loop.advance(run, pace, rows + loop.draws_per_block)
            found = engine.in_target(frame, tally.draws[:rows])
            stats = Chain(loop, tuning, engine).stats(
                run.particle.status, tally, found[:_WINDOW_DRAWS:8]
            )
            return found, stats, tally.counts

        each = jax.random.split(key, count), frame.inverse(x), failed
        if on_cpu():
            found, stats, counts = lax.map(
                lambda chain: run_compiled(one, *chain, fuse=True), each
            )
        else:
            found, stats, counts = jax.vmap(one)(*each)
        recent = lax.dynamic_slice_in_dim(
            found, length - _WINDOW_DRAWS, _WINDOW_DRAWS, 1
        )
        flat = recent.reshape(-1, size)
        fit = adaptation.refitted(engine, frame, flat, _gradients(engine)(flat))
        # No window is the last, since carried chains go on learning from call to call.
        place = is_first, False
        new, _ = adaptation.retuned(engine, tuning, fit, recent, counts, place, _share)
        new = new._replace(
            spacing=jnp.clip(new.spacing, *(usual * f for f in _SPACINGS))
        )
        new = _typed(new, x.dtype)
        return (found[:, length - 1], new, stats.status, found, stats, counts), None

    steps = (
        jax.random.split(key, windows + 1),
        jnp.array([_WINDOW_DRAWS] * windows + [rows], jnp.int32),
        (jnp.arange(windows + 1) == 0) & (windows > 0),
    )
    first: tuple = chains.flat_positions, chains.tuning, jnp.zeros(count, jnp.int32)
    # One trace of the window serves both for its shapes and for the loop.
    window = jax.jit(window)  # type: ignore[assignment]
    shapes = jax.eval_shape(window, first, tuple(part[0] for part in steps))[0][3:]
    blank = jax.tree.map(lambda s: jnp.zeros(s.shape, s.dtype), shapes)
    (x, tuning, _, found, stats, counts), _ = lax.scan(
        lambda carry, step: window(carry[:3], step), (*first, *blank), steps
    )
    # Under `jit` no warning can be given, so an R-hat above about 1.5 is a failure.
    halves = found[:, -2 * (rows // 2) :].reshape(2 * count, -1, size)
    apart = jnp.any(halves.mean(axis=1).var(axis=0) > halves.var(axis=1).mean(axis=0))
    status = jnp.where(
        apart & (stats.status == 0), Status.NOT_MIXED.value, stats.status
    )
    stats = replace(stats, status=status)
    warm = WarmChains(x, tuning, stats, chains.layout, engine.name)
    return found[:, -draws:], warm, counts


def _with_known_gradient(model: Model) -> Any:
    """The potential, which reverse mode can differentiate even through a loop."""
    both = differentiated(model)

    @jax.custom_jvp
    def value(x: Array) -> Array:
        return both(x)[0]

    @value.defjvp
    def slope(points: tuple[Array], directions: tuple[Array]) -> tuple[Array, Array]:
        found, gradient = both(*points)
        return found, jnp.sum(gradient * directions[0])

    return value


def _gradients(engine: Engine) -> Any:
    both = differentiated(engine.model)
    return jax.vmap(lambda x: both(x)[1])


def _typed(tuning: Tuning, dtype: Any) -> Tuning:
    return jax.tree.map(lambda x: jnp.asarray(x, dtype), tuning)


def _share(centred: Array) -> Array:
    """The least ESS per draw, assuming exponential autocorrelation."""
    lagged = jnp.mean(centred[:, 1:] * centred[:, :-1], (0, 1))
    worst = jnp.clip(jnp.nanmax(lagged / jnp.mean(centred**2, (0, 1))), 0.05, 0.99)
    return (1 - worst) / (1 + worst)
