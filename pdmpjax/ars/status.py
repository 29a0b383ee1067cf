"""How a run can fail, and what to do about each way."""

from enum import IntEnum

import jax.numpy as jnp
from jax import Array


class Status(IntEnum):
    """The `status` of a result. Anything but `OK` comes with NaNs, or is raised.

    Attributes:
        EMPTY_DOMAIN: `lower >= upper`, or breaks out of order.
        NOT_A_NUMBER: the log density is NaN inside the domain.
        NO_MASS: it is `-inf` everywhere.
        UNPROVEN_TAIL, UNBOUNDED: an improper density, a heavy tail or a pole.
        NOT_CONCAVE, NOT_CONVEX, WRONG_INFLECTIONS: a false decomposition.
        VIOLATION: a value outside its bounds by more than rounding explains.
        TOO_LOOSE: the capacity is too small for the tolerance, or to accept anything.
        PRECISION: the density is narrower than the spacing of floating-point numbers.
    """

    OK = 0
    EMPTY_DOMAIN = 1
    NOT_A_NUMBER = 2
    NO_MASS = 3
    UNPROVEN_TAIL = 4
    UNBOUNDED = 5
    NOT_CONCAVE = 6
    NOT_CONVEX = 7
    WRONG_INFLECTIONS = 8
    VIOLATION = 9
    TOO_LOOSE = 10
    PRECISION = 11


_USE_FLOAT64 = 'jax.config.update("jax_enable_x64", True)'

MESSAGES = {
    Status.EMPTY_DOMAIN: (
        "The domain is empty. Give lower < upper, and any breaks in rising order."
    ),
    Status.NOT_A_NUMBER: (
        "The log density is NaN at x = {x:.6g}. Give `lower` and `upper` so that the "
        "domain is the density's support, and check the data and the parameters. If "
        "it overflows there, give a `start` near the mode."
    ),
    Status.NO_MASS: (
        "The log density is -inf on the whole domain. Check `lower`, `upper` and the "
        "parameters."
    ),
    Status.UNPROVEN_TAIL: (
        "The {side} tail could not be proven to fall at least exponentially; the "
        "search reached x = {x:.6g}.{operation} The density may be improper. If it is "
        "proper with a heavy tail, sample a transformed variable, such as log(x) or "
        "asinh(x), with its Jacobian. Otherwise give a finite `{limit}`, or a "
        "ConcaveConvex decomposition, with `convex_slopes` if it has a convex part."
    ),
    Status.UNBOUNDED: (
        "The density could not be bounded near x = {x:.6g}.{operation} If it has a "
        "pole there, it is improper or needs a transformed variable, such as "
        "log(x - lower) or a logit, with its Jacobian. Otherwise move `lower` or "
        "`upper` past that point, raise `capacity`, or give a ConcaveConvex "
        "decomposition."
    ),
    Status.NOT_CONCAVE: (
        "The `concave` part is not concave near x = {x:.6g}. Move the terms that curve "
        "upwards to `convex`, or pass the plain log density."
    ),
    Status.NOT_CONVEX: (
        "The `convex` part is not convex near x = {x:.6g}, or it passes its "
        "`convex_slopes`. Move the terms that curve downwards to `concave`, or pass "
        "the plain log density."
    ),
    Status.WRONG_INFLECTIONS: (
        "The curvature changes sign near x = {x:.6g}, which is not among the "
        "inflection points. List all of them, or pass the plain log density."
    ),
    Status.VIOLATION: (
        "The log density lies outside its bounds at x = {x:.6g}. If you gave a "
        "decomposition, its parts are not concave and convex there. Otherwise the "
        f"function loses too many digits to rounding: try {_USE_FLOAT64}."
    ),
    Status.TOO_LOOSE: (
        "The bounds are still too far apart with all {capacity} abscissae in use. "
        "Raise `capacity` or any `tolerance`. If the log density is in the thousands, "
        f"float32 cannot resolve it: try {_USE_FLOAT64}."
    ),
    Status.PRECISION: (
        "Floating-point numbers are too coarse for the density near x = {x:.6g}. "
        f"Centre and scale the variable, or try {_USE_FLOAT64}."
    ),
}


def first_failure(*checks: tuple[Array, Status | Array]) -> Array:
    """The status of the first check whose condition holds, else `OK`."""
    status = jnp.int32(Status.OK)
    for failed, code in reversed(checks):
        status = jnp.where(failed, jnp.asarray(code, jnp.int32), status)
    return status


def noise(*terms: Array) -> Array:
    """How far rounding might plausibly carry a value past a bound made of `terms`."""
    eps = jnp.finfo(terms[0].dtype).eps
    return 16 * eps**0.5 + 64 * eps * sum(map(jnp.abs, terms))
