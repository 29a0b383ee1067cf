"""For anyone with a GPU: are the laws right there, and how fast are many chains?

It checks both engines in both precisions against a known law. Then it races 4 to 16,384
chains against NumPyro's vectorised NUTS, in float32, on a simulated multilevel logistic
regression. A time is that of a whole cold call, compilation and warm-up included.

It stops before eight minutes are up. On a CPU it runs the same loops at smaller sizes,
and its times say nothing about a GPU.
"""

import itertools
import os
import sys
import time
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from jax import Array
from scipy import special

import pdmpjax as pdmp
from benchmarks import common

SECONDS, NUTS_WARM_UP = 470, 300
# A correct sampler is this many standard errors off once in 150,000 comparisons.
MOST_ERRORS = 4.5
UNMIXING = np.array([[1.0, 0, 0], [-4, 2, 0], [-1, 0.5, 0.25]])


def skewed(x: Array) -> Array:
    """The exponential of each unmixed coordinate is Gamma(2)."""
    z = jnp.sum(UNMIXING * x, axis=1)
    return jnp.sum(2 * z - jnp.exp(z))


def has_the_law(engine: str, precision: str, chains: int) -> bool:
    options = {"engine": engine, "precision": precision}
    result = pdmp.sample(skewed, np.zeros(3), 0, chains, 200, **options)
    z = result.draws.astype(float) @ UNMIXING.T - special.digamma(2)
    moments = np.concatenate([z, z**2 - special.polygamma(1, 2)], axis=-1).mean(axis=1)
    errors = moments.std(axis=0, ddof=1) / chains**0.5
    worst = np.max(np.abs(moments.mean(axis=0)) / errors)
    is_right = result.ok and result.stats.certified and worst < MOST_ERRORS
    common.row(engine, precision, errors.max(), worst, "yes" if is_right else "NO")
    return is_right


def regression(
    rows: int = 400, groups: int = 20, slopes: int = 5
) -> Callable[[], None]:
    rng = np.random.default_rng(0)
    x, group = rng.normal(size=(rows, slopes)), rng.integers(groups, size=rows)
    truth = x @ rng.normal(size=slopes) + rng.normal(size=groups)[group]
    y = (rng.logistic(size=rows) < truth).astype(np.float32)

    def model() -> None:
        beta = numpyro.sample("beta", dist.Normal(0, 2).expand([slopes]).to_event())
        scale = numpyro.sample("scale", dist.HalfNormal(1))
        own = numpyro.sample("own", dist.Normal().expand([groups]).to_event())
        logits = jnp.dot(x, beta, precision="highest") + scale * own[group]
        numpyro.sample("y", dist.Bernoulli(logits=logits), obs=y)

    return model


def ours(chains: int, draws: int) -> Any:
    target = pdmp.from_numpyro(regression())
    return pdmp.sample(target, key=0, num_chains=chains, num_draws=draws).draws


def nuts(chains: int, draws: int) -> Any:
    mcmc = numpyro.infer.MCMC(
        numpyro.infer.NUTS(regression()),
        num_warmup=NUTS_WARM_UP,
        num_samples=draws,
        num_chains=chains,
        chain_method="vectorized",
        progress_bar=False,
    )
    mcmc.run(jax.random.key(0))
    return mcmc.get_samples(group_by_chain=True)


def race(chains: int, draws: int) -> None:
    cells = []
    for contestant in (ours, nuts):
        found, seconds = common.timed(lambda c=contestant: c(chains, draws))
        cells += [seconds, common.worst_ess(found)]
    ratio = cells[1] / cells[0] / (cells[3] / cells[2])
    common.row(f"{chains:,} × {draws:,}", *cells, ratio)


def main() -> None:
    deadline, options = time.monotonic() + SECONDS, common.parser(__doc__)
    options.set_defaults(device="")
    args = common.set_up(options)
    os.environ["PDMPJAX_PLATFORM"] = "gpu"
    is_small = args.quick or jax.default_backend() == "cpu"

    common.header("engine", "precision", "standard error", "errors off", "right")
    cases = itertools.product(("adjusted", "thinning"), ("float32", "float64"))
    jax.config.update("jax_enable_x64", False)
    verdicts = [has_the_law(*case, 128 if is_small else 4096) for case in cases]

    print("\nIn float32:\n")
    names = "seconds", "ESS", "NUTS seconds", "NUTS ESS", "ratio of ESS/s"
    common.header("chains × draws", *names)
    sizes, last = (4, 96) if is_small else (4, 64, 1024, 16_384), 0.0
    for chains in sizes[: 1 if args.quick else None]:
        # A larger batch takes longer once it has filled the device.
        if (began := time.monotonic()) + 2.5 * last > deadline:
            print(f"\nThere was no time left for {chains:,} chains or more.")
            break
        race(chains, 100 if is_small else int(np.clip(32_768 // chains, 16, 1000)))
        last = time.monotonic() - began
    sys.exit(not all(verdicts))


if __name__ == "__main__":
    main()
