"""`from_numpyro` has NUTS's own density, for each kind of model that NUTS takes."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpyro import deterministic, handlers, plate, sample
from numpyro.contrib.control_flow import cond, scan
from numpyro.infer import reparam
from numpyro.infer.util import initialize_model
from scipy import stats

import pdmpjax as pdmp
from pdmpjax.targets import as_model
from tests.statistics import assert_mean

Y = np.array([0.3, -1.2, 2.5, 1.9, 2.2, -0.7])


def observe(loc, scale=1.0):
    with plate("rows", len(Y)):
        sample("y", dist.Normal(loc, scale), obs=Y)


def random_param():
    w = numpyro.param("w", lambda key: 2 + 0 * jax.random.normal(key))
    s = numpyro.param("s", 1.5, constraint=dist.constraints.positive)
    observe(w * sample("m", dist.Normal()), s)


def own_key():
    observe(sample("m", dist.Normal()) + jax.random.normal(numpyro.prng_key(), (6,)))


def mutable_state():
    state = numpyro.primitives.mutable("state", {"shift": 1.0})
    observe(sample("m", dist.Normal()) + state["shift"])


def reparameterised(how, law):
    @handlers.reparam(config={"x": how})
    def model():
        observe(jnp.sum(sample("x", law(sample("s", dist.HalfNormal())))))

    return model


def shifted(s):
    return dist.TransformedDistribution(
        dist.Normal(), dist.transforms.AffineTransform(1.0, s)
    )


def scanned():
    s = sample("s", dist.HalfNormal())

    def step(level, y):
        level = sample("level", dist.LogNormal(jnp.log(level), s))
        sample("y", dist.Normal(deterministic("twice", 2 * level)), obs=y)
        return level, None

    scan(step, 1.0, Y)


def branched():
    m = sample("m", dist.Normal())
    branches = (lambda _, c=c: sample("x", dist.Normal(c * m)) for c in (1.0, 2.0))
    observe(cond(True, *branches, None))


def masked_and_scaled():
    m = sample("m", dist.ImproperUniform(dist.constraints.ordered_vector, (), (2,)))
    with handlers.mask(mask=Y > 0), handlers.scale(scale=0.5):
        observe(m[0], m[1] - m[0])


def dependent_support():
    top = sample("top", dist.Exponential())
    observe(sample("m", dist.Uniform(0, top), sample_shape=(6,)))


class Laplace(dist.Distribution):
    support = dist.constraints.real

    def log_prob(self, value):
        return -jnp.abs(value)


class Regression:
    def __call__(self):
        with handlers.scope(prefix="inner"):
            observe(sample("m", Laplace()))


def mixture():
    weights = sample("weights", dist.Dirichlet(jnp.ones(2)))
    locs = sample("locs", dist.Normal(jnp.array([-1.0, 2.0])).to_event(1))
    deterministic("gap", locs[1] - locs[0])
    with plate("rows", len(Y)):
        z = sample("z", dist.Categorical(weights), infer={"enumerate": "parallel"})
        sample("y", dist.Normal(deterministic("loc", locs[z])), obs=Y)


def hidden_markov():
    moves = sample("moves", dist.Dirichlet(jnp.ones((2, 2))).to_event(1))
    locs = sample("locs", dist.Normal(jnp.array([-1.0, 2.0])).to_event(1))

    def step(z, y):
        z = sample("z", dist.Categorical(moves[z]), infer={"enumerate": "parallel"})
        sample("y", dist.Normal(locs[z]), obs=y)
        return z, None

    scan(step, 0, Y)


KINDS = {
    "random param": random_param,
    "own key": own_key,
    "mutable": mutable_state,
    "loc-scale": reparameterised(
        reparam.LocScaleReparam(), lambda s: dist.Normal(1, s)
    ),
    "transform": reparameterised(reparam.TransformReparam(), shifted),
    "explicit": reparameterised(
        reparam.ExplicitReparam(dist.transforms.ExpTransform().inv), dist.Gamma
    ),
    "projected": reparameterised(
        reparam.ProjectedNormalReparam(), lambda s: dist.ProjectedNormal(s * Y[:3])
    ),
    "circular": reparameterised(
        reparam.CircularReparam(), lambda s: dist.VonMises(0.0, s)
    ),
    "scan": scanned,
    "cond": branched,
    "mask": masked_and_scaled,
    "dependent support": dependent_support,
    "subclass": Regression(),
    "lift": handlers.lift(random_param, prior={"w": dist.Normal()}),
    "condition": handlers.condition(dependent_support, data={"top": 2.0}),
    "mixture": mixture,
    "hidden Markov": hidden_markov,
}
QUICK = {"random param", "own key", "mutable", "scan", "subclass", "mixture"}


@pytest.mark.parametrize(
    "kind",
    [k if k in QUICK else pytest.param(k, marks=pytest.mark.slow) for k in KINDS],
)
def test_the_density_and_the_report_are_those_of_nuts(kind):
    nuts = initialize_model(jax.random.key(1), KINDS[kind], validate_grad=False)
    position, target = nuts.param_info.z, pdmp.from_numpyro(KINDS[kind])
    flat = jnp.concatenate([x.ravel() for x in jax.tree.leaves(position)])
    potential = jax.jit(lambda x: as_model(target, None).potential(x))(flat)
    np.testing.assert_allclose(potential, nuts.param_info.potential_energy, rtol=1e-9)
    ours, theirs = map(jax.jit, (target.report, nuts.postprocess_fn))
    ours, theirs = ours(position), theirs(position)
    # The mixture's `loc` has a value for each component, and so none of its own.
    assert set(ours) == set(theirs) - {"loc"}
    for name in ours:
        np.testing.assert_allclose(ours[name], theirs[name], rtol=1e-9)
    back = target.position_of({name: ours[name] for name in position})
    for name in position:
        np.testing.assert_allclose(back[name], position[name], rtol=1e-6)


def test_random_params_differ_from_each_other_but_not_between_runs():
    def model():
        for name in "ab":
            deterministic(name + "_value", numpyro.param(name, jax.random.normal))
        sample("m", dist.Normal())

    first, second = (pdmp.from_numpyro(model).report({"m": 0.0}) for _ in range(2))
    assert first["a_value"] == second["a_value"] != first["b_value"]


def test_a_model_may_have_an_argument_called_model():
    def chosen(*, model=0.0):
        sample("m", dist.Normal(model))

    at = {"m": 3.0}
    centred = pdmp.from_numpyro(chosen, model=3.0).potential_at(at)
    assert pdmp.from_numpyro(model=chosen).potential_at(at) - centred == 4.5


def test_a_partial_init_respects_a_support_that_depends_on_it():
    position = pdmp.from_numpyro(dependent_support).position_of({"top": 0.01})
    np.testing.assert_allclose(position["m"], 0, atol=1e-12)


@pytest.mark.parametrize("count", [30, pytest.param(1, marks=pytest.mark.slow)])
def test_an_angle_near_the_cut_needs_no_warning(count):
    y = np.random.default_rng(0).vonmises(3.1, 4, count)

    @handlers.reparam(config={"loc": reparam.CircularReparam()})
    def model():
        loc = sample("loc", dist.VonMises(0.0, 0.5))
        sample("y", dist.VonMises(loc, 1.0), obs=y)

    loc = pdmp.sample(pdmp.from_numpyro(model), key=0).draws["loc"]
    resultant = 0.5 + np.exp(1j * y).sum()
    law = stats.vonmises(abs(resultant))
    assert_mean(np.cos(loc - np.angle(resultant)), law.expect(np.cos))
    assert_mean(np.sin(loc - np.angle(resultant)), 0.0)


def test_obs_mask_imputes_what_is_missing():
    seen = Y > 0

    def model():
        m = sample("m", dist.Normal())
        with plate("rows", len(Y)):
            sample("y", dist.Normal(m), obs=np.where(seen, Y, np.nan), obs_mask=seen)

    draws = pdmp.sample(pdmp.from_numpyro(model), key=0).draws
    mean, variance = Y[seen].sum() / 5, 1 / 5
    assert_mean(draws["m"], mean)
    assert_mean((draws["y"][..., ~seen] - mean) ** 2, 1 + variance)
    assert np.all(draws["y"][..., seen] == Y[seen])


def test_a_discrete_site_is_summed_out():
    def model():
        p = sample("p", dist.Beta(2, 2))
        with plate("rows", len(Y)):
            z = sample("z", dist.Bernoulli(p))
            sample("y", dist.Normal(2.0 * z), obs=Y)

    result = pdmp.sample(pdmp.from_numpyro(model), key=0)
    p = np.linspace(0, 1, 2001)[:, None]
    likelihood = p * stats.norm.pdf(Y, 2) + (1 - p) * stats.norm.pdf(Y)
    weights = likelihood.prod(axis=1) * (p * (1 - p))[:, 0]
    assert set(result.draws) == {"p"}
    assert_mean(result.draws["p"], weights @ p[:, 0] / weights.sum(), within=0.03)
    with pytest.raises(ValueError, match="MixtureSameFamily"):
        result.to_arviz(log_likelihood=True)


def with_discrete(law, after=dist.Normal, **options):
    return lambda: sample("x", after(sample("z", law, **options) + 1.0))


def summed_in_a_factor():
    z, x = sample("z", dist.Bernoulli(0.5)), sample("x", dist.Normal())
    numpyro.factor("fit", -jnp.sum((x - z * np.ones(2)) ** 2))


def summed_over_a_plate():
    with plate("rows", 3):
        z = sample("z", dist.Bernoulli(0.5))
    sample("x", dist.Normal(z.sum()))


@pytest.mark.parametrize(
    "model",
    [
        with_discrete(dist.Poisson(1.0)),
        with_discrete(dist.DiscreteUniform(3, 5)),
        with_discrete(dist.Bernoulli(np.full(3, 0.5))),
        with_discrete(dist.Bernoulli(0.5), lambda z: dist.Uniform(0, z)),
        with_discrete(dist.Bernoulli(0.5), infer={"enumerate": "sequential"}),
        summed_over_a_plate,
        summed_in_a_factor,
        lambda: sample("z", dist.Bernoulli(0.5)),
    ],
)
def test_what_numpyro_cannot_sum_out_is_sampled(model):
    assert list(pdmp.from_numpyro(model).integers) == ["z"]


@pytest.mark.parametrize(
    ("model", "message"),
    [
        (with_discrete(dist.Multinomial(5, np.full(2, 0.5))), "fixed sum"),
        (lambda: sample("x", dist.Delta(1.0)), "numpyro.deterministic"),
        (lambda: sample("x", dist.Normal(), obs=1.0), "nothing to sample"),
    ],
)
def test_what_cannot_be_sampled_is_refused(model, message):
    with pytest.raises(ValueError, match=message):
        pdmp.from_numpyro(model)
