"""The Gaussian that is closest to a density in Fisher divergence.

See Seyboldt, Carlson and Carpenter, arXiv:2603.18845. Arrays may be NumPy's or JAX's.
"""

from typing import Any


def covariance(of_draws: Any, of_gradients: Any) -> Any:
    """The geometric mean of the draws' covariance and the gradients' inverse one.

    For a Gaussian density this is exact, however few the draws.
    """
    root, inverse_root = power(of_gradients, 0.5), power(of_gradients, -0.5)
    return inverse_root @ power(root @ of_draws @ root, 0.5) @ inverse_root


def power(matrix: Any, exponent: float) -> Any:
    """A power of a symmetric, positive definite matrix."""
    xp = matrix.__array_namespace__()
    values, vectors = xp.linalg.eigh((matrix + matrix.T) / 2)
    return (vectors * xp.maximum(values, 1e-14 * values[-1]) ** exponent) @ vectors.T
