import jax
import jax.numpy as jnp
import numpy as np
import pytest

import pdmpjax as pdmp
from tests.engines.local import graphs
from tests.statistics import normal

EACH = np.arange(20)[:, None]


def sites(logdensity, indices=EACH):
    return pdmp.FactorTarget([pdmp.Factor(logdensity, indices)])


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: pdmp.Factor(normal, [[0.0, 1.0]]), "must be integers"),
        (lambda: pdmp.Factor(normal, [[0, 1], [2]]), "differ in length"),
        (lambda: pdmp.Factor(normal, [0, 1]), r"shape \(m, k\)"),
        (lambda: pdmp.Factor(normal, [[-1]]), "out of range"),
        (lambda: pdmp.Factor(normal, np.zeros((0, 2), int)), "no terms"),
        (lambda: pdmp.Factor(normal, EACH, np.ones(3)), "3 rows"),
        (lambda: pdmp.Factor(EACH, normal), "log density of one term"),
        (lambda: jax.jit(lambda i: pdmp.Factor(normal, i))(EACH), "cannot be traced"),
        (lambda: pdmp.FactorTarget([]), "no terms"),
        (lambda: pdmp.FactorTarget([normal]), "list of pdmp.Factor"),
        (lambda: pdmp.LocalBouncyParticle(0), "positive"),
        (lambda: pdmp.LocalBouncyParticle("terms"), "factors"),
    ],
)
def test_bad_parts(make, message):
    with pytest.raises((ValueError, TypeError), match=message):
        make()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"init": np.zeros(19)}, "index 19, which is out of range"),
        ({"init": np.zeros(21)}, r"x\[20\] is in no factor"),
        ({"init": np.zeros((4, 5))}, "one vector"),
        ({"init": {"a": np.zeros(20)}}, "one vector"),
        ({"target": sites(lambda x: x, graphs.chain(20))}, "must return a scalar"),
        (
            {"target": normal, "sampler": pdmp.LocalZigZag()},
            "needs a pdmp.FactorTarget",
        ),
        ({"sampler": pdmp.LocalBouncyParticle([0, 1])}, "one integer label"),
        ({"preconditioner": "dense"}, "diagonal"),
        ({"bound": pdmp.bounds.Certified(4, pdmp.bounds.FixedHorizon(1))}, "adapts"),
        (
            {
                "target": sites(normal, np.arange(3000)[:, None]),
                "init": np.zeros(3000),
                "observers": {"mean": pdmp.observers.Mean()},
            },
            "from the draws",
        ),
    ],
)
def test_bad_calls(options, message):
    with pytest.raises(ValueError, match=message):
        pdmp.sample(
            **{"target": sites(normal), "init": np.zeros(20), "key": 0, **options}
        )


def test_a_dense_preconditioner_is_refused():
    with pytest.raises(ValueError, match="standard deviations"):
        pdmp.simulate(sites(normal), np.zeros(20), 0, preconditioner=np.eye(20))


@pytest.mark.parametrize(
    ("logdensity", "message"),
    [
        (lambda x: x[0], "improper"),
        (lambda x: jnp.where(x[0] > 0, -x[0], -jnp.inf), "wall|improper"),
        (lambda x: jnp.sqrt(x[0]) - x[0], "wall|collapsed"),
    ],
)
@pytest.mark.one_in(3)
def test_a_run_that_cannot_go_on_says_so(logdensity, message):
    with pytest.raises(pdmp.SamplingError, match=message):
        pdmp.simulate(sites(logdensity), np.ones(20), 0, num_events=2000)


def test_the_parallel_scheduler_has_a_budget():
    kernel = pdmp.kernel(sites(lambda x: 1e12 * normal(x)), patience=2000)
    with pytest.raises(pdmp.SamplingError, match="budget"):
        kernel.step(1, kernel.init(np.zeros(20), 0))


def test_an_estimated_bound_is_flagged_and_its_violations_are_counted():
    target = sites(lambda x: normal(x) + jnp.sin(9 * x[0]))
    bound = pdmp.bounds.Estimated(points=4, safety=0.0)
    with pytest.warns(pdmp.SamplingWarning, match="not proven|violations"):
        path = pdmp.simulate(target, np.zeros(20), 0, num_events=2000, bound=bound)
    assert not path.stats.certified
    assert path.stats.violations > 0
