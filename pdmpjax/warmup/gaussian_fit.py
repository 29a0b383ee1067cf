"""Gaussians that fit a potential, from its gradients. No fit assumes any scale."""

import numpy as np

from pdmpjax.preconditioners import Frame
from pdmpjax.targets.evaluator import Evaluate

# A direction that is still flat at this distance has no scale.
WIDEST = 1e14


def equilibrated(
    evaluate: Evaluate, x: np.ndarray, scales: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    """Scales at which each coordinate's gradient changes by about one, near `x`."""
    for _ in range(24):
        steps = 0.25 * scales * rng.choice([-1.0, 1.0], (4, len(x)))
        values, gradients = evaluate(np.concatenate([x + steps, x - steps]))
        change = (gradients[:4] - gradients[4:]) * scales / 0.5
        usable = np.isfinite(values[:4] + values[4:] + np.sum(change**2, axis=1))
        if not usable.any():
            scales = scales / 4
            continue
        curvature = np.sqrt(np.mean(change[usable] ** 2, axis=0))
        # A slope alone also sets a scale, as in an exponential density.
        slope = np.mean(np.abs(gradients[np.tile(usable, 2)]), axis=0) * scales
        factor = np.clip(np.maximum(curvature, slope * 1e-3), 1e-2, 1e4) ** -0.5
        scales = np.minimum(scales * factor, WIDEST)
        off = np.where(scales == WIDEST, 0, np.abs(np.log(factor)))
        # Among very many coordinates, the random probes always leave some a little off.
        strays = len(x) // 20 if len(x) > 10_000 else 0
        if np.sum(~(off < 0.5)) <= strays and np.all(off < 2):
            break
    return scales


def laplace(evaluate: Evaluate, x: np.ndarray, scales: np.ndarray) -> np.ndarray:
    """A dense scale from the Hessian at `x`, with each axis then fitted by secants."""
    steps = np.diag(0.1 * scales)
    gradients = evaluate(np.concatenate([x + steps, x - steps]))[1] * scales
    hessian = (gradients[: len(x)] - gradients[len(x) :]) / 0.2
    if not np.isfinite(hessian).all():
        return np.diag(scales)
    curvatures, axes = np.linalg.eigh((hessian + hessian.T) / 2)
    axes = (scales[:, None] * axes).T
    widths = np.maximum(np.abs(curvatures), 1e-10) ** -0.5
    level = evaluate(x[None])[0]
    for _ in range(12):
        steps = widths[:, None] * axes
        rises = evaluate(np.concatenate([x + steps, x - steps]))[0] - level
        bend = np.abs(np.nan_to_num(rises, nan=np.inf).reshape(2, -1).sum(axis=0))
        wide = ~(bend < 3)
        if not wide.any():
            break
        widths = np.where(wide, widths * np.clip(bend, 3, 64) ** -0.5, widths)
        widths = np.where(np.isnan(widths), 1e-3, widths)
    return axes.T * widths


@np.errstate(all="ignore")
def misfit(
    evaluate: Evaluate, frame: Frame, rng: np.random.Generator, probes: int = 33
) -> float:
    """The median squared gap between the potential's gradient and the Gaussian's."""
    y = rng.normal(size=(probes, len(frame.centre)))
    gaps = np.sum((frame.pull(evaluate(frame.forward(y))[1]) - y) ** 2, axis=1)
    return float(np.median(np.nan_to_num(gaps, nan=np.inf)))
