"""The preconditioner's fit after each window, and what one fit hands to the next."""

from typing import Any

import numpy as np

from pdmpjax.diagnostics import reporting
from pdmpjax.diagnostics.checks import Checker
from pdmpjax.engines.base import Engine, Tuning
from pdmpjax.engines.costs import Costs, dense_basis_cost
from pdmpjax.engines.plan import Cause, Plan, UnfitError
from pdmpjax.preconditioners import Hierarchical
from pdmpjax.preconditioners.fields import LARGEST_DENSE_FIELD, spread_of_scales
from pdmpjax.process import Status
from pdmpjax.warmup import adaptation, modes
from pdmpjax.warmup.fit_draws import FitDraws

# A Fisher divergence at which steps are about as long as under a normal density.
_NEARLY_NORMAL = 0.25
# So many draws show the tails. It is then enough that each coordinate adds little to
# the divergence, and that all of them together do.
_MANY_DRAWS, _SLIGHT_EACH, _SLIGHT_IN_ALL = 600, 0.5, 2
# Where the typical coordinate adds this much to it, a dense basis is considered. That
# never evens the scales out in full, so it must promise this many times its cost.
_FAR_FROM_NORMAL, _WORTH_A_BASIS = 0.5, 4
# Its fit takes as long as tens of thousands of steps, so its windows are not short.
_SPACING_IN_A_FIELD = 20


class Fitter:
    """Fits to held draws. A fit of hubs remembers earlier ones.

    It raises an `UnfitError` on finding what the plan's coordinates have no room for.

    Attributes:
        is_final: whether the last window found its coordinates so near to standard
            normal that no further fit could gain much.
    """

    def __init__(self, engine: Engine, checker: Checker, plan: Plan) -> None:
        self._engine, self._checker = engine, checker
        self._plan, self.is_final = plan, False
        self._earlier: FitDraws | None = None

    def exploring(self, tuning: Tuning) -> Tuning:
        """The tuning for a window whose draws serve only to fit the next one.

        A map that has seen only the bulk errs down a funnel's neck, and one slow visit
        there would set a whole run's ESS.
        """
        if not isinstance(tuning.frame, Hierarchical):
            return tuning
        return tuning._replace(frame=tuning.frame.with_umbrella())

    def worth_fitting(self, tuning: Tuning) -> Tuning:
        """The tuning, with draws far enough apart to repay the next fit's cost."""
        if not self._plan.has_dense_field or tuning.spacing >= _SPACING_IN_A_FIELD:
            return tuning
        return tuning._replace(spacing=np.float64(_SPACING_IN_A_FIELD))

    def fit(self, old: Any, draws: np.ndarray, is_burn_in: bool) -> Any:
        """The preconditioner that fits a window's draws."""
        checker = self._checker
        seen = FitDraws.at(draws, checker)
        seen = seen.after(self._earlier) if self._earlier else seen
        x, gradients = (a.reshape(-1, a.shape[-1]) for a in (seen.x, seen.gradients))
        with np.errstate(all="ignore"):
            gaps = old.pull_at(x, gradients) - old.inverse(x)
            misfits = np.mean(gaps**2, axis=0)
        is_slight = misfits.max() < _SLIGHT_EACH and misfits.sum() < _SLIGHT_IN_ALL
        is_enough = bool(is_slight and len(x) >= _MANY_DRAWS and not is_burn_in)
        self.is_final = is_enough or bool(misfits.sum() < _NEARLY_NORMAL)
        if is_enough and isinstance(old, Hierarchical):
            return old
        pooled = modes.pooling(seen.x, checker.evaluate)
        gradients = adaptation.gradients_to_fit(self._engine, old, x, gradients, pooled)
        if isinstance(old, Hierarchical):
            new = old.fit(x, gradients, checker.gradients_anywhere, pooled)
        else:
            new = old.fit(pooled(x), gradients)
            if self._plan.awaits_hubs and not self.is_final:
                roomy = Hierarchical.around(old)
                if roomy.fit(x, gradients, checker.gradients_anywhere).hubs.is_used:
                    raise UnfitError(Cause.HUBS, "a parameter governs others' scales")
        if not new.thinnest_ridge() > adaptation.THINNEST_RIDGE:
            raise reporting.failure(Status.DIVERGED, "Warm-up")
        if np.median(misfits) > _FAR_FROM_NORMAL and self._needs_dense_basis(new):
            raise UnfitError(
                Cause.DENSE_FIELD, "many directions have scales of their own"
            )
        # Hubs have to be fitted in their tails too, which early windows do not reach.
        self.is_final &= not (isinstance(new, Hierarchical) and new.hubs.by_role()[0])
        remembers = isinstance(new, Hierarchical) and not is_burn_in
        self._earlier = seen if remembers else None
        return new

    def _needs_dense_basis(self, frame: Any) -> bool:
        """Whether the steps that one would save far outweigh what it adds to each."""
        plan, model = self._plan, self._engine.model
        may_turn = (plan.has_hubs or plan.awaits_hubs) and not plan.has_dense_field
        if not may_turn or frame.is_dense or model.layout.size > LARGEST_DENSE_FIELD:
            return False
        dearer = 1 + dense_basis_cost(model) / Costs.of(model, None).step
        saved = spread_of_scales(self._checker.gradients_anywhere, frame)
        return saved > _WORTH_A_BASIS * dearer
