"""Whether a run reads a few rows at a time, and its warm-up if it does."""

from collections.abc import Callable
from functools import cached_property

import numpy as np

from pdmpjax.bounds import Automatic
from pdmpjax.engines.base import Engine
from pdmpjax.engines.row_costs import RowCosts, may_gain
from pdmpjax.errors import NoRowsError
from pdmpjax.preconditioners import Frame, Preconditioner
from pdmpjax.samplers.subsampled import required_rows
from pdmpjax.targets.row_evaluator import RowEvaluator
from pdmpjax.warmup import gaussian_fit
from pdmpjax.warmup.design import Design
from pdmpjax.warmup.row_search import search_rows
from pdmpjax.warmup.trials import Trial, Trials, UnfitError
from pdmpjax.warmup.wiring import engine_for

# Each probe of the density's shape costs a pass over the data.
_PROBES = 9
# The squared error of the Gaussian's gradient, as a share of that gradient's own.
_MOST_MISFIT = 0.25


def costs_if_worthwhile(design: Design) -> RowCosts | None:
    """The costs, if the graph says that subsampling would win.

    None if the model is too small for the question to arise.

    Raises:
        UnfitError: with the reason, if it would not win or is in doubt.
    """
    model = design.model
    is_open = (
        design.preconditioner in ("auto", "dense")
        and design.request.bound == Automatic()
    )
    if not (
        is_open
        and not design.request.has_own_sampler
        and may_gain(model, design.expected_draws)
    ):
        return None
    try:
        costs = RowCosts.of(model, design.expected_draws)
    except NoRowsError as error:
        raise UnfitError(str(error)) from None
    if model.rows.may_jump:
        raise UnfitError("the code leaves room for a jump, which a few rows could miss")
    if costs.fewest_iterations > costs.most_iterations:
        raise UnfitError("the set-up for subsampling would cost more than it saves")
    return costs


class RowTrials(Trials):
    """Warms up the subsampled sampler.

    Given `costs`, it is on trial: an `UnfitError` ends it as soon as it would lose.
    """

    def __init__(
        self,
        design: Design,
        entropy: list[int],
        report: Callable,
        costs: RowCosts | None,
    ) -> None:
        super().__init__(design, entropy, report)
        self._costs = costs

    @cached_property
    def evaluate(self) -> RowEvaluator:
        required_rows(self._design.model)
        return RowEvaluator(self._design.model)

    def subsampled(self) -> Trial:
        """The warm chains."""
        design = self._design
        reason = design.request.needs_thinning or "it alone can subsample rows"
        may_leave = self._costs is not None or not design.request.needs_thinning
        trial = self.thinning(reason, strict=may_leave)
        self._require_cheap(trial.warm.gradients_per_draw)
        return trial

    def _search(self, dense: bool, rng: np.random.Generator) -> list[Frame]:
        if not dense:
            return super()._search(dense, rng)
        model, evaluate = self._design.model, self.evaluate
        frames = search_rows(model, evaluate, self.start, rng, self._report)
        if self._costs is not None:
            misfit = gaussian_fit.misfit(evaluate, frames[0], rng, _PROBES)
            if len(frames) > 1 or misfit > _MOST_MISFIT * model.layout.size:
                raise UnfitError("the posterior is too far from normal to subsample")
        return frames

    def _engine(self, design: Design, name: str, frame: Preconditioner) -> Engine:
        def watch(rate: float) -> None:
            self._report()
            self._require_cheap(rate)

        try:
            return engine_for(design, name, frame, watch=watch)
        except ValueError as error:
            if self._costs is None:
                raise
            raise UnfitError("a row's gradient has no finite bound") from error

    def _require_cheap(self, iterations_per_draw: float) -> None:
        costs = self._costs
        if costs is not None and not iterations_per_draw < costs.most_once_set_up:
            raise UnfitError("the bounds on single rows were too loose")
