"""Look for what a gradient cannot show: a jump in the potential between two points.

The potential's rise over a chord must equal the integral of its slope. Where it does
not, the search closes in. What is left on a chord as short as rounding is a jump.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from pdmpjax.targets.evaluator import Evaluate

_PANELS = 4
# A smaller jump changes no probability by more than a thousandth of itself.
_SMALLEST_JUMP = 1e-3
# No rounding error is this many times the typical one.
_NOISE_MARGIN = 12


class _Search(NamedTuple):
    """The worst panel of each chord, and how far off the worst and the best are."""

    start: Any
    end: Any
    suspect: Any
    wrong_throughout: Any


def _narrowed(
    evaluate: Evaluate, start: Any, end: Any, xp: Any, noise: float = 0
) -> _Search:
    chord = (end - start)[:, None, :] / (2 * _PANELS)
    points = start[:, None, :] + chord * np.arange(2 * _PANELS + 1, dtype="f")[:, None]
    values, gradients = evaluate(points.reshape(-1, points.shape[-1]))
    values, gradients = (
        values.reshape(points.shape[:2]),
        gradients.reshape(points.shape),
    )
    slopes = xp.sum(gradients * chord, axis=-1)
    simpson = (slopes[:, :-2:2] + 4 * slopes[:, 1::2] + slopes[:, 2::2]) / 3
    errors = xp.abs(values[:, 2::2] - values[:, :-2:2] - simpson)
    errors = xp.where(xp.isfinite(errors), errors, 0)

    sizes = xp.abs(values) + xp.sum(xp.abs(gradients * points), axis=-1)
    rounding = 64 * np.finfo(start.dtype).eps * xp.max(sizes, axis=1)
    rounding += _NOISE_MARGIN * noise
    rise = 2 * xp.max(xp.sum(xp.abs(gradients * chord), axis=-1), axis=1)
    worst = xp.argmax(errors, axis=1)[:, None].astype(start.dtype)
    start = start + 2 * worst * chord[:, 0]
    suspect = xp.max(errors, axis=1) > _SMALLEST_JUMP + rounding
    wrong = xp.min(errors, axis=1) > 0.01 * rise + rounding
    return _Search(start, start + 2 * chord[:, 0], suspect, wrong)


def _depth(dtype: Any) -> int:
    return int(0.75 * np.finfo(dtype).nmant / np.log2(_PANELS))


def _gradient_is_wrong(
    evaluate: Evaluate, start: Any, end: Any, xp: Any, noise: float = 0
) -> Any:
    near = start + (end - start) * float(np.finfo(start.dtype).eps) ** 0.2
    wrong = _narrowed(evaluate, start, near, xp, noise).wrong_throughout
    return xp.sum(wrong) > max(2, len(wrong) // 4)


def finds_jump(
    evaluate: Evaluate, start: np.ndarray, end: np.ndarray, noise: float
) -> bool:
    """Whether a chord crosses a jump, or the gradient is not the potential's own.

    `noise` is the potential's measured rounding error. Where large terms cancel, that
    is far more than its size suggests.
    """
    with np.errstate(all="ignore"):
        if _gradient_is_wrong(evaluate, start[-32:], end[-32:], np, noise):
            return True
        for _ in range(_depth(start.dtype)):
            start, end, suspect, _ = _narrowed(evaluate, start, end, np, noise)
            start, end = start[suspect], end[suspect]
            if not len(start):
                return False
    return True


def finds_jump_traced(
    potential: Callable[[Array], tuple[Array, Array]], start: Array, end: Array
) -> Array:
    """The same search inside `jit`, given the potential's value and gradient."""

    def evaluate(points: Array) -> tuple[Array, Array]:
        return lax.map(potential, points)

    def crosses(chord: tuple[Array, Array]) -> Array:
        def deeper(carry: tuple) -> tuple:
            found = _narrowed(evaluate, carry[1], carry[2], jnp)
            return carry[0] + 1, found.start, found.end, found.suspect[0]

        first = 0, chord[0][None], chord[1][None], jnp.ones((), bool)
        depth = _depth(start.dtype)
        return lax.while_loop(lambda c: c[3] & (c[0] < depth), deeper, first)[3]

    jumps = jnp.any(jax.lax.map(crosses, (start, end)))
    if len(start) <= 2:
        return jumps
    return jumps | _gradient_is_wrong(evaluate, start, end, jnp)
