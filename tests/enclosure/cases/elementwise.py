import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy import special

from pdmpjax.program.rewrites import composites
from tests.enclosure.harness import Case, together

EXPONENTS = np.array([0.0, 1.0, 2.0, 5.0])


def pairs(f):
    return lambda x: f(x[:2], x[2:])


def in_lax(*names):
    """Those that this version of JAX has."""
    return [getattr(lax, name) for name in names if hasattr(lax, name)]


def outcomes(x):
    seen, yes, no = jnp.arange(4) % 3, jax.nn.log_sigmoid(x), jax.nn.log_sigmoid(-x)
    return jnp.stack([seen * yes + no * (2 - seen), jnp.where(seen == 1, yes, no)])


def squared_roots(x):
    scales = jnp.concatenate(
        [x[:1], jnp.sqrt(x[1:] + 2.5)[1:], jnp.sqrt(jnp.exp(x) + 1)]
    )
    return scales**2


def steady_sinc(x):
    """Near zero, JAX's own derivative loses all its digits in float32."""
    y = (jnp.pi * x) ** 2
    return jnp.where(y < 1e-3, 1 - y / 6 * (1 - y / 20 * (1 - y / 42)), jnp.sinc(x))


CASES = {
    "outcomes and variances": Case(together(outcomes, squared_roots), -2, 2),
    "circular": Case(
        together(jnp.sin, jnp.cos, jnp.tan, jnp.sinc),
        -4,
        4,
        reference=together(jnp.sin, jnp.cos, jnp.tan, steady_sinc),
    ),
    "hyperbolic": Case(together(jnp.sinh, jnp.cosh, jnp.tanh), -5, 5),
    "inverses on the line": Case(together(jnp.arctan, jnp.arcsinh, jnp.cbrt), -5, 5),
    "inverses on an interval": Case(
        together(jnp.arcsin, jnp.arccos, jnp.arctanh, lambda x: jnp.arccosh(2 + x)),
        -0.99,
        0.99,
    ),
    "polar": Case(together(pairs(jnp.arctan2), pairs(jnp.hypot))),
    "base two": Case(
        together(jnp.exp2, jnp.log2, jnp.log10, pairs(jnp.logaddexp2)), 0.05, 5
    ),
    "newer operations": Case(
        together(
            lambda x: jnp.polyval(EXPONENTS, x),
            *in_lax("acospi", "asinpi", "atanpi", "cospi", "sinpi", "tanpi"),
            *in_lax("exp2m1", "log2p1", "one_minus_square"),
            *map(pairs, in_lax("atan2pi")),
            *(lambda x, f=f: f(x, x[::-1], x) for f in in_lax("fma", "fmuladd")),
        ),
        -0.9,
        0.9,
    ),
    "next number": Case(lambda x: jnp.nextafter(x, 0.0), differentiable=False),
    "real powers": Case(
        together(lambda x: x**1.7 + x**-0.3, pairs(jnp.power), lambda x: 2.0**x),
        0.05,
        3,
    ),
    "powers across zero": Case(lambda x: (x + 1e-9) ** EXPONENTS + x**3.0),
    "negative powers": Case(lambda x: x ** -(EXPONENTS + 1)),
    "powers of zero": Case(
        lambda x: EXPONENTS ** (x + 1) + (EXPONENTS * x[0]) ** (x[1] + 1), 0.5, 3
    ),
    "powers of a size": Case(lambda x: jnp.abs(x[:3]) ** (1.2 + x[3] ** 2 / 9)),
    "fixed powers of a ramp": Case(lambda x: jnp.maximum(x, 0) ** 1.5),
    "heavy tails": Case(lambda x: jnp.log1p(x**2) + jnp.sqrt(1 + x**2), -9, 9),
    "error functions": Case(
        together(special.erf, special.erfc, special.ndtr, special.erfcx), -4, 4
    ),
    "log_ndtr": Case(special.log_ndtr, -9, 9),
    "probit by hand": Case(
        lambda x: jnp.log(special.ndtr(x)) + jnp.log(1 - special.ndtr(x)), -2, 2
    ),
    "quantiles": Case(together(special.erfinv, special.logit), 0.01, 0.99),
    # JAX 0.10's own has no name to know it by.
    "ndtri": Case(composites.ndtri, 0.01, 0.99, reference=special.ndtri),
    "gamma": Case(together(special.gammaln, special.digamma), 0.05, 12),
    "gamma near zero": Case(
        together(special.gamma, lambda x: special.polygamma(1, x)), 0.05, 2
    ),
    "betaln": Case(pairs(special.betaln), 0.1, 3),
    "xlogy": Case(
        together(
            pairs(special.xlogy),
            lambda x: special.xlogy(x[0] - 1, x),
            lambda x: special.xlog1py(EXPONENTS, x),
        ),
        0.05,
        3,
    ),
    "incomplete gamma and beta": Case(
        lambda x: jnp.stack(
            [
                special.gammainc(2.5, 4 * x[0]),
                special.gammaincc(0.5, 4 * x[1]),
                special.betainc(2.5, 0.7, x[2]),
            ]
        ),
        0.05,
        0.95,
    ),
    "interp": Case(lambda x: jnp.interp(x, EXPONENTS - 2, np.cos(EXPONENTS) * x[0])),
    "bessel": Case(together(special.i0e, special.i1e), -2, 9),
    "corners": Case(
        together(
            jnp.abs,
            jax.nn.relu,
            pairs(jnp.maximum),
            pairs(jnp.minimum),
            lambda x: jnp.clip(x, -jnp.inf, x[0] ** 2),
            lambda x: lax.clamp(-1.0, x**3, 2.0),
        )
    ),
    "huber": Case(lambda x: jnp.where(jnp.abs(x) < 1, x**2 / 2, jnp.abs(x) - 0.5)),
    "steps": Case(
        together(jnp.sign, jnp.floor, jnp.ceil, jnp.round, pairs(jnp.copysign))
    ),
    "remainders": Case(together(pairs(jnp.fmod), lambda x: x % 1.5)),
    "exclusive or": Case(lambda x: jnp.where((x > 0) ^ (x[::-1] > 1), x, x**2)),
    "clipped probability": Case(
        lambda x: jnp.log(jnp.clip(jax.nn.sigmoid(x), 0.1, 0.8))
    ),
    "stable softplus": Case(lambda x: jnp.clip(x, 0) + jnp.log1p(jnp.exp(-jnp.abs(x)))),
    "finite or zero": Case(lambda x: jnp.where(jnp.isfinite(x), x**2, 0)),
    "support": Case(lambda x: jnp.where(x > -30, x**3, -jnp.inf)),
}
