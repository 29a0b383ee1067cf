"""Twenty NumPyro models as applied work writes them, each with simulated data."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from numpyro import factor, plate, sample
from numpyro.contrib.control_flow import scan
from scipy.special import expit

MODELS = []


def listed(build):
    MODELS.append(build)
    return build


def line(x, name="beta"):
    beta = sample(name, dist.Normal(0, 2).expand([2]).to_event(1))
    return beta[0] + beta[1] * x


@listed
def zero_inflated_poisson(rng):
    x = rng.normal(size=150)
    y = rng.poisson(np.exp(1 + 0.5 * x)) * (rng.random(150) > expit(-1 + x))

    def model():
        gate = jax.nn.sigmoid(line(x, "gamma"))
        sample("y", dist.ZeroInflatedPoisson(gate, jnp.exp(line(x))), obs=y)

    return model


@listed
def zero_inflated_negative_binomial(rng):
    x = rng.normal(size=200)
    y = rng.poisson(rng.gamma(3, np.exp(2 + 0.4 * x) / 3)) * (rng.random(200) > 0.3)

    def model():
        size = sample("size", dist.Gamma(2, 0.5))
        gate = sample("gate", dist.Beta(2, 2))
        law = dist.ZeroInflatedNegativeBinomial2(jnp.exp(line(x)), size, gate=gate)
        sample("y", law, obs=y)

    return model


@listed
def hurdle_log_normal(rng):
    x = rng.normal(size=120)
    y = rng.lognormal(1 + 0.3 * x, 0.6) * (rng.random(120) < expit(0.5 + x))

    def model():
        sample("spent", dist.Bernoulli(logits=line(x, "gamma")), obs=y > 0)
        law = dist.LogNormal(line(x), sample("sigma", dist.HalfNormal(1)))
        sample("amount", law.mask(y > 0), obs=y)

    return model


@listed
def truncated_regression(rng):
    x = rng.normal(size=200)
    y = 1 + x + rng.normal(size=200)
    x, y = x[(y > 0) & (y < 3)], y[(y > 0) & (y < 3)]

    def model():
        sigma = sample("sigma", dist.LogNormal(0, 0.3))
        sample("y", dist.TruncatedNormal(line(x), sigma, low=0.0, high=3.0), obs=y)

    return model


@listed
def zero_truncated_poisson(rng):
    x = rng.normal(size=150)
    y = rng.poisson(np.exp(0.3 + 0.5 * x))
    x, y = x[y > 0], y[y > 0]

    def model():
        rate = jnp.exp(line(x))
        sample("y", dist.Poisson(rate), obs=y)
        factor("seen", -jnp.log1p(-jnp.exp(-rate)))

    return model


@listed
def pareto_with_unknown_minimum(rng):
    y = jnp.asarray(2 * (1 + rng.pareto(3, 60)))
    smallest = float(y.min())

    def model():
        minimum = sample("minimum", dist.Uniform(0, smallest))
        sample("y", dist.Pareto(minimum, sample("tail", dist.Gamma(2, 0.5))), obs=y)

    return model


@listed
def interval_censored_survival(rng):
    x = rng.normal(size=100)
    visit = np.floor(rng.lognormal(1.5 + 0.4 * x, 0.5)) + 0.01

    def model():
        law = dist.LogNormal(line(x), sample("sigma", dist.HalfNormal(1)))
        factor("between", jnp.log(law.cdf(visit + 1) - law.cdf(visit)))

    return model


@listed
def piecewise_exponential_frailty(rng):
    ward, period = rng.integers(8, size=240), rng.integers(5, size=240)
    exposure = rng.uniform(0.2, 1, 240)
    deaths = rng.poisson(exposure * rng.gamma(4, 1 / 4, 8)[ward] * (1 + period) / 4)

    def model():
        baseline = sample("baseline", dist.GaussianRandomWalk(0.7, 5))
        precision = sample("precision", dist.Gamma(8, 2))
        with plate("wards", 8):
            frailty = sample("frailty", dist.Gamma(precision, precision))
        hazard = jnp.exp(baseline)[period] * frailty[ward]
        sample("deaths", dist.Poisson(exposure * hazard), obs=deaths)

    return model


@listed
def cure_fraction(rng):
    t = np.where(rng.random(150) < 0.3, np.inf, 2 * rng.weibull(1.5, 150))
    died, t = t < 6, np.minimum(t, 6)

    def model():
        cured = sample("cured", dist.Beta(1, 1))
        shape = sample("shape", dist.LogNormal(0, 0.5))
        law = dist.Weibull(sample("scale", dist.LogNormal(0, 1)), shape)
        alive = jnp.log(cured + (1 - cured) * (1 - law.cdf(t)))
        factor("t", jnp.where(died, jnp.log1p(-cured) + law.log_prob(t), alive))

    return model


@listed
def enumerated_normal_mixture(rng):
    y = rng.normal(np.array([-3, 0, 4])[rng.integers(3, size=150)], 0.7)

    def model():
        weights = sample("weights", dist.Dirichlet(np.full(3, 2.0)))
        order = dist.transforms.OrderedTransform()
        locs = sample(
            "locs", dist.ImproperUniform(order.codomain, (), event_shape=(3,))
        )
        factor("prior", dist.Normal(np.array([-3, 0, 3]), 1).log_prob(locs).sum())
        sigma = sample("sigma", dist.LogNormal(-0.5, 0.3))
        with plate("rows", len(y)):
            z = sample("z", dist.Categorical(weights), infer={"enumerate": "parallel"})
            sample("y", dist.Normal(locs[z], sigma), obs=y)

    return model


@listed
def outlier_mixture(rng):
    x = rng.normal(size=100)
    y = np.where(rng.random(100) < 0.1, rng.normal(0, 8, 100), rng.normal(1 + x, 0.5))

    def model():
        bad = sample("bad", dist.Beta(1, 9))
        good = dist.Normal(line(x), sample("sigma", dist.HalfNormal(1)))
        parts = [good, dist.StudentT(4, np.zeros(100), 8)]
        which = dist.Categorical(jnp.stack([1 - bad, bad]))
        sample("y", dist.MixtureGeneral(which, parts), obs=y)

    return model


@listed
def enumerated_hidden_markov(rng):
    y = rng.poisson(np.array([2, 9])[np.cumsum(rng.random(80) < 0.15) % 2])

    def model():
        moves = sample("moves", dist.Dirichlet(1 + 3 * np.eye(2)).to_event(1))
        low = sample("low", dist.LogNormal(0.5, 0.5))
        rates = jnp.stack([low, low + sample("gap", dist.LogNormal(2, 0.5))])

        def step(z, y):
            z = sample("z", dist.Categorical(moves[z]), infer={"enumerate": "parallel"})
            sample("y", dist.Poisson(rates[z]), obs=y)
            return z, None

        scan(step, 0, y)

    return model


@listed
def latent_autoregression_of_counts(rng):
    y = rng.poisson(
        np.exp(2.5 + 0.6 * np.sin(np.arange(40) / 3) + rng.normal(0, 0.3, 40))
    )

    def model():
        mean, rho = (
            sample("mean", dist.Normal(2, 1)),
            sample("rho", dist.Uniform(-1, 1)),
        )
        sigma = sample("sigma", dist.LogNormal(-1, 0.3))

        def step(h, y):
            h = sample("h", dist.Normal(mean + rho * (h - mean), sigma))
            sample("y", dist.Poisson(jnp.exp(h)), obs=y)
            return h, None

        scan(step, mean, y)

    return model


@listed
def exponential_smoothing(rng):
    y = 100 + np.cumsum(rng.normal(0.3, 1, 80)) + rng.normal(0, 1.5, 80)

    def model():
        alpha, drift = sample("alpha", dist.Beta(2, 2)), sample("drift", dist.Normal())
        sigma = sample("sigma", dist.HalfCauchy(2))

        def step(level, y):
            sample("y", dist.StudentT(8, level + drift, sigma), obs=y)
            return alpha * y + (1 - alpha) * (level + drift), None

        scan(step, jnp.asarray(y[0]), y[1:])

    return model


@listed
def imputed_covariate(rng):
    x = rng.normal(size=80)
    y, gaps = rng.binomial(1, expit(0.5 + x)), np.arange(0, 80, 8)
    x[gaps] = np.nan

    def model():
        law = dist.Normal(sample("mu", dist.Normal()), sample("s", dist.HalfNormal()))
        filled = sample("filled", law.expand([len(gaps)]).mask(False))
        whole = jnp.asarray(x).at[gaps].set(filled)
        sample("x", law, obs=whole)
        sample("y", dist.Bernoulli(logits=line(whole)), obs=y)

    return model


@listed
def masked_panel(rng):
    y = rng.normal(rng.normal(0, 1.5, (10, 1)) + 0.3 * np.arange(6), 0.7)
    y[rng.random(y.shape) < 0.25] = np.nan

    def model():
        spread, sigma = (sample(n, dist.HalfNormal(2)) for n in ("spread", "sigma"))
        trend = sample("trend", dist.Normal())
        with plate("people", 10, dim=-2):
            level = sample("level", dist.Normal(0, spread))
            with plate("visits", 6):
                law = dist.Normal(level + trend * np.arange(6), sigma)
                sample("y", law.mask(~np.isnan(y)), obs=y)

    return model


@listed
def occupancy(rng, summed_by_hand=False):
    x = rng.normal(size=80)
    y = rng.binomial(5, 0.4 * rng.binomial(1, expit(0.3 + x)))

    def model():
        logits, p = line(x), sample("p", dist.Beta(1, 1))
        with plate("sites", 80):
            z = sample("z", dist.Bernoulli(logits=logits))
            sample("y", dist.Binomial(5, z * p), obs=y)

    def summed():
        logits, p = line(x), sample("p", dist.Beta(1, 1))
        counts = dist.Binomial(5, p)
        sample("y", dist.ZeroInflatedDistribution(counts, gate_logits=-logits), obs=y)

    return summed if summed_by_hand else model


@listed
def poisson_with_large_exposures(rng):
    x, people = rng.normal(size=30), rng.uniform(1e6, 1e7, 30)
    y = rng.poisson(people * np.exp(-4.5 + 0.2 * x))

    def model():
        sample("y", dist.Poisson(people * jnp.exp(line(x))), obs=y)

    return model


@listed
def beta_binomial_with_large_counts(rng):
    n = rng.integers(5_000, 20_000, 25)
    y = rng.binomial(n, rng.beta(12, 48, 25))

    def model():
        mean, size = (
            sample("mean", dist.Beta(2, 2)),
            sample("size", dist.Gamma(2, 0.02)),
        )
        sample("y", dist.BetaBinomial(mean * size, (1 - mean) * size, n), obs=y)

    return model


@listed
def multinomial_with_large_counts(rng):
    y = rng.multinomial(50_000, [0.5, 0.3, 0.15, 0.049, 0.001], size=3)

    def model():
        shares = sample("shares", dist.Dirichlet(np.ones(5)))
        sample("y", dist.Multinomial(50_000, shares), obs=y)

    return model
