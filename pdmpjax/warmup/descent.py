"""L-BFGS, in a frame that makes the problem well scaled.

Optax's would have to be compiled first, which takes longer than most searches do.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from pdmpjax.arrays import (
    choose,
    cond,
    fori_loop,
    namespace_of,
    while_loop,
    with_entries,
)
from pdmpjax.preconditioners import Frame
from pdmpjax.targets.evaluator import Evaluate
from pdmpjax.warmup.barriers import is_barred

_MEMORY, _MOST_TRIES = 10, 30
# A way down that is this many times as long as any length at its start has no end.
ENDLESS_WAY = 1e15


class _Point(NamedTuple):
    y: Any
    value: Any
    gradient: Any


class _Secants(NamedTuple):
    """A ring of the last few moves, with the gradient's change over each."""

    number: Any
    pairs: Any

    def back(self, steps: Any) -> Any:
        return self.pairs[(self.number - 1 - steps) % _MEMORY]


def descend(
    evaluate: Evaluate, frame: Frame, steps: Any, careful: Any = False
) -> tuple[Any, Any]:
    """Go downhill from the frame's centre. Returns the end, and the drop.

    The line search shuns values that are not finite. If `careful`, no step crosses a
    region of zero density.
    """
    xp, size = namespace_of(frame), len(frame.centre)
    furthest = 10 * ENDLESS_WAY * reach(frame)
    least_gain = 1e-6 * max(1.0, size / 200) ** 1.5

    def at(y: Any, last: _Point | None = None) -> _Point:
        x = frame.forward(y)
        values, gradients = evaluate(x[None])
        gradient = frame.pull(gradients[0])
        usable = xp.isfinite(gradient).all() & ~xp.isnan(values[0])
        if last is not None and careful is not False:
            is_open = lambda: ~is_barred(evaluate, frame.forward(last.y), x)  # noqa: E731
            checks = usable & careful & (values[0] < last.value)
            usable = cond(xp, checks, is_open, usable)
        return _Point(y, choose(xp, usable, values[0], np.inf), gradient)

    def iterate(carry: tuple) -> tuple:
        count, old, secants, _ = carry
        step = -_newton_step(xp, old.gradient, secants)
        length, new = _line_search(xp, partial(at, last=old), old, step)
        gains, change = new.value < old.value - least_gain, new.gradient - old.gradient
        curvature, place = step @ change, secants.number % _MEMORY
        bends = (curvature > 0) & (curvature < np.inf)
        pair = choose(
            xp, bends, xp.stack([length * step, change]), secants.pairs[place]
        )
        pairs = with_entries(xp, secants.pairs, place, pair)
        secants = _Secants(secants.number + bends, pairs)
        escapes = xp.abs(frame.stretch(new.y)).max() > furthest
        goes_on = gains & (new.value > -np.inf) & ~escapes
        return count + 1, choose(xp, gains, new, old), secants, goes_on

    first, empty = at(xp.zeros(size)), _Secants(0, xp.zeros((_MEMORY, 2, size)))
    carry = 0, first, empty, True
    end = while_loop(xp, lambda c: (c[0] < steps) & c[3], iterate, carry)[1]
    return frame.forward(end.y), first.value - end.value


def reach(frame: Frame) -> Any:
    """The largest length that a frame speaks of. A stiff start says nothing of it."""
    xp = namespace_of(frame)
    return xp.maximum(
        xp.maximum(xp.abs(frame.centre), 1), frame.marginal_scales()
    ).max()


def _newton_step(xp: Any, gradient: Any, secants: _Secants) -> Any:
    """L-BFGS's inverse Hessian times the gradient, by the two-loop recursion."""
    held = xp.minimum(secants.number, _MEMORY)

    def backwards(i: Any, carry: tuple) -> tuple:
        (step, weights), (move, change) = carry, secants.back(i)
        weight = move @ step / (move @ change)
        return step - weight * change, with_entries(xp, weights, i, weight)

    def forwards(i: Any, step: Any) -> Any:
        move, change = secants.back(held - 1 - i)
        return step + move * (weights[held - 1 - i] - change @ step / (move @ change))

    step, weights = fori_loop(xp, held, backwards, (gradient, xp.zeros(_MEMORY)))
    move, change = secants.back(0)
    with np.errstate(invalid="ignore"):
        step = fori_loop(xp, held, forwards, step * (move @ change) / (change @ change))
    steepest = gradient / xp.maximum(1.0, xp.linalg.norm(gradient))
    return choose(xp, held > 0, step, steepest)


def _line_search(
    xp: Any, at: Callable[[Any], _Point], old: _Point, step: Any
) -> tuple[Any, _Point]:
    """A step length that meets the weak Wolfe conditions, or the best that was seen."""
    slope = step @ old.gradient

    def tried(carry: tuple) -> tuple:
        count, length, long, (short, best), _ = carry
        new = at(old.y + length * step)
        drops = new.value <= old.value + 1e-4 * length * slope
        short, best = choose(xp, drops, (length, new), (short, best))
        long = choose(xp, drops, long, length)
        length = choose(xp, long == np.inf, 4 * length, short + (long - short) / 3)
        is_level = drops & (step @ new.gradient >= 0.9 * slope)
        return count + 1, length, long, (short, best), ~is_level

    first = 0, 1.0, np.inf, (0.0, old), True
    return while_loop(xp, lambda c: (c[0] < _MOST_TRIES) & c[4], tried, first)[3]
