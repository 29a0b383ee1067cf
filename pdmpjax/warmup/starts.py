"""Starting points that lie well inside the support."""

import numpy as np

from pdmpjax.preconditioners import Frame
from pdmpjax.targets import Model
from pdmpjax.targets.domain import Domain
from pdmpjax.targets.evaluator import Evaluate
from pdmpjax.targets.model import require_finite_start
from pdmpjax.warmup.barriers import is_barred
from pdmpjax.warmup.search import DEAR

# Random starts lie within 2 of the default, as NumPyro's do, or else nearer or further.
_RADII, _TRIES = (2, 2, 2, 2, 0.1, 5, 20), 25


def off_the_walls(domain: Domain | None, x: np.ndarray) -> np.ndarray:
    """`x`, moved a little way inside if it lies on a wall."""
    if domain is None or np.all(domain.gaps(x) > 0):
        return x
    direction = domain.inward((domain.gaps(x) <= 0).astype(float))
    for length in 0.1 ** np.arange(1, 14):
        moved = x + length * (1 + np.abs(x).max()) * direction
        if np.all(domain.gaps(moved) > 0):
            return moved
    raise ValueError(
        "init lies on the target's limits, with no room beside it. Give a position "
        "strictly inside them."
    )


def dispersed(
    model: Model,
    evaluate: Evaluate,
    frames: list[Frame],
    count: int,
    rng: np.random.Generator,
) -> np.ndarray:
    """Starts in each frame by turns, spread more widely than its Gaussian if safe."""
    size = model.layout.size
    chosen = [frames[i % len(frames)] for i in range(count)]
    centres = np.stack([frame.centre for frame in chosen])
    steps = np.stack([frame.stretch(rng.normal(size=size)) for frame in chosen])
    steps *= 1 + size**-0.5
    ceilings = evaluate(centres)[0] + size + 10 * size**0.5
    for _ in range(60):
        points = centres + steps
        values, gradients = evaluate(points)
        good = (values < ceilings) & np.isfinite(values + gradients.sum(axis=1))
        if model.domain is not None:
            good &= np.all(model.domain.gaps(points) > 0, axis=1)
        for i in np.flatnonzero(good) if model.cost < DEAR else ():
            with np.errstate(all="ignore"):
                good[i] = not is_barred(evaluate, centres[i], points[i])
        if good.all():
            break
        steps[~good] /= 2
    return centres + steps


def finite_start(
    model: Model, evaluate: Evaluate, rng: np.random.Generator | None
) -> np.ndarray:
    """The model's start or, given `rng`, a random one if the density is not finite."""
    start = off_the_walls(model.domain, np.asarray(model.start, float))
    values, gradients = evaluate(start[None])
    if rng is not None and not np.isfinite(values[0] + gradients.sum()):
        for radius in _RADII:
            points = start + rng.uniform(-radius, radius, (_TRIES, len(start)))
            found, slopes = evaluate(points)
            usable = np.isfinite(found + slopes.sum(axis=1))
            if usable.any():
                return points[np.argmin(np.where(usable, found, np.inf))]
    require_finite_start(model, values[0], gradients[0])
    return start
