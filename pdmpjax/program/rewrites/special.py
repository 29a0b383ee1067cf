"""Special functions, whichever way this version of JAX spells them."""

import math

import jax.numpy as jnp
from jax import Array, lax
from jax.scipy import special, stats

from pdmpjax.program.graphs.builder import Replacement
from pdmpjax.program.graphs.graph import Node, ancestors
from pdmpjax.program.rewrites import composites
from pdmpjax.program.rewrites.calls import replace_elementwise
from pdmpjax.program.rewrites.registry import either_way, literal, rewrite

_LOG_TWO = math.log(2)


def _logaddexp2(a: Array, b: Array) -> Array:
    return composites.logaddexp(a * _LOG_TWO, b * _LOG_TWO) / _LOG_TWO


def _gamma(x: Array) -> Array:
    return composites.gammasgn(x) * jnp.exp(lax.lgamma(x))


def _xlogy(x: Array, y: Array) -> Array:
    return composites.weighted_log(x, jnp.log(y), y)


def _xlog1py(x: Array, y: Array) -> Array:
    return composites.weighted_log(x, jnp.log1p(y), y)


def _ldexp(x: Array, n: Array) -> Array:
    return x * jnp.exp2(n / 2) * jnp.exp2(n / 2)


def _truncnorm(x: Array, a: Array, b: Array, loc: Array, scale: Array) -> Array:
    # Reflected into the left tail by corners, where JAX jumps between formulae. Forty
    # below the upper limit, a lower limit may as well be infinite.
    high = jnp.minimum(b, -a)
    low = jnp.maximum(jnp.minimum(a, -b), jnp.minimum(high, 0) - 40)
    upper, lower = composites.log_ndtr(high), composites.log_ndtr(low)
    value = (
        stats.norm.logpdf(x, loc, scale)
        - upper
        - jnp.log(-composites.expm1(lower - upper))
    )
    z = (x - loc) / scale
    return jnp.where(a < b, jnp.where((z < a) | (z > b), -jnp.inf, value), jnp.nan)


replace_elementwise("ldexp", lambda x, n: jnp.ldexp(x, n.astype(int)), _ldexp, 2)
replace_elementwise("logpdf", stats.truncnorm.logpdf, _truncnorm, 5)
replace_elementwise("logaddexp", jnp.logaddexp, composites.logaddexp, 2)
replace_elementwise("logaddexp2", jnp.logaddexp2, _logaddexp2, 2)
replace_elementwise("xlogy", special.xlogy, _xlogy, 2)
replace_elementwise("xlog1py", special.xlog1py, _xlog1py, 2)
replace_elementwise("logit", special.logit, lambda p: jnp.log(p) - jnp.log1p(-p), 1)
replace_elementwise("hypot", jnp.hypot, composites.hypot, 2)
replace_elementwise("signbit", jnp.signbit, composites.signbit, 1)
replace_elementwise("sinc", jnp.sinc, lambda x: composites.sinc(x, order=0), 1)
replace_elementwise("_ndtr", special.ndtr, composites.ndtr, 1)
replace_elementwise("log_ndtr _log_ndtr", special.log_ndtr, composites.log_ndtr, 1)
replace_elementwise("_ndtri", special.ndtri, composites.ndtri, 1)
replace_elementwise("_erfcx", special.erfcx, lambda x: composites.erfcx(x, order=0), 1)
replace_elementwise("_betaln", special.betaln, composites.betaln, 2)
replace_elementwise("gammasgn", special.gammasgn, composites.gammasgn, 1)
replace_elementwise("gamma_real", special.gamma, _gamma, 1)


@rewrite("erf", "erfc")
def _error_function(node: Node) -> Replacement | None:
    """JAX 0.12 takes the argument's bits apart to differentiate these."""
    if node.primitive not in (lax.erf_p, lax.erfc_p) or not node.uses_input:
        return None
    function = composites.erf if node.op == "erf" else composites.erfc
    return Replacement(function, *node.inputs)


@rewrite("mul")
def _unnamed_ndtr(node: Node) -> Replacement | None:
    """JAX 0.10's `ndtr`: half of `1 + erf(w)`, or of that in terms of `erfc(|w|)`."""
    for half, choice in either_way(node):
        if choice.op != "select_n" or literal(half) != 0.5:
            continue
        tails, centre = choice.inputs[1], choice.inputs[-1]
        if centre.op != "add" or tails.op != "select_n":
            continue
        (one, erf), (right, left, flipped) = centre.inputs, tails.inputs[:3]
        if literal(one) != 1 or erf.op != "erf" or left.op != "erfc":
            continue
        (w,), (size,) = erf.inputs, left.inputs
        if (
            (size is w or (size.op == "abs" and size.inputs[0] is w))
            and (right.op, flipped.op) == ("gt", "sub")
            and (right.inputs[0], literal(right.inputs[1])) == (w, 0)
            and (flipped.inputs[1], literal(flipped.inputs[0])) == (left, 2)
        ):
            return Replacement(lambda w: composites.ndtr(w * math.sqrt(2)), w)
    return None


# The leading coefficient of the series that JAX 0.10's `betaln` uses above 8.
_STIRLING = 1 / 12


@rewrite("select_n")
def _unnamed_betaln(node: Node) -> Replacement | None:
    """JAX 0.10's `betaln`, which sorts its operands and changes formula at 8."""
    small, series, plain = node.inputs[0], node.inputs[1], node.inputs[-1]
    if (small.op, series.op, plain.op) != ("lt", "add", "add"):
        return None
    larger, (first, rest) = small.inputs[0], plain.inputs
    if larger.op != "max" or literal(small.inputs[1]) != 8 or rest.op != "sub":
        return None
    if {first.op, *(i.op for i in rest.inputs)} != {"lgamma"}:
        return None
    smaller, both = first.inputs[0], rest.inputs[1].inputs[0]
    if (
        (smaller.op, smaller.inputs) == ("min", larger.inputs)
        and rest.inputs[0].inputs[0] is larger
        and (both.op, both.inputs) == ("add", (smaller, larger))
        and series.inputs[0] is first
        and any(
            math.isclose(literal(n) or 0, _STIRLING, rel_tol=1e-6)
            for n in ancestors([series])
        )
    ):
        return Replacement(
            lambda a, b: composites.betaln(*jnp.broadcast_arrays(a, b)), *larger.inputs
        )
    return None
