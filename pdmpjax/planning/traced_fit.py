"""A whole fit as one pure function, for `jit` and `vmap`."""

from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from pdmpjax.arguments import with_floats_as
from pdmpjax.arrays import cond
from pdmpjax.diagnostics import modes, reporting, stalls
from pdmpjax.diagnostics.findings import Findings, Warmth
from pdmpjax.diagnostics.mixing import mixing_of
from pdmpjax.diagnostics.rounding import cancellation, grain, potential_noise
from pdmpjax.driver.fit import DIGEST_LENGTH, Facts, Fit, typed
from pdmpjax.driver.reporter import reported_in_trace
from pdmpjax.driver.traced_chains import Stretch, TracedChains
from pdmpjax.engines.base import Engine
from pdmpjax.engines.chain import status_after_search_for_jumps
from pdmpjax.engines.plan import Cause, Plan, Reason
from pdmpjax.planning import choice
from pdmpjax.planning.building import engine_for
from pdmpjax.planning.call import Call, Goal
from pdmpjax.planning.coordinates import first_preconditioner, with_coordinates
from pdmpjax.planning.multimodality import TEMPERED, with_jumps
from pdmpjax.preconditioners import Frame
from pdmpjax.preconditioners.mixture import Mixture
from pdmpjax.process import Status
from pdmpjax.program.compiling.compiled import Compiled, Guard
from pdmpjax.targets.evaluator import traced_evaluator
from pdmpjax.targets.integers import IN_TRACE, refuse_integers
from pdmpjax.targets.model import reads_nan
from pdmpjax.targets.potential import differentiated, for_a_loop
from pdmpjax.targets.validation import is_misread
from pdmpjax.warmup import schedule
from pdmpjax.warmup.modes import are_unweighed
from pdmpjax.warmup.randomness import TracedGenerator
from pdmpjax.warmup.traced import Progress, TracedWarmUp
from pdmpjax.warmup.traced_survey import Located, TracedSurvey

# So many draws are looked at for jumps, and so many for a wrong rewrite.
_VISITED, _VALIDATED = 33, 8


def plan_without_host(call: Call, prefers_proof: bool = False) -> Plan:
    """The one plan that will run, since no count can overturn it.

    So "auto" takes the engine that needs no such way out, unless it `prefers_proof`.
    """
    model, request, warm = call.model, call.request, call.warm_start
    refuse_integers(model.target.integers, *IN_TRACE)
    request = request.with_subsampling(False)
    if call.tempering:
        return with_jumps(Plan("adjusted", TEMPERED), call)
    if warm and (plan := warm.plan_for(model, request, call.preconditioner)):
        return plan
    if call.preconditioner in ("hierarchical", "low-rank"):
        raise ValueError(
            f'preconditioner="{call.preconditioner}" is learnt on the host, so under '
            "jit or vmap it has to come from a plain call: pass that call's result as "
            "warm_start."
        )
    chosen = choice.asked_for(request)
    if chosen is None and prefers_proof:
        chosen = choice.from_graph(model)
    words = "under jit or vmap it needs no other engine to fall back on"
    engine, reason, _ = chosen or ("adjusted", Reason(Cause.NO_HOST, words), None)
    plan = with_coordinates(Plan(engine, reason), call)
    kind = "diagonal" if plan.coordinates == "low-rank" else plan.coordinates
    return replace(plan, coordinates=kind, has_hubs=False)


def traced_fit(
    call: Call, plan: Plan, goal: Goal, key: Array, identity: dict, guard: Guard
) -> Fit:
    """The fit. `guard` sees all that it reads, and must keep derivatives out.

    On a CPU the fits of a batch run one after another, so that none waits for another's
    loops, memory stays that of the results, and LAPACK sees one matrix at a time.
    """

    def whole(seed: Array) -> Fit:
        # By default a GPU rounds the preconditioner's products far too coarsely.
        with jax.default_matmul_precision("highest"):
            return _Fitting(call, plan, goal, seed).finished(identity)

    seed = jax.random.key_data(key)
    compiled = Compiled(whole, seed, borrow=True)
    return compiled.in_turn(seed, guard=guard, vectorize=plan.platform != "cpu")


class _Fitting:
    def __init__(self, call: Call, plan: Plan, goal: Goal, seed: Array) -> None:
        self._call, self._plan, self._goal = call, plan, goal
        self._model = model = call.model.as_written if plan.as_written else call.model
        self._dtype, self._rng = model.start.dtype, TracedGenerator.of(seed)
        both = for_a_loop(model, plan.platform, differentiated(model), model.start)
        self._evaluate = traced_evaluator(both, self._dtype, plan.platform)
        is_warm = plan.reason.cause is Cause.EARLIER_RUN
        self._warm = call.warm_start if is_warm else None

    def finished(self, identity: dict) -> Fit:
        call, model, goal = self._call, self._model, self._goal
        located = self._located()
        chains, now, stretch = self._run(located)
        engine, traits, count = chains.engine, chains.traits, goal.num_draws or 0
        reporting.warn_of_unproven_bound(traits.unproven)
        draws = engine.in_target(
            now.tuning.frame, stretch.draws[:, : count * goal.keeps]
        )
        ran_out = (now.status == 0) & (stretch.num_draws.min() < count)
        status = jnp.where(ran_out, Status.STUCK.value, now.status)

        blank = typed(Findings(), self._dtype), status
        judged = lambda: self._judged(engine, now, stretch, draws, located)  # noqa: E731
        findings, status = cond(jnp, status == 0, judged, blank)
        findings = findings._replace(
            ok=findings.ok & (status == 0) & (not traits.unproven),
            reads_nan=cond(jnp, status != 0, lambda: reads_nan(model), False),
            flat=located.flat,
            warmth=now.warmth,
        )
        # A fit that failed must not look like one that stood still.
        draws = jnp.where(status == 0, draws, jnp.nan)
        observed = None
        if call.has_own_observers:
            observed = jax.vmap(call.observers.result)(stretch.state.observed)[0]
        doubts = [str(traits.unproven)] if traits.unproven else []
        facts = call.traits(self._plan, engine, traits.certified, goal, doubts)
        facts["problems"], state = doubts, stretch.state.with_status(status)
        return Fit(
            draws,
            reported_in_trace(model, draws),
            observed,
            {name: _widened(count) for name, count in stretch.counts.items()},
            jnp.full(len(draws), status, np.int32),
            jax.tree.leaves(state),
            model.start,
            now.x,
            now.tuning,
            typed(findings, self._dtype),
            np.zeros(DIGEST_LENGTH, np.uint8),
            self._evaluate(now.x)[0].astype(self._dtype),
            Facts.of(model.layout, count, goal.keeps, facts, identity),
            stretch.marks[:, : count * goal.keeps],
        )

    def _located(self) -> Located:
        call, plan, warm = self._call, self._plan, self._warm
        if warm and warm.chains is not None:
            frame = jax.tree.map(jnp.asarray, warm.tuning.frame)
            return Located(frame, warm.chains, jnp.int32(0))
        survey = TracedSurvey(
            self._model,
            self._evaluate,
            call.placement.chains,
            self._rng,
            call.may_move_start,
        )
        if warm:
            frame = with_floats_as(jnp.result_type(float), warm.tuning.frame)
            return survey.warm(jax.tree.map(jnp.asarray, frame), plan.platform)
        found = survey.cold(plan.coordinates == "dense", call.redirected)
        assert isinstance(found.frame, Frame)
        frame = first_preconditioner(plan, self._model, found.frame)
        return found._replace(frame=frame)

    def _run(self, located: Located) -> tuple[TracedChains, Progress, Stretch]:
        call, plan, goal, warm = self._call, self._plan, self._goal, self._warm
        frame, count = located.frame, call.placement.chains
        engine = engine_for(
            plan, call.model, call.request, frame, follows_events=call.has_own_observers
        )
        first_frame: Any = frame
        if plan.jumps and (found := located.modes):
            number = jnp.maximum(found.number, 1)
            first_frame = Mixture.of(found.frames, found.fits, number, False)
        tuning = typed(engine.initial_tuning(first_frame), self._dtype)
        warmth: Any = (Warmth.STALE if call.warm_start else Warmth.NONE).value
        if warm:
            old = typed(warm.tuning_for(engine, frame), self._dtype)
            is_stale = located.is_stale | ~(old.spacing > 0)
            tuning = jax.tree.map(lambda *both: jnp.where(is_stale, *both), tuning, old)
            warmth = jnp.where(is_stale, warmth, Warmth.KEPT.value)

        course, draws = schedule.schedule_for(engine).in_trace(), goal.num_draws or 0
        length = course.one_length(engine, count, frame.is_dense, call.effort, draws)
        rows = max(length + schedule.burn_in(length), draws * goal.keeps)
        options = call.observers, call.patience, rows, draws > rows
        chains = TracedChains(engine, tuning, *options, call.placement.batch_size > 1)
        refits = engine.sampler.allows_refit and plan.refits
        warm_up = TracedWarmUp(
            chains, self._evaluate, course, length, refits, draws, goal.spacing
        )
        starts = located.starts.astype(self._dtype)
        first = Progress(tuning, starts, located.status, warmth)
        return chains, *warm_up.run(first, self._rng)

    def _judged(
        self,
        engine: Engine,
        now: Progress,
        stretch: Stretch,
        draws: Array,
        located: Located,
    ) -> tuple[Findings, Array]:
        """What the host would check of chains that ran to their end."""
        model, frame = self._model, now.tuning.frame
        points = jnp.concatenate([now.x, draws.reshape(-1, draws.shape[-1])])
        visited = points[np.random.default_rng(0).permutation(len(points))[:_VISITED]]
        findings = Findings(
            settled=now.settled,
            is_misread=is_misread(
                model, self._evaluate, visited[:_VALIDATED], not engine.sees_density
            ),
            mixing=mixing_of(
                model.target.comparable(draws, model.layout), model.target.has_atoms
            ),
        )
        if self._dtype != np.float64:
            noise = grain(frame, now.x, self._dtype)
            if engine.sees_density:
                noise = jnp.fmax(
                    noise, potential_noise(self._evaluate, frame, self._dtype)
                )
                noise = jnp.fmax(noise, cancellation(model, now.x))
            findings = findings._replace(noise=noise)
        if located.modes and not self._plan.jumps:
            is_unweighed = are_unweighed(located.modes, draws, self._evaluate)
            findings = findings._replace(is_unweighed=is_unweighed)
        has_trouble = stalls.has_trouble(stretch.counts)
        has_trouble |= modes.has_trouble(stretch.counts, now.tuning.settings)
        ok = ~(findings.raise_doubt | has_trouble)
        status = status_after_search_for_jumps(engine, now.status, visited)
        return typed(findings._replace(ok=ok), self._dtype), status


def _widened(count: Array) -> Array:
    """As the host holds counts, so that its results and these can take turns."""
    return count.astype(int if count.dtype.kind == "i" else float)
