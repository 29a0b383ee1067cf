"""Warm-up inside a trace: the host's schedule and fits, as one loop over windows.

The loop's last pass makes the draws themselves, so the chains are compiled only once.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from pdmpjax.arguments import with_floats_as
from pdmpjax.arrays import choose, cond
from pdmpjax.diagnostics.findings import Warmth
from pdmpjax.driver.traced_chains import Stretch, TracedChains
from pdmpjax.engines.base import Tuning
from pdmpjax.process import Status
from pdmpjax.targets.evaluator import Evaluate
from pdmpjax.warmup import adaptation, modes, schedule
from pdmpjax.warmup.randomness import TracedGenerator

# The widths of so many first windows are those that later ones are held against.
_EARLY_WINDOWS = 3
# The draws may take this many times the iterations that the last window foretold.
_LEEWAY = 10
# A hopeless fit holds up its batch, so it gets this share of a plain call's iterations.
_SHARE_OF_PATIENCE = 1 / 8
# A fit's search, warm-up and checks cost about so many operations per draw. Draws that
# cost less are spread out, by up to the factor that leaves them nearly independent.
_OVERHEAD, _MOST_SPREAD = 4e4, 2


class Progress(NamedTuple):
    """A fit between two windows. The one past the last stage makes the draws.

    Attributes:
        x: where each chain has got to.
        status: that of the fit as a whole. Nothing more runs once it is set.
        warmth: a `Warmth`. While it is `KEPT`, a window only checks the tuning.
        rates: the last window's iterations and gradients per unit of process time.
    """

    tuning: Tuning
    x: Array
    status: Any
    warmth: Any
    stage: Any = 0
    repeats: Any = 0
    windows: Any = 0
    settled: Any = True
    early_widths: Any = None
    rates: Any = None


@dataclass(frozen=True)
class TracedWarmUp:
    """Windows of `length` draws per chain, and then `num_draws`.

    Attributes:
        refits: whether the preconditioner may change.
        spacing: the one that the user asked for, if any.
    """

    chains: TracedChains
    evaluate: Evaluate
    course: schedule.Schedule
    length: int
    refits: bool
    num_draws: int
    spacing: Any

    def run(self, first: Progress, rng: TracedGenerator) -> tuple[Progress, Stretch]:
        """The progress at the end, and the last stretch that the chains ran."""
        last, dtype = len(self.course.stages), first.x.dtype
        first = first._replace(
            stage=jnp.where(first.warmth == Warmth.KEPT, last - 1, 0),
            early_widths=jnp.zeros_like(first.x[0]),
            rates=jnp.zeros(2, dtype),
        )
        first = jax.tree.map(lambda x: jnp.asarray(x, jnp.result_type(x)), first)

        def one_pass(carry: tuple) -> tuple:
            now, is_warm = carry[0], carry[0].stage == last
            seeds = rng.in_pass(now.windows).words(len(now.x), 4)
            limits = choose(jnp, is_warm, self._for_draws(now), self._for_window(now))
            stretch = self.chains.run(now.tuning, seeds, now.x, *limits)
            now = now._replace(
                x=now.tuning.frame.forward(stretch.state.position),
                status=stretch.state.status.max(),
                windows=now.windows + 1,
            )
            learn = lambda: _like(first, self._after_window(now, stretch))  # noqa: E731
            done = _like(first, now._replace(stage=last + 1))
            return cond(jnp, ~is_warm & (now.status == 0), learn, done), stretch

        def goes_on(carry: tuple) -> Array:
            return (carry[0].stage < last + bool(self.num_draws)) & (
                carry[0].status == 0
            )

        return lax.while_loop(
            goes_on, one_pass, (first, self.chains.blank(len(first.x)))
        )

    @property
    def _most_iterations(self) -> float:
        size = self.chains.engine.model.layout.size
        most = schedule.max_iterations_per_draw(size, self.chains.traits.patience)
        return most * _SHARE_OF_PATIENCE

    def _burn_in(self, windows: Array) -> Array:
        return jnp.where(windows == 0, schedule.burn_in(self.length), 0)

    def _for_window(self, now: Progress) -> tuple[Array, Array]:
        """The draws and the iterations of each chain."""
        count = self.length + self._burn_in(now.windows)
        trials = (now.windows + (now.warmth == Warmth.KEPT)).astype(now.x.dtype)
        each = schedule.trial_iterations_per_draw(now.x.shape[1], trials)
        return count, count * jnp.minimum(each, 2 * self._most_iterations)

    def _for_draws(self, now: Progress) -> tuple[int, Array]:
        least = schedule.trial_iterations_per_draw(now.x.shape[1], 0)
        each = least + _LEEWAY * now.rates[0] * now.tuning.spacing
        return self.num_draws, each * self.num_draws

    def _after_window(self, now: Progress, stretch: Stretch) -> Progress:
        counts, burn_in = stretch.counts, self._burn_in(now.windows - 1)
        is_check = now.warmth == Warmth.KEPT
        short = adaptation.shortened(now.tuning, counts, self.length), jnp.bool(False)
        learnt = self._learnt(now, stretch, burn_in, is_check)
        is_whole = stretch.num_draws.min() >= self.length + burn_in
        tuning, settled = choose(jnp, is_whole, learnt, short)
        rates = [
            adaptation.per_unit_time(counts, n) for n in ("iterations", "gradients")
        ]

        stage, repeats = self.course.following(now.stage, now.repeats, settled)
        kept, still_fits = adaptation.rechecked(now.tuning, tuning, settled)
        is_stale = is_check & ~still_fits
        stage, repeats = choose(jnp, is_stale, (0, 0), (stage, repeats))
        is_warm = stage == len(self.course.stages)
        least = jnp.where(is_check, kept.spacing, 0)
        final = self._final_spacing(tuning, least, settled, rates[1])
        tuning = tuning._replace(spacing=jnp.where(is_warm, final, tuning.spacing))

        widths = tuning.frame.marginal_scales()
        early = jnp.maximum(now.early_widths, (now.windows <= _EARLY_WINDOWS) * widths)
        has_run_off = is_warm & ~settled & adaptation.has_run_off(widths, early)
        ridge = jnp.asarray(tuning.frame.thinnest_ridge())
        has_run_off |= ~(ridge > adaptation.THINNEST_RIDGE)
        return now._replace(
            tuning=tuning,
            status=jnp.where(has_run_off, Status.DIVERGED.value, 0),
            warmth=jnp.where(is_stale, Warmth.STALE.value, now.warmth),
            stage=stage,
            repeats=repeats,
            settled=settled,
            early_widths=early,
            rates=jnp.stack(rates),
        )

    def _learnt(
        self, now: Progress, stretch: Stretch, burn_in: Array, is_check: Array
    ) -> tuple[Tuning, Array]:
        engine, course, old = self.chains.engine, self.course, now.tuning.frame
        draws = lax.dynamic_slice_in_dim(stretch.draws, burn_in, self.length, 1)
        draws = engine.in_target(old, draws)
        draws = engine.model.target.comparable(draws, engine.model.layout)

        def refitted() -> Any:
            x = draws.reshape(-1, draws.shape[-1])
            gradients = jnp.nan_to_num(self.evaluate(x)[1], posinf=0, neginf=0)
            # Hubs follow the draws as they are, wherever the chains sit.
            pooled = modes.pooling(draws, self.evaluate)(x) if old.is_affine else x
            gradients = adaptation.gradients_to_fit(engine, old, pooled, gradients)
            return with_floats_as(x.dtype, old.refit(pooled, gradients))

        frame = old
        if self.refits:
            refits = jnp.array([stage.refits for stage in course.stages])[now.stage]
            frame = cond(jnp, refits & ~is_check, refitted, old)
        tuning, settled = adaptation.retuned(
            engine, course, now.stage, now.tuning, frame, draws, stretch.counts
        )
        cut, settled = adaptation.affordable(
            tuning, settled, now.stage, stretch.counts, self._most_iterations
        )
        # Draws that are crowded to save time can miss a neck, and yet look well mixed.
        is_last = now.stage == len(course.stages) - 1
        return cut, settled & ~(is_last & (cut.spacing < tuning.spacing))

    def _final_spacing(
        self, tuning: Tuning, least: Array, settled: Array, gradient_rate: Array
    ) -> Array:
        if self.spacing is not None:
            return self.spacing
        engine, cost = self.chains.engine, gradient_rate * tuning.spacing
        spread = adaptation.spread_out(engine, tuning, cost, _OVERHEAD, _MOST_SPREAD)
        # A fit that is not to be trusted must not hold up the others.
        cheap = jnp.minimum(tuning.spacing, engine.initial_tuning(tuning.frame).spacing)
        return jnp.where(settled, jnp.maximum(spread.spacing, least), cheap)


def _like(example: Any, tree: Any) -> Any:
    return jax.tree.map(lambda a, b: jnp.asarray(b).astype(a.dtype), example, tree)
