"""The search and the fits for a model with integers. They see the reals given those."""

from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from pdmpjax.diagnostics.checks import Checker
from pdmpjax.engines.base import Engine, Tuning
from pdmpjax.engines.plan import Plan
from pdmpjax.preconditioners.beside_integers import BesideIntegers
from pdmpjax.targets import Model
from pdmpjax.targets.evaluator import Evaluate
from pdmpjax.targets.integers import columns_of, layout_of
from pdmpjax.targets.model import require_finite_start
from pdmpjax.warmup.fitter import Fitter
from pdmpjax.warmup.survey import Survey

# A start without density is moved by these amounts, as an unknown size may need.
_SHIFTS = np.outer(2.0 ** np.arange(24), [1, -1]).ravel()


def of_reals(model: Model) -> Model:
    """A stand-in with the shapes of the reals alone, which is never evaluated."""
    names = model.target.integers
    start: Any = np.asarray(model.start)[columns_of(model.layout, names)[0]]
    return replace(model, layout=layout_of(model.layout, names, False), start=start)


def given(evaluate: Evaluate, reals: np.ndarray, whole: np.ndarray) -> Evaluate:
    """The potential of the reals, with the integers of one position, or of one each."""

    def conditional(points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        rows = np.array(np.broadcast_to(whole, (len(points), whole.shape[-1])))
        rows[:, reals] = points
        values, gradients = evaluate(rows)
        return values, gradients[:, reals]

    return conditional


def with_possible_integers(model: Model, evaluate: Evaluate) -> np.ndarray:
    """The start, with its integers shifted if it has no density as it is."""
    start, integers = np.asarray(model.start, float), model.target.integers
    if np.isfinite(evaluate(start[None])[0][0]):
        return start
    columns, tries = model.layout.unflatten(np.arange(len(start))), []
    for names in (*([name] for name in integers), list(integers)):
        tries.append(np.tile(start, (len(_SHIFTS), 1)))
        for name in names:
            own = columns[name].ravel()
            tries[-1][:, own] = np.clip(start[own] + _SHIFTS[:, None], *integers[name])
    points = np.concatenate(tries)
    values = np.nan_to_num(
        evaluate(points)[0], nan=np.inf, posinf=np.inf, neginf=np.inf
    )
    return points[values.argmin()] if values.min() < np.inf else start


def with_integers_dispersed(
    model: Model, evaluate: Evaluate, starts: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    """All chains but the first start anywhere in a bounded support, where they can."""
    columns = model.layout.unflatten(np.arange(model.layout.size))
    for name, (low, high) in model.target.integers.items():
        if np.isfinite(high - low):
            tried, own = starts.copy(), columns[name].ravel()
            tried[1:, own] = rng.integers(int(low), int(high) + 1, tried[1:, own].shape)
            starts = np.where(np.isfinite(evaluate(tried)[0])[:, None], tried, starts)
    return starts


class SurveyOfReals(Survey):
    """Searches with the integers held at those of `whole`."""

    def __init__(
        self, model: Model, evaluate: Evaluate, whole: np.ndarray, *options: Any
    ) -> None:
        self._reals = columns_of(model.layout, model.target.integers)[0]
        self._joint, self._whole = (model, evaluate), whole
        super().__init__(of_reals(model), *options)

    @cached_property
    def evaluate(self) -> Evaluate:
        return given(self._joint[1], self._reals, self._whole)

    def _require_finite_start(self, value: Any, gradient: Any) -> None:
        whole = np.zeros(len(self._whole))
        whole[self._reals] = gradient
        require_finite_start(self._joint[0], value, whole)


class _CheckerOfReals(Checker):
    """Takes each draw with its own integers, and any other point with the last's."""

    def __init__(self, model: Model, evaluate: Evaluate) -> None:
        super().__init__(of_reals(model), evaluate)
        self._joint = evaluate

    def look_at(self, draws: np.ndarray, reals: np.ndarray) -> None:
        rows = draws.reshape(-1, draws.shape[-1])
        self._of_draws = Checker(self._model, given(self._joint, reals, rows))
        self.evaluate = given(self._joint, reals, rows[-1])

    def at_draws(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return self._of_draws.at_draws(points)


class FitterOfReals(Fitter):
    """Fits the inner map of a `BesideIntegers`."""

    _checker: _CheckerOfReals

    def __init__(self, engine: Engine, evaluate: Evaluate, plan: Plan) -> None:
        super().__init__(engine, _CheckerOfReals(engine.model, evaluate), plan)

    def exploring(self, tuning: Tuning) -> Tuning:
        inner = super().exploring(tuning._replace(frame=tuning.frame.inner)).frame
        return tuning._replace(frame=tuning.frame._replace(inner=inner))

    def _needs_dense_basis(self, frame: Any) -> bool:
        return False  # Its Hessians would change with the integers.

    def fit(self, old: Any, draws: np.ndarray, is_burn_in: bool) -> Any:
        inner, reals = old.inner, old.reals
        if len(reals):
            self._checker.look_at(draws, reals)
            inner = super().fit(inner, draws[..., reals], is_burn_in)
        # The integers' steps need their windows, however normal the reals are.
        self.is_final = False
        spreads = np.maximum(draws.std(axis=(0, 1)), 1)
        return BesideIntegers(inner, reals, draws.mean(axis=(0, 1)), spreads)
