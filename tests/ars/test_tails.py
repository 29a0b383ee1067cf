"""The ranges over a stretch hold the function and its derivative, and prove tails."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.scipy import special, stats

from pdmpjax.ars.tails import enclose_to_end, uncovered
from pdmpjax.program import REWRITES, trace

DATA = np.array([-2.0, 0.5, 3.0])


def summed_by_scan(x):
    return lax.scan(lambda total, y: (total - (x - y) ** 2, None), 0.0, DATA)[0]


# Both tails of these can be proven.
LIGHT = {
    "polynomial": lambda x: -(x**6) + 9 * x**5 - x**3 * 4 + (x - 2) * (x + 7),
    "real powers": lambda x: -(jnp.abs(x) ** 1.5) + x + jnp.sqrt(1 + x**2),
    "exponential": lambda x: x**2 - jnp.exp(x) - 2.0 ** (-x) + jnp.expm1(-(x**2)),
    "waves": lambda x: x * jnp.sin(3 * x) + jnp.cos(x) - x**4,
    "logistic": stats.logistic.logpdf,
    "secant": lambda x: -jnp.log(jnp.cosh(x)) - jnp.log(jnp.exp(x) + jnp.exp(-x)),
    "logsumexp": lambda x: -special.logsumexp(DATA * x),
    "softmax": lambda x: jnp.sum(jax.nn.log_softmax(DATA * x)),
    "mixture": lambda x: jnp.log(stats.norm.pdf(x, 3) + stats.laplace.pdf(x)),
    "weights": lambda x: jnp.log(jnp.dot(DATA**2, stats.norm.pdf(x, DATA))),
    "product": lambda x: jnp.log(jnp.prod((x - DATA) ** 2 + 1)) - x**2,
    "probit": lambda x: jnp.sum(special.log_ndtr(DATA * x)),
    "bounded": lambda x: (
        jnp.tanh(x) + special.erf(x) + jnp.arctan(x) + special.ndtr(x) - jnp.hypot(x, 1)
    ),
    "student": lambda x: stats.t.logpdf(x, 3) + jnp.arcsinh(x) - x**2,
    "kinks": lambda x: jnp.minimum(x, -2 * x) + jnp.clip(x, -1, 2) - jnp.max(DATA * x),
    "huber": lambda x: -jnp.where(jnp.abs(x) < 1, x**2 / 2, jnp.abs(x) - 0.5),
    "select": lambda x: jnp.select([x < -1, x > 2], [x, -(x**2)], 3.0),
    "cond": lambda x: lax.cond(x > 0.3, lambda x: -x, lambda x: -x * x, x),
    "scan": summed_by_scan,
    "quotient": lambda x: -(x**4) / (1 + x**2) + 1 / (3 + jnp.sin(x)),
}
# These are bounded near 0 and fall towards infinity.
POSITIVE = {
    "gig": lambda x: -2 * jnp.log(x) - (x + 1 / x) / 2,
    "cancelling logs": lambda x: 3 * jnp.log(x) - jnp.log(2 * x) - x,
    "log-normal": lambda x: -jnp.log(x) - jnp.log(x) ** 2 / 2 - x,
    "weibull": lambda x: 0.5 * jnp.log(x) - x**1.5,
    "entropy": lambda x: -x * jnp.log(x),
    "shape": lambda x: 4 * x - 3 * special.gammaln(x),
    "makeham": lambda x: jnp.log(0.01 + 0.01 * 2.7**x) - 0.01 * 2.7**x,
    "expon": stats.expon.logpdf,
}
# Of these, only that the ranges hold.
OTHERS = {
    "poles": lambda x: 1 / x + (x - 1) ** -2 + (x + 2) ** -3 + x**5,
    "reciprocal": lambda x: 1 / x,
    "steps": lambda x: jnp.floor(x) + jnp.sign(x) + (x > 1) * 2.0,
    "masked NaN": lambda x: jnp.where(jnp.log(x) < 9, -1.0, 5.0),
    "special": lambda x: special.betaln(x**2 + 1, 2.0) + jnp.log(special.erfc(x / 9)),
    "sinh": lambda x: jnp.sinh(x / 9) * jax.nn.sigmoid(x) * jax.nn.softplus(-x),
    "indexed": lambda x: (x * DATA).at[1].set(jnp.exp(-(x**2)))[np.array([1, 2])].sum(),
}
CASES = {**LIGHT, **POSITIVE, **OTHERS}


def stretches(positive):
    random = np.random.default_rng(0)
    anchors, ends = random.normal(size=(2, 64)) * 10 ** random.uniform(-2, 1.3, (2, 64))
    ends[:24], ends[24:32] = np.inf * random.choice([-1, 1], 24), 0
    anchors[:2], ends[:2] = (60, -1e-3 if positive else -60), (np.inf, -np.inf)
    if positive:
        ends[1] = 0
        return np.abs(anchors), np.abs(ends)
    return anchors, ends


QUICK = ("polynomial", "exponential", "logistic", "select", "scan", "gig", "reciprocal")


@pytest.mark.filterwarnings("ignore:invalid value:RuntimeWarning")
@pytest.mark.parametrize(
    "name",
    [n if n in QUICK else pytest.param(n, marks=pytest.mark.slow) for n in CASES],
)
@pytest.mark.one_in(3)
def test_ranges_hold_and_prove_the_tails(name):
    f, positive = CASES[name], name in POSITIVE
    program = trace(f, 0.0, rewrites=REWRITES)
    assert uncovered(program) is None

    def limits(anchor, end):
        (jet,) = enclose_to_end(program, anchor, end)
        return jet.value.plain, jet.slope.plain

    anchors, ends = stretches(positive)
    found = np.asarray(jax.jit(jax.vmap(limits))(anchors, ends))
    assert not np.isnan(found).any()
    u = np.geomspace(1 + 1e-9, 1e6, 400)[:, None]
    finite = np.where(np.isinf(ends), 0, ends)
    x = np.where(
        np.isinf(ends),
        anchors + np.sign(ends) * np.minimum(u - 1, 150),
        finite + (anchors - finite) / u,
    )
    truth = np.asarray(jax.jit(jax.vmap(jax.vmap(jax.value_and_grad(f))))(x))
    for values, (low, high) in zip(truth, found, strict=True):
        slack = 1e-7 * (1 + np.abs(values))
        outside = (values < low - slack) | (values > high + slack)
        # Where a density underflows, it is JAX's value that is wrong.
        assert not np.any(outside & np.isfinite(truth).all(axis=0))

    # The slopes must limit chords as well, which a pole or a jump would break.
    (_, ceiling), (least, most) = found
    rises, runs = truth[0, 1:] - truth[0, 0], x[1:] - x[0]
    slack = 1e-7 * (1 + np.abs(truth[0, 1:]) + np.abs(truth[0, 0]))
    outside = rises > np.where(runs > 0, most, least) * runs + slack
    assert not np.any(outside & np.isfinite(rises))

    if name not in OTHERS:
        assert most[0] < 0
        assert (positive and ceiling[1] < np.inf) or least[1] > 0
