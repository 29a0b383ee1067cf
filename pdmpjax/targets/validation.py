"""A check that the program which is sampled is the function that the user wrote.

A difference is real only if it is not negligible, and is many times both what moving
the position by a few floats and what random rounding errors do to the user's function.
So a rewrite may be more accurate than the original without raising an alarm.
"""

import contextlib
from dataclasses import replace
from functools import cached_property, partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from pdmpjax.program import Program
from pdmpjax.program.compiling.compiled import Compiled
from pdmpjax.program.compiling.keyed import keyed
from pdmpjax.program.graphs.program import traced_with_gradient
from pdmpjax.program.graphs.rounding import with_random_rounding
from pdmpjax.program.graphs.structure import structure_of
from pdmpjax.settings import computing_in
from pdmpjax.targets.evaluator import Evaluate
from pdmpjax.targets.model import Model

# A difference this small is accepted unexamined: in nats for the value, and as a share
# of its usual size for a derivative. Monte Carlo error is far larger.
_NEGLIGIBLE = {np.dtype(np.float32): 1e-3, np.dtype(np.float64): 1e-6}
# JAX 0.10's `betaln` and its derivative are themselves good to only about 1e-6.
_LEAST_NEGLIGIBLE_SLOPE = 1e-4
# A larger one must be this many times what rounding was seen to do.
_MARGIN = 16
_NUDGES, _ROUNDINGS = 6, 8
# The same as `_NEGLIGIBLE`, where rounding cannot be measured.
_ROUGHLY = 0.02


class Validator:
    """Compares a model's program with the user's own function under plain `jax.jit`.

    The function is compiled once, by `compile` or on first use, and in float64 if it
    can be. Only if the two differ are further programs compiled, which measure how far
    rounding moves the user's own results.

    Attributes:
        is_needed: False if the model is sampled as written, and not split into rows.
            Then nothing is compared.
        in_float64: for a model of float32, the user's function with all its digits.
    """

    def __init__(
        self, model: Model, is_split: bool = False, with_gradient: bool = True
    ) -> None:
        self._model, self._dtype = model, np.dtype(model.start.dtype)
        self.is_needed = is_split or model.rewrites is not None
        self._with_gradient, self.in_float64 = with_gradient, None
        if (wide := model.in_float64) is not None:
            self.in_float64 = reference(wide, model.layout.size, float, with_gradient)
        self._first = self.in_float64 or (self._reference if self.is_needed else None)

    @cached_property
    def _reference(self) -> "Reference":
        model = self._model
        shape = model.layout.size, self._dtype
        return reference(model.recorded, *shape, self._with_gradient)

    def compile(self) -> None:
        """Compile now. This may run on another thread."""
        if self._first is not None:
            self._first.compile()

    def potentials(self, points: np.ndarray) -> np.ndarray:
        """The user's own, in the best precision that there is."""
        return (self._first or self._reference).at(points)[:, 0]

    def disagreement(
        self, points: np.ndarray, values: np.ndarray, gradients: np.ndarray
    ) -> str | None:
        """A sentence on the first real difference, or None if there is none.

        Args:
            points: flat positions, on the rows of an array. A few dozen are enough.
            values, gradients: the potential and its gradient at each, by our program.
        """
        if not self.is_needed or not len(points):
            return None
        with np.errstate(all="ignore"):
            points = np.asarray(points).astype(self._dtype)
            # In each row the value comes first, and then the gradient.
            ours = np.column_stack([values, gradients]).astype(float)
            if self.in_float64 and self._is_close(ours, self.in_float64.at(points)):
                return None
            theirs = self._reference.at(points)
            allowed = self._negligible(theirs)
            reach = _typical_sizes(points)
            for x, got, right, slack in zip(points, ours, theirs, allowed, strict=True):
                wrong = self._unexplained(x, got, right, slack, reach)
                if wrong.any():
                    return self._sentence(int(wrong.argmax()), got, right)
        return None

    def _is_close(self, ours: np.ndarray, theirs: np.ndarray) -> bool:
        close = np.abs(ours - theirs) <= self._negligible(theirs)
        inside = np.isfinite(theirs[:, 0])
        agree = (close | ~np.isfinite(theirs)).all(axis=1)
        return bool(np.where(inside, agree, ~np.isfinite(ours[:, 0])).all())

    def _negligible(self, results: np.ndarray) -> np.ndarray:
        sizes = np.abs(results) + _typical_sizes(results)
        allowed = max(_NEGLIGIBLE[self._dtype], _LEAST_NEGLIGIBLE_SLOPE) * sizes
        rounding = 4 * _MARGIN * np.finfo(self._dtype).eps * sizes[:, 0]
        allowed[:, 0] = _NEGLIGIBLE[self._dtype] + rounding
        return allowed

    def _unexplained(
        self,
        x: np.ndarray,
        ours: np.ndarray,
        theirs: np.ndarray,
        allowed: np.ndarray,
        reach: np.ndarray,
    ) -> np.ndarray:
        """Which results at one point differ by more than rounding can explain."""
        if not np.isfinite(theirs[0]):
            # Outside the support derivatives mean nothing, but the value must show it.
            lost_wall = np.isfinite(ours[0]) and not self._left_float_range(x)
            return (np.arange(len(ours)) == 0) & lost_wall
        # Where JAX's own derivative is not a number, ours may do better.
        wrong = np.isfinite(theirs) & ~(np.abs(ours - theirs) <= allowed)
        for trials in (lambda: self._nudged(x, reach), lambda: self._rounded(x, False)):
            if wrong.any():
                moved = np.nan_to_num(np.abs(trials() - theirs), nan=np.inf).max(axis=0)
                allowed = allowed + _MARGIN * moved
                wrong &= ~(np.abs(ours - theirs) <= allowed) & np.isfinite(allowed)
        return wrong

    def _nudged(self, x: np.ndarray, reach: np.ndarray) -> np.ndarray:
        """The user's results a few floats away, which is on both sides of any kink."""
        sizes = np.maximum(np.abs(x), reach)
        units = 4 * np.finfo(self._dtype).eps * np.where(sizes > 0, sizes, 1)
        steps = np.random.default_rng(0).uniform(-1, 1, (_NUDGES // 2, len(x))) * units
        nearby = (x + np.concatenate([steps, -steps])).astype(self._dtype)
        return self._reference.at(nearby)

    def _rounded(self, x: np.ndarray, tamed: bool) -> np.ndarray:
        seeds = np.arange(1, _ROUNDINGS + 1, dtype=np.float32)
        return np.array([self._noisy(x, seed, np.bool_(tamed)) for seed in seeds])

    def _left_float_range(self, x: np.ndarray) -> bool:
        """Whether the user's value fails only by overflow, underflow or rounding."""
        trials = (self._rounded(x, tamed)[:, 0] for tamed in (False, True))
        return any(np.isfinite(values).any() for values in trials)

    @cached_property
    def _noisy(self) -> "Reference":
        start = self._model.start
        both = traced_with_gradient(self._model.written, start).program()
        arguments = start, np.float32(0), np.bool_(False)
        compiled = Compiled(with_random_rounding(both), *arguments, quick=True)
        return Reference(compiled, self._dtype)

    def _sentence(self, index: int, ours: np.ndarray, theirs: np.ndarray) -> str:
        what = "log density"
        if index:
            what = (
                f"derivative with respect to {self._model.layout.labels()[index - 1]}"
            )
        return (
            f"At one point the rewritten program gives {-ours[index]:.8g} for the "
            f"{what}, but the function as written gives {-theirs[index]:.8g}."
        )


class Reference:
    """A compiled function whose value and gradient come as one row."""

    def __init__(self, compiled: Any, dtype: Any) -> None:
        self._compiled, self._dtype = compiled, dtype

    def compile(self) -> None:
        with computing_in(self._dtype):
            self._compiled.compile()

    def __call__(self, *args: Any) -> np.ndarray:
        with computing_in(self._dtype):
            return self._row(*args)

    def _row(self, *args: Any) -> np.ndarray:
        value, gradient = self._compiled(*args)
        return np.append(np.asarray(value, float), np.asarray(gradient, float))

    def at(self, points: np.ndarray) -> np.ndarray:
        """A row for each of these."""
        with computing_in(self._dtype):
            return np.array([self._row(x) for x in points.astype(self._dtype)])


def is_misread(
    model: Model, evaluate: Evaluate, points: Array, with_gradient: bool
) -> Any:
    """The comparison inside a trace, of values and if need be of gradients.

    It cannot measure what rounding does to the user's function, so it allows more.
    """
    if model.rewrites is None:
        return False
    both = partial(_value_and_any_gradient, model.recorded, wanted=with_gradient)
    ours, theirs = map(jnp.column_stack, (evaluate(points), lax.map(both, points)))
    sizes = jnp.nanmean(jnp.abs(theirs), axis=0)
    rounding = 4 * _MARGIN * jnp.finfo(points.dtype).eps * sizes[0]
    allowed = (_ROUGHLY * sizes).at[0].set(_ROUGHLY + rounding)
    # Where JAX's own derivative is not a number, ours may do better.
    differs = jnp.isfinite(theirs) & ~(jnp.abs(ours - theirs) <= allowed)
    return differs.any() | ~jnp.isfinite(theirs[:, 0]).all()


def reference(
    recorded: Program, size: int, dtype: Any, with_gradient: bool
) -> Reference:
    """The user's function as JAX traced it, for positions of this size and type."""

    def function(consts: Any, x: Array) -> tuple[Array, Array]:
        return _value_and_any_gradient(
            replace(recorded, consts=consts), x, with_gradient
        )

    x = np.zeros(size, dtype)
    with computing_in(x.dtype):
        key = structure_of("validate", recorded.graph, with_gradient)
        compiled = keyed(key, function, jax.device_put(recorded.consts), x, quick=True)
    return Reference(compiled, x.dtype)


def _value_and_any_gradient(function: Program, x: Array, wanted: bool) -> Any:
    # A rewrite can remove what JAX cannot differentiate. The values remain.
    with contextlib.suppress(ValueError, TypeError, NotImplementedError):
        if wanted:
            return traced_with_gradient(function, x).verbatim()(x)
    return function(x), jnp.full_like(x, np.nan)


def _typical_sizes(rows: np.ndarray) -> np.ndarray:
    """A median of each column's finite sizes, which a far start does not inflate."""
    finite = np.isfinite(rows)
    ranked = np.sort(np.where(finite, np.abs(rows), np.inf), axis=0)
    middle = np.maximum(finite.sum(axis=0) - 1, 0) // 2
    return np.nan_to_num(ranked[middle, np.arange(rows.shape[1])], posinf=0)
