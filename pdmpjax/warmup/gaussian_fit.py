"""Gaussians that fit a potential, from its gradients. No fit assumes any scale."""

from typing import Any

import numpy as np

from pdmpjax.targets import Frame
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


def refitted(frame: Frame, y: Any, gradients: Any | None) -> Frame:
    """A frame that fits draws `y` of the old one, and the gradients with respect to y.

    The covariance is the geometric mean of that of the draws and the inverse of that of
    the gradients. For a Gaussian this is exact however few the draws, and in general it
    minimises the Fisher divergence. Both lean towards the old frame. The arrays may be
    NumPy's or JAX's.
    """
    (count, size), xp = y.shape, y.__array_namespace__()
    centre, spread = y.mean(axis=0), y - y.mean(axis=0)
    if not frame.is_dense:
        information = None if gradients is None else gradients.var(axis=0)
        return diagonal(frame, count, centre, xp.mean(spread**2, axis=0), information)

    covariance = spread.T @ spread / count
    if gradients is None:
        weight = size / (size + count / 4)
        separate = xp.diag(xp.diag(covariance) + 2 / count)
        covariance = (1 - weight) * covariance + weight * separate
    else:
        prior = xp.eye(size, dtype=y.dtype) * (size + 2) / count / 2
        information = xp.cov(gradients.T, bias=True).reshape(size, size) + prior
        root, inverse_root = _power(information, 0.5), _power(information, -0.5)
        middle = _power(root @ (covariance + prior) @ root, 0.5)
        covariance = inverse_root @ middle @ inverse_root
        # The gradient has mean zero, so it tells how far the draws' mean is off.
        centre = centre - xp.clip(covariance @ gradients.mean(axis=0), -1, 1)
    return Frame(
        frame.forward(centre), _triangular(frame.scale @ _power(covariance, 0.5))
    )


def diagonal(
    frame: Frame, count: int, centre: Any, variances: Any, information: Any | None
) -> Frame:
    """`refitted` for a diagonal frame, from the variances of draws and of gradients."""
    xp, variances = centre.__array_namespace__(), variances + 2 / count
    if information is not None:
        variances = xp.sqrt(variances / (information + 2 / count))
    return Frame(frame.forward(centre), frame.scale * xp.sqrt(variances))


def _power(matrix: Any, exponent: float) -> Any:
    xp = matrix.__array_namespace__()
    values, vectors = xp.linalg.eigh((matrix + matrix.T) / 2)
    return (vectors * xp.maximum(values, 1e-14 * values[-1]) ** exponent) @ vectors.T


def _triangular(scale: Any) -> Any:
    """The Cholesky factor of `scale @ scale.T`, found without forming that product."""
    xp = scale.__array_namespace__()
    lower = xp.linalg.qr(scale.T).R.T
    return lower * xp.where(xp.diag(lower) < 0, -1, 1)


def marginal_scales(frame: Frame) -> np.ndarray:
    """Each coordinate's standard deviation under the frame's Gaussian."""
    return np.linalg.norm(frame.scale, axis=1) if frame.is_dense else frame.scale
