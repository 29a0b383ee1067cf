"""The search on tall data: on a subset, then by Newton steps on ever more rows."""

import contextlib
from collections.abc import Callable

import numpy as np

from pdmpjax.errors import SamplingError
from pdmpjax.preconditioners import Frame
from pdmpjax.targets import Model
from pdmpjax.targets.evaluator import Evaluate
from pdmpjax.targets.row_evaluator import RowEvaluator
from pdmpjax.warmup import gaussian_fit
from pdmpjax.warmup.search import NEGLIGIBLE, search, with_barrier

_FIRST_BLOCKS, _GROWTH = 32, 8
_NEWTON_STEPS, _HALVINGS = 12, 12
# The squared distance from the mode, in its own standard errors, that is near enough.
_NEAR = 0.05
# A step that leaves more than this share of the squared distance has a poor Hessian.
_SLOW = 0.1


def search_rows(
    model: Model,
    evaluate: RowEvaluator,
    start: np.ndarray,
    rng: np.random.Generator,
    report: Callable[[], object],
) -> list[Frame]:
    """What `search` finds with a dense frame, in a few passes over the data."""
    blocks, total = _FIRST_BLOCKS, evaluate.num_blocks
    frames: list[Frame | None] = []
    if total > 2 * blocks:
        # The subset's error in a log weight, were each row to differ by three nats.
        error = 3 * total / blocks * (blocks * evaluate.block_size) ** 0.5
        with contextlib.suppress(SamplingError):  # It may miss a whole group, say.
            frames = [*search(model, evaluate.subset(blocks), start, True, rng, error)]
    while frames and None not in frames and blocks < total:
        report()
        blocks = total if 2 * _GROWTH * blocks > total else _GROWTH * blocks
        subset = with_barrier(evaluate.subset(blocks), model.domain)
        near = _NEAR * total / blocks
        frames = [f and _newton(subset, f, near, rng) for f in frames]
    found = [frame for frame in frames if frame is not None]
    if not found or len(found) < len(frames):
        return search(model, evaluate, start, True, rng)
    return found if len(found) == 1 else _weighty(evaluate, found)


@np.errstate(all="ignore")
def _newton(
    evaluate: Evaluate, frame: Frame, near: float, rng: np.random.Generator
) -> Frame | None:
    """The Gaussian at the mode beside the frame's centre, or None if out of reach."""
    x, scale = frame
    (value,), (gradient,) = evaluate(x[None])
    for _ in range(_NEWTON_STEPS):
        step = gradient @ scale
        if (before := step @ step) < near:
            return Frame(x, scale)
        for _ in range(_HALVINGS):
            (new_value,), (new_gradient,) = evaluate((x - scale @ step)[None])
            after = np.sum((new_gradient @ scale) ** 2)
            # Rounding may hide so small a gain in the value, but not in the gradient.
            if new_value < value or (new_value < value + 1 and after < before):
                x, value, gradient = x - scale @ step, new_value, new_gradient
                break
            step = step / 2
        if not np.sum((gradient @ scale) ** 2) < max(_SLOW * before, near):
            scales = Frame(x, scale).marginal_scales()
            scales = gaussian_fit.equilibrated(evaluate, x, scales, rng, np.inf)
            scale = gaussian_fit.laplace(evaluate, x, scales)
    return None


def _weighty(evaluate: Evaluate, frames: list[Frame]) -> list[Frame]:
    """The modes that all the data leave some weight, best first."""
    values = evaluate(np.stack([frame.centre for frame in frames]))[0]
    fits = np.array([frame.log_det(None) for frame in frames]) - values
    return [frames[i] for i in np.argsort(-fits) if fits[i] > fits.max() - NEGLIGIBLE]
