"""One plan's warm-up on the host: compilation, the search, and the windows."""

from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple

import jax
import numpy as np

from pdmpjax.arguments import with_floats_as
from pdmpjax.bounds.automatic import Automatic, Certified
from pdmpjax.diagnostics import reporting, rounding
from pdmpjax.diagnostics.checks import Checker
from pdmpjax.diagnostics.rounding import TOLERABLE_NOISE, potential_noise
from pdmpjax.driver.chains import Chains
from pdmpjax.driver.placement import in_background
from pdmpjax.driver.streams import Stream
from pdmpjax.engines.base import Engine, Tuning
from pdmpjax.engines.costs import Costs
from pdmpjax.engines.plan import Cause, Plan, UnfitError
from pdmpjax.engines.runs import ENDLESS
from pdmpjax.errors import FewDigitsError, SamplingError, UnsupportedOperationError
from pdmpjax.planning import choice
from pdmpjax.planning.audit import Audit
from pdmpjax.planning.building import chains_for, engine_on_host
from pdmpjax.planning.call import Call
from pdmpjax.planning.coordinates import first_preconditioner
from pdmpjax.planning.multimodality import warnings_without_jumps
from pdmpjax.planning.steering import SteeringCheck
from pdmpjax.planning.subsampling import RowSurvey
from pdmpjax.preconditioners import Frame, Preconditioner
from pdmpjax.preconditioners.mixture import Mixture
from pdmpjax.warmup.fitter import Fitter
from pdmpjax.warmup.survey import Survey
from pdmpjax.warmup.windows import Warmed, warm_up

_TRIAL_ITERATIONS = 2048
# With this misfit hubs are likely, and a loop without room for them would be wasted.
_HINT_OF_HUBS = 0.5


class Prepared(NamedTuple):
    """Warm chains, ready to draw, and what to warn of if they are kept."""

    plan: Plan
    chains: Chains
    checker: Checker
    warmed: Warmed
    warnings: list[str]
    audit: Audit


class Attempts:
    """Warms up plans that read the density alike, and so share a search.

    A plan that another would do better than ends in an `UnfitError`.
    """

    def __init__(
        self, call: Call, plan: Plan, entropy: list[int], report: Callable
    ) -> None:
        self._call, self._entropy, self._report = call, entropy, report
        self._model = model = call.model.as_written if plan.as_written else call.model
        self._rows = RowSurvey(call, entropy, report) if plan.subsamples else None
        chains, self._platform = call.placement.pilots, plan.platform
        self._survey = self._rows or Survey(
            model, chains, entropy, call.may_move_start, call.redirected
        )
        self._is_split = plan.subsamples
        self._audits: dict[bool, Audit] = {}

    def _audit(self, with_gradient: bool) -> Audit:
        if with_gradient not in self._audits:
            parts = self._model, self._survey.evaluate, self._is_split, with_gradient
            self._audits[with_gradient] = Audit(*parts)
        return self._audits[with_gradient]

    def warmed(self, plan: Plan, costs: Costs | None) -> Prepared:
        """The plan's warm chains. `costs` are those that spoke for thinning."""
        start = np.asarray(self._model.start, float)[None]
        try:
            start = self._start(plan)  # A bad one is refused before a chain compiles.
            if plan.reason.cause is Cause.EARLIER_RUN:
                return self._taken_over(plan)
            mixture = None if plan.jumps else self._modes_to_doubt(plan)
            self._require_suitable(plan, costs)
            prepare = self._adjusted if plan.engine == "adjusted" else self._thinning
            prepared = prepare(plan)
            if mixture is not None:
                draws = prepared.warmed.draws
                prepared.warnings.extend(
                    warnings_without_jumps(self._call, mixture, draws)
                )
            return prepared
        except FewDigitsError:
            raise
        except (SamplingError, ValueError):
            # A wrong rewrite could be the cause, and so could rounding.
            audit, searches = self._audit(True), self._survey.searches
            audit.require_agreement(start, *(found.starts for found in searches))
            for found in searches:
                points = found.starts, found.starts[:0]
                self._call.warnings_of(audit.shortage(found.frame, *points, True))
            raise

    def require_agreement(self, prepared: Prepared) -> None:
        """Hold the chains that are to draw against the user's own function."""
        warmed, chains, audit = prepared.warmed, prepared.chains, prepared.audit
        frame, edges = chains.frame_on_host(warmed.tuning), audit.weighty(warmed.edges)
        audit.require_agreement(self._survey.start, warmed.visited, edges)
        found = audit.shortage(frame, warmed.visited, edges, chains.engine.sees_density)
        if not prepared.warnings:
            prepared.warnings.extend(self._call.warnings_of(found))

    def _start(self, plan: Plan) -> np.ndarray:
        """The start. A search in float32 soon shows if that has too few digits."""
        call, survey, dense = self._call, self._survey, plan.coordinates == "dense"
        if not call.may_widen or plan.reason.cause is Cause.EARLIER_RUN:
            return survey.start
        try:
            found = survey.found(dense)
        except (SamplingError, ValueError) as error:
            raise FewDigitsError("the search for a start failed in float32") from error
        dtype = self._model.start.dtype
        call.warnings_of(rounding.in_position(found.frame, found.starts, dtype))
        if not (plan.subsamples or call.request.needs_thinning):
            call.warnings_of(rounding.in_potential(survey.noise(dense)))
        return survey.start

    def may_leave(self, plan: Plan) -> bool:
        """Whether the user's arguments allow a plan other than this one of thinning."""
        if self._rows and self._rows.costs:
            return True
        return not (self._call.request.needs_thinning or self._call.subsample is True)

    def _modes_to_doubt(self, plan: Plan) -> Mixture | None:
        """Any several modes that the arguments allow no jumps between."""
        if plan.subsamples:
            return None
        mixture = self._survey.several_modes(plan.coordinates == "dense")
        if mixture is not None and not self._call.obstacle_to_jumps:
            raise UnfitError(Cause.MODES, "it can jump between the posterior's modes")
        return mixture

    def _require_suitable(self, plan: Plan, costs: Costs | None) -> None:
        """Hold what the graph has suggested against what the search shows."""
        if plan.reason.cause not in (Cause.PROVEN, Cause.GRAPH, Cause.OWN_SAMPLER):
            return
        model, survey, dense = self._model, self._survey, plan.coordinates == "dense"
        if survey.noise(dense) > TOLERABLE_NOISE:
            if plan.engine == "thinning" or choice.is_worth_the_digits(model):
                raise UnfitError(
                    Cause.FEW_DIGITS,
                    "rounding leaves the log density too few digits for a Metropolis "
                    "test",
                )
            return
        is_free = model.domain is None
        if costs and is_free and choice.is_hopeless(costs, survey.misfit(dense)):
            words = "the density is too far from normal for thinning"
            raise UnfitError(Cause.FAR_FROM_NORMAL, words)

    def _taken_over(self, plan: Plan) -> Prepared:
        """Chains with an earlier run's tuning, if one window finds that it fits."""
        call, survey, warm = self._call, self._survey, self._call.warm_start
        assert warm is not None
        stale = UnfitError(Cause.STALE_TUNING, "the earlier tuning does not fit")
        old = with_floats_as(float, warm.tuning)
        if not all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(old)):
            raise stale
        frame, starts, modes, is_stale = moved = survey.relocated(old.frame)
        if modes.number > 1:
            found = map(Frame, *moved.in_target(old.frame))
            gaussians = list(found)[: modes.number]
            is_stale |= survey.discovery(False).separated(gaussians).number > 1
        noise = potential_noise(survey.evaluate, frame, self._model.start.dtype)
        if is_stale or noise > TOLERABLE_NOISE:
            raise stale
        engine = self._engine(plan, frame)
        tuning = with_floats_as(float, warm.tuning_for(engine, frame))
        chains = chains_for(call, engine, tuning)
        if chains.traits.unproven:
            raise stale
        try:
            prepared = self._tuned(plan, chains, tuning, starts)
        except SamplingError:
            raise stale from None
        if not prepared.warmed.settled:
            raise stale
        if plan.steers_in_float32:
            self._require_steering(frame, prepared.warmed.visited)
        return prepared

    def _adjusted(self, plan: Plan) -> Prepared:
        dense = plan.coordinates == "dense"
        if plan.awaits_hubs and self._survey.misfit(dense) > _HINT_OF_HUBS:
            raise UnfitError(Cause.HUBS, "the density is far from normal")
        if plan.steers_in_float32:
            self._require_steering(*self._survey.found(dense))
        prepared = self._tuned(plan, *self._compiled(plan))
        if plan.steers_in_float32:
            frame = prepared.chains.frame_on_host(prepared.warmed.tuning)
            self._require_steering(frame, prepared.warmed.visited)
        if (noise := self._survey.noise(dense)) > TOLERABLE_NOISE:
            prepared.warnings.append(
                reporting.few_digits(rounding.in_potential(noise).words)
            )
        return prepared

    @cached_property
    def _steering(self) -> SteeringCheck:
        return SteeringCheck(self._model, self._survey.evaluate, self._platform)

    def _require_steering(self, frame: Preconditioner, points: np.ndarray) -> None:
        if not self._steering.holds(frame, points):
            raise UnfitError(Cause.ROUGH_STEERING, "float32 is too coarse to steer by")

    def _thinning(self, plan: Plan) -> Prepared:
        may_leave = self.may_leave(plan)
        try:
            chains, tuning, starts = self._compiled(plan, needs_proof=may_leave)
            if self._is_too_loose(plan, chains, tuning, starts):
                words = "the proven bound on the event rate was far too loose"
                raise UnfitError(Cause.LOOSE_BOUND, words)
            reporting.warn_of_unproven_bound(chains.traits.unproven)
            prepared = self._tuned(plan, chains, tuning, starts)
        except (SamplingError, UnsupportedOperationError) as error:
            if may_leave and (why := choice.reason_to_leave(error)):
                raise UnfitError(*why) from error
            raise
        if may_leave and not prepared.warmed.settled:
            raise UnfitError(Cause.FAILED, "thinning's warm-up did not settle")
        if self._rows:
            self._rows.require_cheap(prepared.warmed.gradients_per_draw)
        return prepared

    def _compiled(
        self, plan: Plan, needs_proof: bool = False
    ) -> tuple[Chains, Tuning, np.ndarray]:
        """An engine's chains, its first tuning, and the starts."""
        model, survey, dense = self._model, self._survey, plan.coordinates == "dense"
        if plan.jumps:
            mixture, starts = survey.all_modes(dense)
            engine = self._engine(plan, mixture.frame(0))
            tuning = engine.initial_tuning(mixture)  # type: ignore[arg-type]
            return chains_for(self._call, engine, tuning), tuning, starts
        sampler = self._call.request.with_subsampling(plan.subsamples).sampler
        # Chains that take any frame can compile while the search goes on.
        early = plan.engine == "adjusted" or sampler.allows_refit
        found = None if early else survey.found(dense).frame
        field = self._field(plan)
        frame = first_preconditioner(plan, model, found, field)
        engine = self._engine(plan, frame)
        chains = chains_for(self._call, engine, engine.initial_tuning(frame))
        if needs_proof and (unproven := chains.traits.unproven):
            raise UnfitError(Cause.FAILED, unproven.why)
        compiling = in_background(chains.compile)
        self._audit(not engine.sees_density)  # It compiles meanwhile.
        found, starts = survey.found(dense)[:2]
        compiling.result()
        frame = first_preconditioner(plan, model, found, field)
        return chains, engine.initial_tuning(frame), starts

    def _field(self, plan: Plan) -> str | None:
        """The kind of basis that a time series or a spatial field is to get."""
        if plan.has_dense_field:
            return "dense"
        # A sparse factor is applied level by level, which only a CPU does cheaply.
        may_be = (
            plan.has_hubs and plan.coordinates != "dense" and plan.platform == "cpu"
        )
        return "sparse" if may_be and self._survey.has_field() else None

    def _engine(self, plan: Plan, frame: Preconditioner) -> Engine:
        if (rows := self._rows) is None:
            return engine_on_host(plan, self._call, frame)
        try:
            return engine_on_host(plan, self._call, frame, rows.require_cheap)
        except ValueError as error:
            if rows.costs is None:
                raise
            words = "a row's gradient has no finite bound"
            raise UnfitError(Cause.ROWS, words) from error

    def _tuned(
        self, plan: Plan, chains: Chains, tuning: Tuning, starts: np.ndarray
    ) -> Prepared:
        checker, effort = self._survey.checker, self._call.effort
        fitter = discovery = None
        if chains.engine.sampler.allows_refit and plan.refits:
            fitter = Fitter(chains.engine, checker, plan)
        if plan.tempers:
            discovery = self._survey.discovery(plan.coordinates == "dense")
        options = fitter, effort, self._report, plan.reason.cause is Cause.EARLIER_RUN
        sees_density = chains.engine.sees_density

        def require_digits(frame: Preconditioner, points: np.ndarray) -> None:
            """Chains that lack digits can be slow, so float64 should not wait."""
            found = self._audit(False).shortage(frame, points, points[:0], True)
            self._call.warnings_of(found)

        inspect = require_digits if self._call.may_widen and sees_density else None
        warmed = warm_up(
            chains, checker, tuning, starts, self._entropy, *options, inspect, discovery
        )
        # The adjusted engine's law rests on values alone. A wrong gradient stalls it.
        audit = self._audit(not (sees_density and warmed.settled))
        return Prepared(plan, chains, checker, warmed, [], audit)

    def _is_too_loose(
        self, plan: Plan, chains: Chains, tuning: Tuning, starts: np.ndarray
    ) -> bool:
        """Whether a short trial has hardly any events, and yet gets nowhere."""
        sampler, traits = chains.engine.sampler, chains.traits
        plain = self._call.request.bound in (Automatic(), Certified())
        # A local loop counts its blocks otherwise, and starts with too short ones.
        if not (plain and traits.certified) or plan.subsamples or sampler.is_local:
            return False
        state = chains.start(tuning, [*self._entropy, Stream.TRIAL], starts, 1, ENDLESS)
        blocks, events = _TRIAL_ITERATIONS // traits.block, np.zeros(len(starts), int)
        for latest, tally in chains.rounds(tuning, state, blocks, steady=True):
            state, events = latest, events + np.asarray(tally.events)
        stuck = state.run.active & (events < _TRIAL_ITERATIONS / 500)
        return bool(stuck.mean() > 0.5 and not state.status.any())
