"""Whether a run reads a few rows at a time, and its survey if it does."""

from collections.abc import Callable
from functools import cached_property

import numpy as np

from pdmpjax.bounds import Automatic
from pdmpjax.engines.plan import Cause, UnfitError
from pdmpjax.errors import NoRowsError
from pdmpjax.planning.call import Call
from pdmpjax.planning.row_costs import RowCosts, may_gain
from pdmpjax.preconditioners import Frame
from pdmpjax.program.compiling.fusion import for_accelerator
from pdmpjax.samplers.subsampled import required_rows
from pdmpjax.targets.row_evaluator import RowEvaluator
from pdmpjax.warmup import gaussian_fit
from pdmpjax.warmup.row_search import search_rows
from pdmpjax.warmup.survey import Survey

# Each probe of the density's shape costs a pass over the data.
_PROBES = 9
# The squared error of the Gaussian's gradient, as a share of that gradient's own.
_MOST_MISFIT = 0.25


def may_subsample(call: Call) -> bool:
    """Whether it was asked for, or the model is large enough that it may be faster."""
    if call.subsample is False or call.obstacle_to_subsampling:
        return False
    return not _is_on_trial(call) or (
        # An accelerator reads many rows at once, but waits for each of many iterations.
        not for_accelerator()
        and call.preconditioner in ("auto", "dense")
        and call.request.bound == Automatic()
        and not call.request.has_own_sampler
        and may_gain(call.model, call.expected_draws)
    )


def _is_on_trial(call: Call) -> bool:
    return not (call.subsample is True or call.request.subsamples)


class RowSurvey(Survey):
    """A survey of tall data, in a few passes over its rows.

    Attributes:
        costs: if subsampling was not asked for, those that it has to beat. An
            `UnfitError` then ends it as soon as it would lose.
    """

    def __init__(self, call: Call, entropy: list[int], report: Callable) -> None:
        self.costs = _costs(call) if _is_on_trial(call) else None
        self._report = report
        chains = call.placement.pilots
        super().__init__(call.model, chains, entropy, call.may_move_start)

    @cached_property
    def evaluate(self) -> RowEvaluator:
        required_rows(self.model)
        return RowEvaluator(self.model)

    def require_cheap(self, iterations_per_draw: float) -> None:
        """Give up, if on trial, once a draw is known to cost too much."""
        self._report()
        if self.costs and not iterations_per_draw < self.costs.most_once_set_up:
            raise _unfit("the bounds on single rows were too loose")

    def _search(self, dense: bool, rng: np.random.Generator) -> list[Frame]:
        if not dense:
            return super()._search(dense, rng)
        model, evaluate = self.model, self.evaluate
        frames = search_rows(model, evaluate, self.start, rng, self._report)
        if self.costs:
            misfit = gaussian_fit.misfit(evaluate, frames[0], rng, _PROBES)
            if len(frames) > 1 or misfit > _MOST_MISFIT * model.layout.size:
                raise _unfit("the posterior is too far from normal to subsample")
        return frames


def _costs(call: Call) -> RowCosts:
    """The costs, if the graph says that subsampling would win."""
    try:
        costs = RowCosts.of(call.model, call.expected_draws)
    except NoRowsError as error:
        raise _unfit(str(error)) from None
    if call.model.rows.may_jump:
        raise _unfit("the code leaves room for a jump, which a few rows could miss")
    if costs.fewest_iterations > costs.most_iterations:
        raise _unfit("the set-up for subsampling would cost more than it saves")
    return costs


def _unfit(words: str) -> UnfitError:
    return UnfitError(Cause.ROWS, words)
