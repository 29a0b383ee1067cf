"""Which engine `sample` takes, and what it refuses to combine."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.stats import t

import pdmpjax as pdmp
from pdmpjax.driver import chains
from pdmpjax.engines.thinning import loop
from pdmpjax.engines.thinning.engine import ThinningEngine
from pdmpjax.planning import attempts, choice
from pdmpjax.program import REWRITES
from pdmpjax.program.graphs.builder import Replacement
from pdmpjax.targets import as_model
from tests.awkward import UNCOVERED
from tests.results.saved_runs import funnel
from tests.statistics import assert_mean, normal

X = np.random.default_rng(0).normal(size=(300, 3))


def regression(beta):
    return normal(beta) - jnp.sum(jax.nn.softplus(X @ beta))


def test_thinning_keeps_a_small_regression():
    result = pdmp.sample(regression, np.zeros(3), key=0)
    assert result.engine == "thinning"
    assert "Engine: thinning, because its bound is proven" in str(result.tuning)
    assert result.stats.acceptance.tolist() == [1] * 4
    np.testing.assert_array_equal(result.stats.gradients, result.stats.iterations)
    forced = pdmp.sample(regression, np.zeros(3), key=0, engine="thinning")
    np.testing.assert_array_equal(result.draws, forced.draws)


@pytest.mark.parametrize(
    ("target", "init", "reason"),
    [
        (normal, np.zeros(60), "size of its graph"),
        (UNCOVERED["while"][0], 0.5, "`while` at .*awkward.py"),
    ],
)
def test_where_the_graph_tells_no_thinning_is_built(target, init, reason, monkeypatch):
    monkeypatch.delattr(ThinningEngine, "loop")
    result = pdmp.sample(target, init, key=0, num_draws=10)
    assert result.engine == "adjusted"
    assert re.search(reason, str(result.tuning))


def test_a_long_compilation_is_worth_it_only_in_a_long_run():
    y = np.random.default_rng(0).normal(size=50)
    model = as_model(
        lambda p: t.logpdf(y, jnp.exp(p[2]), p[0], jnp.exp(p[1])).sum(), np.zeros(3)
    )
    short, long = (choice.from_graph(model, draws) for draws in (4e3, 4e7))
    assert short.engine == "adjusted" and "compilation" in short.reason.words
    assert "compilation" not in long.reason.words


def test_a_normal_density_gets_no_room_for_hubs_and_two_windows(monkeypatch):
    starts, start = [], chains.Chains.start
    counted = lambda *args: starts.append(None) or start(*args)  # noqa: E731
    monkeypatch.setattr(chains.Chains, "start", counted)
    result = pdmp.sample(normal, np.zeros(60), key=0)
    assert "Preconditioner: dense.\n" in str(result.tuning)
    assert len(starts) == 3


def test_a_hub_that_the_search_gave_no_hint_of_is_still_found(monkeypatch):
    monkeypatch.setattr(attempts, "_HINT_OF_HUBS", np.inf)
    result = pdmp.sample(funnel, np.zeros(4), key=0, engine="adjusted")
    assert "scales of other parameters follow" in str(result.tuning)


def test_a_density_far_from_normal_spares_thinnings_warm_up(monkeypatch):
    monkeypatch.delattr(ThinningEngine, "loop")
    result = pdmp.sample(funnel, np.zeros(4), key=0, num_draws=10)
    assert "adjusted, because the density is too far from normal" in str(result.tuning)


def test_counts_decide_the_rest_and_the_clock_nothing(monkeypatch):
    monkeypatch.setattr(choice, "is_hopeless", lambda costs, misfit: False)
    result = pdmp.sample(funnel, np.zeros(4), key=0)
    assert "adjusted, because by warm-up's counts" in str(result.tuning)
    monkeypatch.setattr(chains, "_ROUND_SECONDS", 1e-9)
    np.testing.assert_array_equal(
        pdmp.sample(funnel, [0] * 4, key=0).draws, result.draws
    )


def test_no_draw_from_before_a_change_of_engine_is_kept(tmp_path):
    """The wall is so far out that thinning meets it only after warm-up."""

    def run(**options):
        target = lambda x: jnp.where(x < 4.2, normal(x), -jnp.inf)  # noqa: E731
        return pdmp.sample(target, 0.0, key=0, num_draws=100_000, **options)

    with pytest.raises(pdmp.SamplingError) as caught:
        run(engine="thinning")
    assert caught.value.result is not None
    result = run(checkpoint=tmp_path / "run")
    assert "because the density has a wall" in str(result.tuning)
    np.testing.assert_array_equal(result.draws, run(engine="adjusted").draws)
    np.testing.assert_array_equal(pdmp.load(tmp_path / "run").draws, result.draws)


@pytest.mark.parametrize("status", [pdmp.Status.COLLAPSED, pdmp.Status.STUCK])
def test_a_failed_chain_of_thinning_hands_over(status, monkeypatch):

    failed = lambda old, *_: jnp.full_like(old, status.value)  # noqa: E731
    monkeypatch.setattr(loop, "status_after_block", failed)
    result = pdmp.sample(normal, 0.0, key=0)
    assert result.engine == "adjusted"
    assert_mean(result.draws**2, 1.0)


def few_digits(x):
    return normal(x) - 3e7


def test_too_few_digits_mean_thinning_or_a_warning():
    with jax.enable_x64(False):
        options = {"init": np.zeros(30), "key": 0, "precision": "float32"}
        result = pdmp.sample(few_digits, num_draws=3000, **options)
        assert "thinning, because rounding" in str(result.tuning)
        assert_mean(np.mean(result.draws**2, axis=-1), 1.0, within=0.04)
        with pytest.warns(pdmp.SamplingWarning) as caught:
            pdmp.sample(few_digits, engine="adjusted", warmup=0.2, **options)
    assert any("Rounding may have biased" in str(w.message) for w in caught)


ADJUSTED = {"engine": "adjusted"}


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"engine": "nuts"}, "engine must be one of"),
        ({**ADJUSTED, "observers": [pdmp.observers.Mean()]}, "continuous path"),
        ({**ADJUSTED, "bound": pdmp.bounds.Certified()}, "only thinning uses"),
        ({**ADJUSTED, "sampler": pdmp.Boomerang()}, "Boomerang has no adjusted form"),
        ({**ADJUSTED, "sampler": pdmp.ZigZag(2.0)}, "with these options"),
        ({**ADJUSTED, "target": pdmp.SpikeAndSlab(normal)}, "point masses"),
        (
            {"engine": "thinning", "preconditioner": "hierarchical"},
            "needs the adjusted",
        ),
        (
            {"target": pdmp.Target(normal, -1.0), "preconditioner": "hierarchical"},
            "limits",
        ),
    ],
)
def test_a_request_that_cannot_be_met_says_why(options, message):
    with pytest.raises(ValueError, match=message):
        pdmp.sample(**{"target": normal, "init": np.zeros(2), "key": 0, **options})


def test_a_wrong_rewrite_is_noticed_and_dropped(monkeypatch, tmp_path):
    def wrong(node):
        return Replacement(lambda x: 2 * jnp.tanh(x), *node.inputs)

    def target(x):
        return normal(jnp.arcsinh(x)) - jnp.log1p(x**2) / 2

    monkeypatch.setitem(REWRITES.by_op, "asinh", [wrong])
    with pytest.warns(pdmp.SamplingWarning, match="rewritten.*as it is written"):
        result = pdmp.sample(target, 0.0, key=0)
    result.save(tmp_path / "run")
    longer = pdmp.load(tmp_path / "run", target).extend(2000)
    assert_mean(np.arcsinh(longer.draws[:, 1000:]) ** 2, 1.0, within=0.15)
    with pytest.raises(pdmp.SamplingError, match="cannot do without the rewrites"):
        pdmp.sample(target, 0.0, key=0, engine="thinning")
