"""The Gaussian that is closest to a density in Fisher divergence.

See Seyboldt, Carlson and Carpenter, arXiv:2603.18845. Arrays may be NumPy's or JAX's.
"""

from typing import Any


def covariance(of_draws: Any, of_gradients: Any) -> Any:
    """The geometric mean of the draws' covariance and the gradients' inverse one.

    For a Gaussian density this is exact, however few the draws.
    """
    values, vectors = _spectrum(of_gradients)
    root, inverse_root = ((vectors * values**e) @ vectors.T for e in (0.5, -0.5))
    return inverse_root @ power(root @ of_draws @ root, 0.5) @ inverse_root


def power(matrix: Any, exponent: float) -> Any:
    """A power of a symmetric, positive definite matrix."""
    values, vectors = _spectrum(matrix)
    return (vectors * values**exponent) @ vectors.T


def _spectrum(matrix: Any) -> tuple[Any, Any]:
    xp = matrix.__array_namespace__()
    values, vectors = xp.linalg.eigh((matrix + matrix.T) / 2)
    return xp.maximum(values, 1e-14 * values[-1]), vectors


def completed_gradients(x: Any, gradients: Any) -> Any:
    """Gradients at draws, with what walls and jumps add to them made up.

    For a smooth density each coordinate has a covariance of one with its own gradient.
    Where that falls far short, something that the gradient does not show holds the
    coordinate in. A normal density's gradient stands in for it.
    """
    xp, centred = x.__array_namespace__(), x - x.mean(axis=0)
    shortfall = 1 - xp.mean(centred * gradients, axis=0)
    variances = xp.mean(centred**2, axis=0)
    # A coordinate that has not yet crossed its range falls short for that reason alone.
    has_mixed = xp.mean(xp.diff(x, axis=0) ** 2, axis=0) > variances / 2
    missing = (xp.abs(shortfall - 1) < 0.3) & has_mixed
    return gradients + centred * xp.where(missing, 1 / (variances + ~missing), 0)
