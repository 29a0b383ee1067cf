"""Gaussians that fit a potential, from its gradients. No fit assumes any scale."""

from typing import Any

import numpy as np

from pdmpjax.arrays import choose, cond, namespace_of, while_loop
from pdmpjax.preconditioners import Frame
from pdmpjax.targets.evaluator import Evaluate
from pdmpjax.warmup.randomness import Generator, in_pass

# After so many sweeps the scales are far off, and the further ones take longer strides.
_SHORT_STRIDES, _MOST_SWEEPS = 8, 26
# Among so many coordinates, the random probes always leave some a little off.
_MANY = 100


def widest_scale(dtype: Any) -> float:
    """A direction that is flat this far has no scale that the type could work with."""
    return 1e60 if dtype == np.float64 else 1e14


def equilibrated(
    evaluate: Evaluate, x: Any, scales: Any, rng: Generator, widest: float
) -> Any:
    """Scales at which each coordinate's gradient changes by about one, near `x`."""
    xp = namespace_of(x)

    def sweep(carry: tuple) -> tuple:
        count, scales, last_moves, _ = carry
        steps = 0.25 * scales * in_pass(rng, count).choice([-1.0, 1.0], (4, len(x)))
        values, gradients = evaluate(xp.concatenate([x + steps, x - steps]))
        change = (gradients[:4] - gradients[4:]) * scales / 0.5
        usable = xp.isfinite(values[:4] + values[4:] + xp.sum(change**2, axis=1))
        rows, used = usable[:, None], xp.maximum(usable.sum(), 1)
        curvature = xp.sqrt(xp.where(rows, change**2, 0).sum(axis=0) / used)
        # A slope alone also sets a scale, as in an exponential density.
        slopes = xp.where(xp.concatenate([rows, rows]), xp.abs(gradients), 0)
        slope = slopes.sum(axis=0) / (2 * used) * scales
        stride = xp.where(count < _SHORT_STRIDES, 1.0, 100.0)
        bend = xp.maximum(curvature, slope * 1e-3)
        factor = xp.clip(bend, 1e-2 / stride**3, 1e4 * stride) ** -0.5
        new = xp.minimum(scales * factor, widest)
        moves = xp.where(new == widest, 0, xp.log(factor))
        done = usable.any() & _has_settled(moves, last_moves, count)
        new = choose(xp, usable.any(), new, scales / 4 / stride)
        return count + 1, new, moves, ~done

    goes_on = lambda carry: (carry[0] < _MOST_SWEEPS) & carry[3]  # noqa: E731
    return while_loop(xp, goes_on, sweep, (0, scales, xp.zeros_like(scales), True))[1]


def _has_settled(moves: Any, last_moves: Any, count: Any) -> Any:
    """Whether the logs of the scales move no more than the probes' noise explains."""
    xp = namespace_of(moves)
    is_off = ~(xp.abs(moves) < 0.5)
    if len(moves) < _MANY:
        return ~is_off.any()
    # Noise takes a scale to and fro. One that is far off moves the same way again.
    drifts = is_off & ~(last_moves * xp.sign(moves) < 0.5)
    is_noise = (count > 1) & (is_off.mean() < 0.25) & (drifts.mean() < 1e-3)
    return ~is_off.any() | (is_noise & ~(drifts & ~(xp.abs(moves) < 2)).any())


def laplace(evaluate: Evaluate, x: Any, scales: Any) -> Any:
    """A dense scale from the Hessian at `x`, with each axis then fitted by secants."""
    xp = namespace_of(x)
    steps = xp.diag(0.1 * scales)
    gradients = evaluate(xp.concatenate([x + steps, x - steps]))[1] * scales
    hessian = (gradients[: len(x)] - gradients[len(x) :]) / 0.2

    def along_its_axes() -> Any:
        curvatures, vectors = xp.linalg.eigh((hessian + hessian.T) / 2)
        axes, level = (scales[:, None] * vectors).T, evaluate(x[None])[0]

        def narrowed(carry: tuple) -> tuple:
            count, widths, _ = carry
            steps = widths[:, None] * axes
            rises = evaluate(xp.concatenate([x + steps, x - steps]))[0] - level
            rises = xp.where(xp.isnan(rises), np.inf, rises)
            bend = xp.abs(rises.reshape(2, -1).sum(axis=0))
            wide = ~(bend < 3)
            widths = xp.where(wide, widths * xp.clip(bend, 3, 64) ** -0.5, widths)
            return count + 1, xp.where(xp.isnan(widths), 1e-3, widths), wide.any()

        first = 0, xp.maximum(xp.abs(curvatures), 1e-10) ** -0.5, True
        return axes.T * while_loop(xp, lambda c: (c[0] < 12) & c[2], narrowed, first)[1]

    return cond(xp, xp.isfinite(hessian).all(), along_its_axes, xp.diag(scales))


@np.errstate(all="ignore")
def misfit(
    evaluate: Evaluate, frame: Frame, rng: np.random.Generator, probes: int = 33
) -> float:
    """The median squared gap between the potential's gradient and the Gaussian's."""
    y = rng.normal(size=(probes, len(frame.centre)))
    gaps = np.sum((frame.pull(evaluate(frame.forward(y))[1]) - y) ** 2, axis=1)
    return float(np.median(np.nan_to_num(gaps, nan=np.inf)))
