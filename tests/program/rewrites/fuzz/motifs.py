"""The pieces that programs are made of. Between them they must set off every rewrite.

Each takes two real arrays of its `shape`, whose entries may be of any size and sign.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax, nn
from jax.scipy import linalg, special, stats

SIZE = 3
VECTOR, MATRIX = (SIZE,), (SIZE, SIZE)


class Motif(NamedTuple):
    function: Callable
    # None if it acts on each entry, and so takes any shapes that broadcast.
    shape: tuple | None = None
    # False if no enclosure is asked of it.
    provable: bool = True
    # True if JAX has only the digits of float32, whatever the position's precision.
    narrow: bool = False
    # True if it keeps the whole program that it is in from being rewritten.
    stateful: bool = False


def data(values, like):
    """The same numbers in either precision."""
    return jnp.asarray(np.asarray(values, np.float32).astype(like.dtype))


def noise(like, *shape):
    return data(np.random.default_rng(shape).normal(size=shape), like)


def positive(x):
    return jnp.abs(x) + 2**-10


def share(x):
    return 0.5 + 0.45 * jnp.tanh(x)


def moderate(x):
    return x / (1 + jnp.abs(x) / 512)


def covariance(a):
    return a @ a.T + (1 + jnp.sum(a**2) / 8) * jnp.eye(len(a), dtype=a.dtype)


def invertible(a):
    return jnp.tanh(a) + 4 * jnp.eye(len(a), dtype=a.dtype)[::-1]


def binomial(k, m):
    return lambda a, b: k * nn.log_sigmoid(a) + m * nn.log_sigmoid(-a)


def by_outcome(a, b):
    seen = jnp.asarray([True, False, True])
    return jnp.where(seen, nn.log_sigmoid(a), nn.log_sigmoid(-a))


def stable_softplus(a, b):
    kink = special.xlog1py(2.0, jnp.exp(-jnp.abs(b)))
    plain = jnp.maximum(a, 0) + jnp.log1p(jnp.exp(-jnp.abs(a)))
    return plain * (2 * jnp.maximum(b, 0) + kink)


def wide_table(a, b):
    knots = np.geomspace(0.003, 100, 12)
    return jnp.interp(jnp.abs(a), data(knots, a), data(knots**-3 + knots**3, a))


def moving_table(a, b):
    return jnp.interp(a, jnp.cumsum(positive(b)) - 1, jnp.sin(b))


def idle_checks(a, b):
    scale = jnp.exp(a / 128)
    invalid = (scale < 0) | (jnp.square(b) < 0)
    return jnp.where(invalid, jnp.nan, jnp.abs(scale) * 1 + 0 - (-jnp.negative(b)))


def variances(a, b):
    return jnp.concatenate([jnp.sqrt(positive(a))[:2], b[:1]]) ** 2


def by_cholesky(a, b):
    factor = jnp.linalg.cholesky(covariance(a))
    return b[0] @ linalg.cho_solve((factor, True), b[0])


def nearly_singular(a, b):
    return 2**16 * jnp.linalg.det(0.75 + (invertible(a) - 0.1) / 2**10)


def fixed_solves(a, b):
    fixed = covariance(noise(a, SIZE, SIZE))
    return linalg.solve_triangular(fixed, a, lower=True) + jnp.linalg.solve(fixed, b)


def regression(a, b):
    residuals = (noise(a, 120) + 3 - noise(a, 120, SIZE) @ a) / positive(b[0])
    return jnp.sum(residuals**2)


def tall_product(a, b):
    return jnp.sum(jnp.tanh(noise(a, 70, SIZE) @ a))


def windows(a, b):
    def step(places, _):
        return places + 1, jnp.sum((noise(a, 8)[places] - a) ** 2 * b)

    return lax.scan(step, jnp.arange(SIZE), length=4)[1]


def volatility(a, b):
    def step(scale, y):
        scale = jnp.sqrt(jnp.exp(jnp.tanh(a)) + nn.sigmoid(b) * scale**2)
        return scale, jnp.log(scale) + y / scale

    return lax.scan(step, jnp.ones_like(a), noise(a, 4))[1]


@jax.custom_vjp
def sine(x):
    return jnp.sin(x)


sine.defvjp(lambda x: (jnp.sin(x), x), lambda x, g: (g * jnp.cos(x),))


def in_a_ref(a, b):
    total = jax.new_ref(jnp.zeros_like(a))
    total[...] += a * b
    before = total[...]
    total[...] = jnp.sin(b)
    return before + total[...] * a


def complex_plane(a, b):
    z = jnp.exp(1j * a + jnp.tanh(b))
    return jnp.abs(z) + jnp.log(z).imag + jnp.sqrt(z * z).real + jnp.abs(1 / z) ** 2


def in_lax(name, *transforms):
    """The motif of an operation that only some versions of JAX have."""

    def function(a, b):
        pairs = zip(transforms, jnp.broadcast_arrays(a, b, a + b), strict=False)
        return getattr(lax, name)(*(transform(x) for transform, x in pairs))

    return {name: Motif(function)} if hasattr(lax, name) else {}


ELEMENTWISE = {
    "softplus": lambda a, b: nn.softplus(a) * jnp.log(1 + jnp.exp(b)),
    "stable softplus": stable_softplus,
    "logaddexp": lambda a, b: jnp.logaddexp(a, b) + jnp.logaddexp2(b, a),
    "lopsided logaddexp": lambda a, b: 2**24 * jnp.logaddexp(0 * b, -a),
    "logaddexp of zeros": lambda a, b: jnp.logaddexp(
        jnp.logaddexp(a - jnp.inf, b - jnp.inf), a
    ),
    "log of exp": lambda a, b: jnp.log(jnp.exp(a)) * jnp.log(3 * jnp.exp(b)),
    "log of logistic": lambda a, b: jnp.log(nn.sigmoid(a)) + jnp.log(1 - nn.sigmoid(b)),
    "log of ndtr": lambda a, b: jnp.log(special.ndtr(a)) + jnp.log1p(-special.ndtr(b)),
    "many successes": binomial(3e7, 5.0),
    "many failures": binomial(5.0, 3e7),
    "logistic by hand": lambda a, b: 2**24 / (1 + jnp.exp(-a)) - 2**24,
    "odds": lambda a, b: jnp.exp(a) / (1 + jnp.exp(a)) + a / jnp.exp(b),
    "clipped probability": lambda a, b: jnp.log(jnp.clip(nn.sigmoid(a), 0.125, 0.75)),
    "idle checks": idle_checks,
    "support": lambda a, b: jnp.where(a > -0.5, a * b, -jnp.inf),
    "powers of exp": lambda a, b: jnp.sqrt(jnp.exp(a)) + jnp.exp(b) ** 3,
    "roots and squares": lambda a, b: jnp.sqrt(a * a) * jnp.abs(b) ** 2,
    "square of a root": lambda a, b: jnp.sqrt(a + 0.5) ** 2,
    "powers": lambda a, b: positive(a) ** jnp.tanh(b) + a**3.0 + positive(b) ** 0.5,
    "positive bases": lambda a, b: 2.0**a + nn.sigmoid(a) ** b,
    "extremes": lambda a, b: jnp.maximum(a, b) * lax.clamp(-1.0, a, 2.0) + nn.relu(b),
    "slope of a maximum": lambda a, b: jax.jvp(jnp.maximum, (a, b), (b, a))[1],
    "winner": lambda a, b: jnp.where(a == jnp.maximum(a, b), a, 2 * b),
    "signs": lambda a, b: jnp.copysign(a, b) + jnp.hypot(a, b),
    "wide table": wide_table,
    "xlogy": lambda a, b: special.xlogy(a, positive(b)) + special.logit(share(a)),
    "error functions": lambda a, b: special.erf(a) * special.erfc(b),
    # Farther out, JAX's own derivatives have no digits left even in float64, and its
    # `erfcx` underflows near 9.3 in float32 and 26.6 in float64.
    "normal tails": lambda a, b: (
        special.log_ndtr(moderate(a))
        + special.erfcx(8 * share(b)) * special.erfcx(32 + moderate(positive(b)))
    ),
    "lopsided betaln": lambda a, b: 2**20 * special.betaln(2**20 * positive(a), 2.0),
    "gamma": lambda a, b: special.gamma(1 + share(a)) * special.gammasgn(positive(b)),
    "sinc": lambda a, b: jnp.sinc(a) + jnp.exp2(jnp.tanh(b)) + jnp.ldexp(a, 3),
    # Not of `tanh`: between 8 and 20, XLA's slope of that is 0 or 4e-7, as it compiles.
    "truncated normal": lambda a, b: stats.truncnorm.logpdf(
        jnp.sin(a), -1 - positive(b), 1.5, 0.25, 1.0
    ),
    "custom derivative": lambda a, b: sine(a) * lax.optimization_barrier(b.copy()),
}

ON_VECTORS = {
    "by outcome": by_outcome,
    "variances": variances,
    "moving table": moving_table,
    "shared scale": lambda a, b: (
        a / jnp.broadcast_to(positive(b[0]), VECTOR)
        + jnp.log(jnp.broadcast_to(positive(b[1]), VECTOR))
    ),
    "products": lambda a, b: jnp.prod(a) + jnp.cumprod(b).at[1].multiply(a[0]),
    "running": lambda a, b: lax.cummax(a) + lax.cummin(b) + lax.cumlogsumexp(a),
    "ranks": lambda a, b: lax.top_k(a, 2)[0] * b[0] * jnp.argmin(a).astype(a.dtype),
    "whole numbers": lambda a, b: (
        a * np.array([3, 0, -2], np.int8) + (b > 0) * np.array([True, False, True]) * b
    ),
    "fixed solves": fixed_solves,
    "regression": regression,
    "filter": lambda a, b: jnp.convolve(a, b[:2], "same"),
    "tall product": tall_product,
    "windows": windows,
    "volatility": volatility,
}

ON_MATRICES = {
    "largest": lambda a, b: jnp.max(a, 0) * jnp.min(b, 1),
    "logsumexp": lambda a, b: special.logsumexp(a, 0) + special.logsumexp(b),
    "logsumexp by hand": lambda a, b: jnp.log(jnp.sum(jnp.exp(a), 1)),
    "softmax": lambda a, b: nn.softmax(a, 0) + nn.log_softmax(b, 1),
    "less logsumexp": lambda a, b: a - special.logsumexp(a, -1, keepdims=True),
    "across the other axis": lambda a, b: a - special.logsumexp(a, -1),
    "weighted mean": lambda a, b: jnp.sum(nn.softmax(a) * b, -1),
    "normal density": lambda a, b: stats.multivariate_normal.logpdf(
        b[0], b[1], covariance(a)
    ),
    "by cholesky": by_cholesky,
    "triangle": lambda a, b: linalg.solve_triangular(covariance(a), b, trans=1),
    "solve": lambda a, b: jnp.linalg.solve(invertible(a), b),
    "positive solve": lambda a, b: linalg.solve(covariance(a), b[0], assume_a="pos"),
    "slogdet": lambda a, b: jnp.multiply(*jnp.linalg.slogdet(invertible(a))),
    "small determinants": lambda a, b: (
        jnp.linalg.det(a[:2, :2]) + jnp.linalg.slogdet(invertible(b[:2, :2]))[1]
    ),
    "nearly singular": nearly_singular,
}

MOTIFS = {
    **{name: Motif(f) for name, f in ELEMENTWISE.items()},
    **{name: Motif(f, VECTOR) for name, f in ON_VECTORS.items()},
    **{name: Motif(f, MATRIX) for name, f in ON_MATRICES.items()},
    # JAX's own has about seven digits in either precision.
    "betaln": Motif(lambda a, b: special.betaln(positive(a), positive(b)), narrow=True),
    "through float32": Motif(
        lambda a, b: jnp.log1p(jnp.exp(a.astype(jnp.float32))) * b, narrow=True
    ),
    # JAX 0.10 spells it out in polynomials, whose enclosure takes long to compile.
    "quantile": Motif(lambda a, b: special.ndtri(share(a)), provable=False),
    "complex": Motif(complex_plane, provable=False),
    "spectrum": Motif(
        lambda a, b: jnp.abs(jnp.fft.fft(a + 1j * b)) ** 2, VECTOR, provable=False
    ),
    "ref": Motif(in_a_ref, VECTOR, provable=False, stateful=True),
    "gradient of slogdet": Motif(
        lambda a, b: jax.grad(lambda m: jnp.linalg.slogdet(m)[1])(invertible(a)),
        MATRIX,
        provable=False,
    ),
    "gradients of det and solve": Motif(
        lambda a, b: jax.grad(
            lambda m: (
                jnp.linalg.det(jnp.pad(m, (0, 1)).at[-1, -1].set(1))
                + jnp.linalg.solve(m, b[0]) @ b[1]
            )
        )(invertible(a)),
        MATRIX,
        provable=False,
    ),
}
for _name in ("acospi", "asinpi", "log2", "log2p1"):
    MOTIFS |= in_lax(_name, share)
for _name in ("atanpi", "cospi", "sinpi", "exp2m1", "one_minus_square"):
    MOTIFS |= in_lax(_name, jnp.positive)
MOTIFS |= in_lax("tanpi", lambda x: share(x) - 0.5)
MOTIFS |= in_lax("atan2pi", jnp.positive, positive)
for _name in ("fma", "fmuladd"):
    MOTIFS |= in_lax(_name, *[jnp.positive] * 3)
if hasattr(lax, "polynomial"):
    MOTIFS["polynomial"] = Motif(lambda a, b: lax.polynomial(a, [1.0, -2.0, 0.5]))
