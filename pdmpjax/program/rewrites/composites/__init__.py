"""Composite functions as primitives, so that each stays whole under differentiation.

JAX writes them, or their derivatives, with choices and bit tricks that enclose badly.
"""

from pdmpjax.program.rewrites.composites.covariances import pd_form, pd_logdet
from pdmpjax.program.rewrites.composites.definition import composite
from pdmpjax.program.rewrites.composites.exponentials import (
    expm1,
    log_outcomes,
    log_softmax,
    logaddexp,
    logistic,
    logsumexp,
    power,
    softplus,
    weighted_log,
    weighted_mean,
)
from pdmpjax.program.rewrites.composites.kinks import (
    anchor,
    guard,
    maximum,
    minimum,
    reduce_max,
    signbit,
)
from pdmpjax.program.rewrites.composites.matrices import (
    det_sign,
    logabsdet,
    solve,
    surrogate,
)
from pdmpjax.program.rewrites.composites.special import (
    betaln,
    erf,
    erfc,
    erfcx,
    gammasgn,
    hypot,
    log_ndtr,
    ndtr,
    ndtri,
    sinc,
)

__all__ = [
    "anchor",
    "betaln",
    "composite",
    "det_sign",
    "erf",
    "erfc",
    "erfcx",
    "expm1",
    "gammasgn",
    "guard",
    "hypot",
    "log_ndtr",
    "log_outcomes",
    "log_softmax",
    "logabsdet",
    "logaddexp",
    "logistic",
    "logsumexp",
    "maximum",
    "minimum",
    "ndtr",
    "ndtri",
    "pd_form",
    "pd_logdet",
    "power",
    "reduce_max",
    "signbit",
    "sinc",
    "softplus",
    "solve",
    "surrogate",
    "weighted_log",
    "weighted_mean",
]
