"""`sample` and `envelope`: arguments in, results or named failures out."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from pdmpjax.arguments import as_count, as_key, is_traced, require_positive
from pdmpjax.ars.approximation import Approximation, approximate
from pdmpjax.ars.bounders import Bounder, Joined
from pdmpjax.ars.cells import Domain
from pdmpjax.ars.densities import Function, as_bounder, as_numbers
from pdmpjax.ars.lines import interior
from pdmpjax.ars.rejection import Draws, draw
from pdmpjax.ars.status import MESSAGES, Status
from pdmpjax.ars.tails import uncovered
from pdmpjax.errors import SamplingError
from pdmpjax.program import Program
from pdmpjax.settings import usual_settings


class DensityError(SamplingError, ValueError):
    """A density that cannot be sampled as given: a wrong argument, found by running."""


@usual_settings()
def sample(
    logdensity: Function,
    *,
    key: Any,
    num_draws: int = 1000,
    lower: ArrayLike | None = -math.inf,
    upper: ArrayLike | None = math.inf,
    start: ArrayLike | None = None,
    capacity: int | None = None,
) -> Draws:
    """Exact, independent draws from a density of one variable on `(lower, upper)`.

    `logdensity` need not be normalised. It is a JAX function, a `ConcaveConvex`, an
    `Inflections` or a `Piecewise`. The search for the mass begins at `start`.
    `capacity` limits the abscissae; the draws stay exact when it is reached.

    A failure raises `SamplingError`. Under `jit` or `vmap` it gives NaN draws and a
    `status` instead.

    >>> out = sample(lambda x: 3 * x**2 - x**4, key=0, num_draws=100)
    >>> out.draws.shape
    (100,)

    Görür and Teh (2011), Concave-convex adaptive rejection sampling, Algorithm 1.
    """
    key, num_draws = as_key(key), as_count("num_draws", num_draws)
    bounder, domain = _problem(logdensity, lower, upper, start)
    capacity = _capacity(domain, capacity, 127 if num_draws <= 100 else 255)
    found, place = draw(bounder, domain, key, num_draws, capacity)
    _raise_failure(bounder, domain, found.status, place, capacity)
    return found


@usual_settings()
def envelope(
    logdensity: Function,
    *,
    lower: ArrayLike | None = -math.inf,
    upper: ArrayLike | None = math.inf,
    tolerance: ArrayLike = 1e-3,
    start: ArrayLike | None = None,
    capacity: int | None = None,
) -> Approximation:
    """Bounds on a density, refined until those on its log integral meet `tolerance`.

    The other arguments, and failures, are those of `sample`.

    >>> low, high = envelope(lambda x: -(x**2) / 2).log_normalizer
    >>> bool(low <= math.log(2 * math.pi) / 2 <= high <= low + 1e-3)
    True

    Görür and Teh (2011), Concave-convex adaptive rejection sampling, Algorithm 2.
    """
    gap = as_numbers("tolerance", tolerance, 0)
    require_positive("tolerance", tolerance)
    bounder, domain = _problem(logdensity, lower, upper, start)
    # The gap falls as the square of the abscissae. Few sizes mean few compilations.
    needed = 1024 if is_traced(gap) else min(max(24 / math.sqrt(gap), 128), 2**16)
    capacity = _capacity(domain, capacity, 2 ** math.ceil(math.log2(needed)) - 1)
    found, place = approximate(bounder, domain, gap, capacity)
    _raise_failure(bounder, domain, found.status, place, capacity)
    return found


def _problem(
    density: Any, lower: Any, upper: Any, start: Any
) -> tuple[Bounder, Domain]:
    lower = as_numbers("lower", -math.inf if lower is None else lower, 0)
    upper = as_numbers("upper", math.inf if upper is None else upper, 0)
    if not is_traced(lower, upper) and lower >= upper:
        raise ValueError(
            f"The domain is empty: lower = {lower} is not below upper = {upper}. Give "
            "lower < upper."
        )
    if start is not None:
        start = as_numbers("start", start, 0)
        if not is_traced(lower, upper, start) and not lower < start < upper:
            raise ValueError(
                f"start = {start} lies outside the domain ({lower}, {upper}). Give a "
                "point inside it, or none."
            )
    bounder = jax.tree.map(jnp.asarray, as_bounder(density, lower, upper))
    breaks = bounder.breaks if isinstance(bounder, Joined) else np.zeros(0, lower.dtype)
    return bounder, _domain(lower, upper, breaks, start)


@jax.jit
def _domain(lower: Array, upper: Array, breaks: Array, start: Array | None) -> Domain:
    default = interior(lower, upper)
    if start is not None:
        default = jnp.where((lower < start) & (start < upper), start, default)
    return Domain(lower, upper, breaks, default)


def _capacity(domain: Domain, given: int | None, default: int) -> int:
    pieces = len(domain.breaks) + 1
    if given is None:
        return max(default, 16 * pieces)
    capacity = as_count("capacity", given)
    if capacity < 2 * pieces - 1:
        raise ValueError(
            f"capacity must be at least {2 * pieces - 1} for {pieces} pieces, not "
            f"{capacity}."
        )
    return capacity


def _raise_failure(
    bounder: Bounder, domain: Domain, status: Array, x: Array, capacity: int
) -> None:
    if is_traced(status) or status == Status.OK:
        return
    parts = jax.tree.leaves(bounder, lambda leaf: isinstance(leaf, Program))
    programs = (part for part in parts if isinstance(part, Program))
    operation = next(filter(None, map(uncovered, programs)), None)
    left = np.asarray(x) < np.asarray(domain.start)
    raise DensityError(
        MESSAGES[Status(int(status))].format(
            x=float(x),
            side="left" if left else "right",
            limit="lower" if left else "upper",
            operation=f" No limits are known for {operation}." if operation else "",
            capacity=capacity,
        )
    )
