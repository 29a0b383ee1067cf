"""Starting points that lie well inside the support."""

from collections.abc import Callable
from typing import Any

import numpy as np

from pdmpjax.arrays import choose, cond, namespace_of, stacked, while_loop
from pdmpjax.preconditioners import Frame
from pdmpjax.targets import Model
from pdmpjax.targets.domain import Domain
from pdmpjax.targets.evaluator import Evaluate
from pdmpjax.warmup.barriers import is_barred
from pdmpjax.warmup.randomness import Generator, in_pass
from pdmpjax.warmup.search import DEAR

# Random starts lie within 2 of the default, as NumPyro's do, or else nearer or further.
_RADII, _TRIES = np.array([2, 2, 2, 2, 0.1, 5, 20]), 25


def dispersed(
    model: Model,
    evaluate: Evaluate,
    frame_of: Callable[[Any], Frame],
    count: int,
    rng: Generator,
) -> Any:
    """A start for each chain, spread more widely than its frame's Gaussian if safe."""
    size = model.layout.size
    normals = rng.normal(size=(count, size))
    xp = namespace_of(normals)
    centres, steps = stacked(
        xp, count, lambda i: (frame_of(i).centre, frame_of(i).stretch(normals[i]))
    )
    ceilings = evaluate(centres)[0] + size + 10 * size**0.5

    def shortened(carry: tuple) -> tuple:
        tries, steps, was_good = carry
        points = centres + steps
        values, gradients = evaluate(points)
        good = (values < ceilings) & xp.isfinite(values + gradients.sum(axis=1))

        def is_reachable(i: Any) -> Any:
            is_open = lambda: ~is_barred(evaluate, centres[i], points[i])  # noqa: E731
            return cond(xp, good[i] & ~was_good[i], is_open, good[i])

        if model.cost < DEAR:
            good = stacked(xp, count, is_reachable)
        return tries + 1, xp.where(good[:, None], steps, steps / 2), good

    first = 0, steps * (1 + size**-0.5), xp.zeros(count, bool)
    with np.errstate(all="ignore"):
        steps = while_loop(xp, lambda c: (c[0] < 60) & ~c[2].all(), shortened, first)[1]
    return centres + steps


def within(domain: Domain | None, evaluate: Evaluate) -> Evaluate:
    """The same potential, but infinite on the walls and beyond them."""
    if domain is None:
        return evaluate

    def inside(points: Any) -> tuple[Any, Any]:
        xp, (values, gradients) = namespace_of(points), evaluate(points)
        is_inside = xp.all(domain.gaps(points) > 0, axis=1)
        return xp.where(is_inside, values, np.inf), gradients

    return inside


def finite_start(
    model: Model, evaluate: Evaluate, start: Any, rng: Generator | None
) -> tuple[Any, Any, Any]:
    """A start, with its potential and gradient.

    Given `rng`, random ones are tried if those are not finite at the model's own.
    """
    xp, start = namespace_of(start), _off_the_walls(model.domain, start)
    values, gradients = evaluate(start[None])
    own = start, values[0], gradients[0]
    if rng is None:
        return own

    def is_wanted(carry: tuple) -> Any:
        count, (_, value, gradient) = carry
        return (count < len(_RADII)) & ~xp.isfinite(value + gradient.sum())

    def tried(carry: tuple) -> tuple:
        radius, shape = xp.asarray(_RADII)[carry[0]], (_TRIES, len(start))
        points = start + in_pass(rng, carry[0]).uniform(-radius, radius, shape)
        found, slopes = within(model.domain, evaluate)(points)
        usable = xp.isfinite(found + slopes.sum(axis=1))
        i = xp.argmin(xp.where(usable, found, np.inf))
        best = points[i], found[i], slopes[i]
        return carry[0] + 1, choose(xp, usable[i], best, own)

    return while_loop(xp, is_wanted, tried, (0, own))[1]


def require_room_beside(domain: Domain | None, start: np.ndarray) -> None:
    """Refuse a start that `finite_start` could not move off the walls."""
    if domain is not None and not np.all(domain.gaps(start) > 0):
        raise ValueError(
            "init lies on the target's limits, with no room beside it. Give a position "
            "strictly inside them."
        )


def _off_the_walls(domain: Domain | None, x: Any) -> Any:
    """`x`, moved a little way inside if it lies on a wall."""
    if domain is None:
        return x
    xp = namespace_of(x)
    direction = domain.inward((domain.gaps(x) <= 0).astype(float))
    lengths = np.append(0, 0.1 ** np.arange(1, 38))[:, None]
    moved = x + lengths * (1 + xp.abs(x).max()) * direction
    return moved[xp.argmax(xp.all(domain.gaps(moved) > 0, axis=1))]
