"""A simulation study: one model on many data sets under `vmap`, beside NumPyro's NUTS.

Each data set is drawn from the prior, and gets two chains of 500 draws. NUTS has 500
steps of warm-up, and takes the data sets singly or 50 to a `vmap`, whichever is faster.
The ratio is of the median ESS over the whole call's seconds, compilation included.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from jax import Array, lax
from scipy.stats import kstest

import pdmpjax as pdmp
from benchmarks import common

CHAINS, DRAWS = 2, 500
_X = np.random.default_rng(0).normal(size=(200, 8)) + 0.5


def logistic(y: Array | None = None) -> None:
    beta = numpyro.sample("beta", dist.Normal().expand([8]).to_event(1))
    numpyro.sample("y", dist.Bernoulli(logits=_X @ beta).to_event(1), obs=y)


def schools(y: Array | None = None) -> None:
    mu = numpyro.sample("mu", dist.Normal(0, 5))
    tau = numpyro.sample("tau", dist.HalfNormal(5))
    z = numpyro.sample("z", dist.Normal().expand([8]).to_event(1))
    errors = jnp.linspace(9, 18, 8)
    numpyro.sample("y", dist.Normal(mu + tau * z, errors).to_event(1), obs=y)


def decay(y: Array | None = None) -> None:
    size = numpyro.sample("size", dist.LogNormal(4, 0.5))
    rate = numpyro.sample("rate", dist.LogNormal(-2, 0.5))
    floor = numpyro.sample("floor", dist.LogNormal(1, 0.5))
    expected = floor + size * jnp.exp(-rate * jnp.arange(40))
    numpyro.sample("y", dist.Poisson(expected).to_event(1), obs=y)


class Study(NamedTuple):
    seconds: float
    ess: float
    draws: dict[str, np.ndarray]
    ok: np.ndarray

    @property
    def rate(self) -> float:
        return self.ess / self.seconds


def ours(model: Callable, ys: Array, keys: Array) -> Any:
    def fit(y: Array, key: Array) -> Any:
        result = pdmp.sample(pdmp.from_numpyro(model, y), None, key, CHAINS, DRAWS)
        return result.draws, result.ok

    return jax.vmap(fit)(ys, keys)


def nuts(model: Callable, batch: int | None, ys: Array, keys: Array) -> Any:
    """One `vmap` over all the data sets is slower, and leaks memory on JAX 0.12."""

    def chain(y: Array, key: Array) -> dict:
        lengths = {"num_warmup": 500, "num_samples": DRAWS, "progress_bar": False}
        mcmc = numpyro.infer.MCMC(numpyro.infer.NUTS(model), **lengths)
        mcmc.run(key, y)
        return mcmc.get_samples()

    def fit(given: tuple[Array, Array]) -> Any:
        y, key = given
        return lax.map(partial(chain, y), jax.random.split(key, CHAINS)), True

    return lax.map(fit, (ys, keys), batch_size=batch)


def studied(function: Callable, *given: Array) -> Study:
    found, seconds = common.timed(lambda: jax.jit(function)(*given))
    draws, ok = jax.device_get(found)
    fits = ([x[i] for x in draws.values()] for i in range(len(ok)))
    ess = np.median([common.worst_ess(common.ranked(fit)) for fit in fits])
    return Study(seconds, float(ess), draws, ok)


def calibration(draws: dict, truth: dict) -> float:
    """The p-value of uniform ranks for the true values, corrected for their number."""
    below = (draws[name] < np.expand_dims(truth[name], (1, 2)) for name in draws)
    columns = np.column_stack([each.mean((1, 2)) for each in below]).T
    return min(1, len(columns) * min(kstest(c, "uniform").pvalue for c in columns))


def main() -> None:
    args = common.set_up(common.parser(__doc__))
    sets, batches = (10, [None]) if args.quick else (1000, [None, 50])
    names = "s", "ESS", "NUTS: s", "NUTS: ESS", "ratio", "calibration p", "share ok"
    common.header("model", *names)
    for model in (decay,) if args.quick else (logistic, schools, decay):
        truth = numpyro.infer.Predictive(model, num_samples=sets)(jax.random.key(0))
        given = truth["y"], jax.random.split(jax.random.key(1), sets)
        peers = (studied(partial(nuts, model, batch), *given) for batch in batches)
        peer = max(peers, key=lambda study: study.rate)
        own = studied(partial(ours, model), *given)
        checks = calibration(own.draws, truth), own.ok.mean()
        common.row(model.__name__, *own[:2], *peer[:2], own.rate / peer.rate, *checks)


if __name__ == "__main__":
    main()
