"""Each model gives right draws, or a message with the cause and the remedy."""

import inspect

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy import stats

import pdmpjax as pdmp
from tests.awkward import UNCOVERED, miswritten, rotated
from tests.statistics import assert_mean, normal

WALL, JUMP, IMPROPER = "wall.*lower=", "jump.*continuous", "improper.*prior"


FAILURES = {
    "undeclared wall": (lambda x: jnp.where(x > -1, normal(x), -jnp.inf), 0.0, WALL),
    "mode on a wall": (stats.expon.logpdf, 1.0, WALL),
    "flat between walls": (stats.uniform.logpdf, 0.5, WALL),
    "NaN past a wall": (lambda x: normal(x) + 0 * jnp.log(x + 1), 0.0, WALL),
    "jump": (lambda x: normal(x) + jnp.where(x[3] > 1, 0.5, 0), np.zeros(10), JUMP),
    "small jumps": (lambda x: normal(x) + 0.02 * jnp.floor(x), 0.0, JUMP),
    "wrong derivative": (miswritten, np.zeros(2), "custom derivative"),
    "potential": (lambda x: -normal(x), np.ones(3), "potential=U"),
    "potential at its minimum": (lambda x: -normal(x), np.zeros(3), "potential=U"),
    "unused": (lambda p: normal(p["a"]), {"a": 0, "b": 0}, "flat in b.*prior"),
    "unidentified": (lambda x: normal(x[0] + x[1]), [0, 0], IMPROPER),
    "separation": (lambda x: jax.nn.log_sigmoid(x), 0.0, IMPROPER),
    "linear": (lambda x: x, 0.0, IMPROPER),
    "overflow": (
        lambda x: (
            normal(x) + jnp.log(jnp.exp(400 * x) + jnp.exp(399 * x + 1) * 2) / 1e3
        ),
        0.0,
        "overflow",
    ),
    "unbounded density": (
        lambda x: normal(x) - 0.9 * jnp.log(jnp.abs(x)),
        1.0,
        "unbounded",
    ),
    "unbounded at a wall": (
        pdmp.Target(lambda x: stats.gamma.logpdf(x, 0.3), lower=0),
        1.0,
        "unbounded.*logarithm",
    ),
}


@pytest.mark.parametrize("case", FAILURES)
@pytest.mark.one_in(3)
def test_failure_is_named(case):
    target, init, message = FAILURES[case]
    # The test configuration turns the warning into an exception.
    may_warn = "unbounded" in case or message == IMPROPER
    doubt = pdmp.SamplingWarning if may_warn else pdmp.SamplingError
    with pytest.raises((pdmp.SamplingError, doubt), match=message):
        pdmp.sample(target, init, key=0, engine="thinning")


# The adjusted engine samples walls, jumps and wrong gradients, but not these.
@pytest.mark.parametrize("engine", ["auto", "adjusted"])
@pytest.mark.parametrize("case", list(FAILURES)[7:-1])
@pytest.mark.one_in(3)
def test_no_engine_hides_a_density_that_cannot_be_sampled(case, engine):
    target, init, message = FAILURES[case]
    may_warn = case in ("overflow", "unbounded density")
    with pytest.raises(
        pdmp.SamplingWarning if may_warn else pdmp.SamplingError, match=message
    ):
        pdmp.sample(target, init, key=0, engine=engine)


@pytest.mark.parametrize("key", [1, 2, 3, 4])
@pytest.mark.one_in(4)
def test_a_flat_ridge_is_named_however_warm_up_meets_it(key):
    with pytest.raises((pdmp.SamplingError, pdmp.SamplingWarning), match=IMPROPER):
        pdmp.sample(*FAILURES["unidentified"][:2], key=key)


def test_a_collapsed_horizon():
    class Unknown(pdmp.bounds.Certified):
        def prepare(self, problem):
            return super().prepare(problem._replace(rate=lambda x, v: x * jnp.nan))

    with pytest.raises(pdmp.SamplingError, match=r"horizon collapsed.*Reparameterise"):
        pdmp.sample(normal, 1.0, key=0, bound=Unknown())


def test_every_loop_has_a_budget():
    with pytest.raises(pdmp.SamplingError, match=r"budget.*patience"):
        bound = pdmp.bounds.Certified(horizon=pdmp.bounds.FixedHorizon(1e-9))
        pdmp.simulate(normal, 1.0, key=0, bound=bound, patience=1000)


def test_a_late_failure_keeps_the_draws():
    result = pdmp.sample(
        lambda x: jnp.where(x < 4, normal(x), -jnp.inf), 0.0, key=0, engine="thinning"
    )
    with pytest.raises(pdmp.SamplingError, match=WALL) as caught:
        result.extend(100_000)
    np.testing.assert_array_equal(caught.value.result.draws[:, :1000], result.draws)


def test_chains_that_disagree_and_may_not_jump():
    two_modes = lambda x: jnp.logaddexp(normal(x - 9), normal(x + 9))  # noqa: E731
    with pytest.warns(pdmp.SamplingWarning) as given:
        result = pdmp.sample(two_modes, 0.0, key=0, engine="thinning")
    modes, rhat = (str(warning.message) for warning in given)
    assert "several modes" in modes and 'engine="thinning"' in modes
    assert "disagree: R-hat" in rhat
    assert result.ok is False
    assert result.problems == [modes, rhat]


def test_a_low_ess():
    with pytest.warns(pdmp.SamplingWarning, match="ESS|R-hat"):
        pdmp.sample(normal, np.zeros(2), key=0, spacing=0.02)


@pytest.mark.parametrize("case", UNCOVERED)
@pytest.mark.one_in(3)
def test_an_uncovered_operation_is_estimated_with_one_warning(case):
    target, culprit = UNCOVERED[case]
    lines, first = inspect.getsourcelines(culprit)
    place = "|".join(rf"awkward\.py:{first + i} " for i in range(len(lines)))
    with pytest.warns(pdmp.SamplingWarning, match=place) as caught:
        result = pdmp.sample(
            target, 0.5, key=0, num_draws=500, warmup=0.5, engine="thinning"
        )
    assert len([w for w in caught if w.category is pdmp.SamplingWarning]) == 1
    assert result.stats.certified is False
    assert_mean(result.draws**2, 1.0)
    with pytest.raises(ValueError, match=place):
        pdmp.sample(target, 0.5, key=0, bound=pdmp.bounds.Certified())


def test_violations_are_counted_and_reported():
    wiggly = lambda x: normal(x) + jnp.sin(30 * x) / 3  # noqa: E731
    coarse = pdmp.bounds.Estimated(4, 0.0, pdmp.bounds.FixedHorizon(2.0))
    with pytest.warns(pdmp.SamplingWarning) as caught:
        path = pdmp.simulate(wiggly, 0.0, key=0, bound=coarse)
    assert f"above its bound in {path.stats.violations} of" in str(caught[-1].message)
    assert path.stats.violations > 0


def test_a_mode_of_no_weight_gets_no_chain():
    lopsided = lambda x: jnp.logaddexp(normal(x - 9), normal(x + 9) - 20)  # noqa: E731
    assert_mean(pdmp.sample(lopsided, -1.5, key=0).draws, 9.0)


@pytest.mark.slow
def test_a_hopeless_proof_gives_way_to_an_estimate():
    with pytest.warns(pdmp.SamplingWarning, match="too loose.*estimated"):
        result = pdmp.sample(rotated, np.zeros(2), key=0, engine="thinning")
    assert result.stats.certified is False
    assert_mean(np.sinh(result.draws) ** 2, 1.0)
    with pytest.raises(pdmp.SamplingError, match=r"too loose.*Estimated\(\)"):
        pdmp.sample(rotated, np.zeros(2), key=0, bound=pdmp.bounds.Certified())
