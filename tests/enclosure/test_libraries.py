import jax
import jax.numpy as jnp
import numpyro.distributions as dist
import pytest

from pdmpjax.enclosure import Taylor, enclose_program
from pdmpjax.program import REWRITES, trace
from tests.enclosure.cases.libraries import DENSITIES, LIBRARIES
from tests.enclosure.harness import (
    Case,
    assert_certified,
    assert_encloses,
    kept_program,
    line,
    quickly,
)

HARDEST = [
    "numpyro LKJCholesky",
    "numpyro NegativeBinomial2",
    "numpyro OrderedLogistic",
]


@pytest.mark.parametrize("name", [*DENSITIES, *HARDEST])
@pytest.mark.one_in(2)
def test_is_certified(name):
    assert_certified(LIBRARIES[name])


@pytest.mark.slow
@pytest.mark.parametrize("name", LIBRARIES)
def test_holds(name):
    assert_encloses(LIBRARIES[name], [line])
    jax.clear_caches()


def test_slopes_skip_checks_of_the_support_that_cannot_be_settled():
    def f(x):
        factor = dist.biject_to(dist.constraints.corr_cholesky)(x[:3])
        return dist.LKJCholesky(3, 2.0, validate_args=True).log_prob(factor)

    kept, x = kept_program(Case(f)), jnp.full(4, 0.3)
    slope = trace(lambda x, v: jax.jvp(kept, (x,), (v,))[1], x, x, rewrites=REWRITES)
    out = quickly(lambda x: enclose_program(slope, [Taylor(x, x), x], 0.3), x)
    assert out.rad * 0.3**2 + out.slack < 0.01
