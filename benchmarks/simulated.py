"""NumPyro models on simulated data, of kinds that posteriordb lacks."""

from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from jax import Array, lax

Model = Callable[[], None]


def _correlated_slopes(rng: np.random.Generator) -> Model:
    """A growth curve for each of 30 subjects, with an LKJ prior and centred effects."""
    subjects, day = np.repeat(np.arange(30), 8), np.tile(np.arange(8.0), 30)
    truth = rng.multivariate_normal([25, 1], [[6, 0.4], [0.4, 0.3]], 30)
    y = rng.normal(truth[subjects, 0] + truth[subjects, 1] * day, 2.5)

    def model() -> None:
        mean = numpyro.sample("mean", dist.Normal(0, 30).expand([2]).to_event(1))
        sd = numpyro.sample("sd", dist.HalfNormal(5).expand([2]).to_event(1))
        root = sd[:, None] * numpyro.sample("root", dist.LKJCholesky(2, 2.0))
        noise = numpyro.sample("noise", dist.HalfNormal(5))
        with numpyro.plate("subjects", 30):
            own = numpyro.sample("own", dist.MultivariateNormal(mean, scale_tril=root))
        level = own[subjects, 0] + own[subjects, 1] * day
        numpyro.sample("y", dist.Normal(level, noise), obs=y)

    return model


def _horseshoe(rng: np.random.Generator) -> Model:
    """A regression on 40 predictors, of which three matter, with a finite slab."""
    x = rng.normal(size=(120, 40))
    y = rng.normal(x[:, :3] @ [2.0, -1.0, 0.5], 1.0)

    def model() -> None:
        overall = numpyro.sample("overall", dist.HalfCauchy(0.05))
        noise = numpyro.sample("noise", dist.HalfNormal(2))
        with numpyro.plate("predictors", 40):
            scale = overall * numpyro.sample("local", dist.HalfCauchy(1))
            z = numpyro.sample("z", dist.Normal())
        beta = z * scale / jnp.sqrt(1 + (scale / 2) ** 2)
        numpyro.sample("y", dist.Normal(x @ beta, noise), obs=y)

    return model


def _frailty(rng: np.random.Generator) -> Model:
    """Censored Weibull lifetimes, with a gamma frailty for each of 50 clinics."""
    clinic, x = rng.integers(50, size=600), rng.normal(size=(600, 3))
    hazard = rng.gamma(3, 1 / 3, 50)[clinic] * np.exp(x @ [0.5, -0.3, 0] - 1)
    lifetime = (rng.exponential(size=600) / hazard) ** (1 / 1.4)
    died, log_time = lifetime < 3, np.log(np.minimum(lifetime, 3))

    def model() -> None:
        level = numpyro.sample("level", dist.Normal(0, 3))
        beta = numpyro.sample("beta", dist.Normal().expand([3]).to_event(1))
        shape = numpyro.sample("shape", dist.LogNormal())
        precision = numpyro.sample("precision", dist.Gamma(2, 0.5))
        with numpyro.plate("clinics", 50):
            frailty = numpyro.sample("frailty", dist.Gamma(precision, precision))
        log_total = jnp.log(frailty)[clinic] + level + x @ beta + shape * log_time
        log_hazard = log_total + jnp.log(shape) - log_time
        numpyro.factor("y", jnp.sum(died * log_hazard - jnp.exp(log_total)))

    return model


def _ratings(rng: np.random.Generator) -> Model:
    """Ratings on a scale of five, with crossed effects for raters and products."""
    rater, product = rng.integers(60, size=900), rng.integers(25, size=900)
    liking = rng.normal(0, 0.5, 60)[rater] + rng.normal(0, 1, 25)[product]
    y = np.digitize(rng.logistic(liking), [-2, -0.7, 0.5, 1.8])

    def effects(name: str, count: int) -> Array:
        sd = numpyro.sample(f"sd_{name}", dist.HalfNormal())
        with numpyro.plate(f"{name}s", count):
            return sd * numpyro.sample(name, dist.Normal())

    def model() -> None:
        gaps = dist.Normal(0, 2).expand([4])
        ordered = dist.TransformedDistribution(gaps, dist.transforms.OrderedTransform())
        cuts = numpyro.sample("cuts", ordered)
        liking = effects("rater", 60)[rater] + effects("product", 25)[product]
        numpyro.sample("y", dist.OrderedLogistic(liking, cuts), obs=y)

    return model


def _epidemic(rng: np.random.Generator) -> Model:
    """Overdispersed daily cases from an SIR model in discrete time."""

    def cases(contact: Array, recovery: Array, seeded: Array) -> Array:
        def day(state: tuple[Array, Array], _: None) -> tuple[tuple, Array]:
            susceptible, infected = state
            new = -susceptible * jnp.expm1(-contact * infected)
            return (susceptible - new, (1 - recovery) * infected + new), 1e4 * new

        return lax.scan(day, (1 - seeded, seeded), length=70)[1]

    expected = np.asarray(cases(*jnp.array([0.45, 0.2, 1e-3])))
    y = rng.negative_binomial(10, 10 / (10 + expected))

    def model() -> None:
        contact = numpyro.sample("contact", dist.LogNormal(-1, 0.5))
        recovery = numpyro.sample("recovery", dist.Beta(4, 12))
        seeded = numpyro.sample("seeded", dist.Beta(2, 1000))
        reported = numpyro.sample("reported", dist.Beta(8, 2))
        dispersion = numpyro.sample("dispersion", dist.Gamma(2, 0.1))
        mean = reported * cases(contact, recovery, seeded)
        numpyro.sample("y", dist.NegativeBinomial2(mean, dispersion), obs=y)

    return model


_BUILDERS = {
    "correlated_slopes": _correlated_slopes,
    "horseshoe": _horseshoe,
    "frailty": _frailty,
    "ratings": _ratings,
    "epidemic": _epidemic,
}
NAMES = tuple(_BUILDERS)


def load(name: str, data_dir: object = None) -> Model:
    """Build the model called `name`. It takes `data_dir` as the other suites do."""
    return _BUILDERS[name](np.random.default_rng(0))
