"""Plain densities on tall data, with the defaults, beside NUTS.

speed: ESS per second after warm-up. NUTS is spared its own warm-up: it starts at our
draws, with their covariance as its mass matrix, and runs at the better of two steps.
cold: a new process, from the call to an ESS of 1,000, beside NumPyro's default MCMC.
choice: a new process, for a whole call of `sample` with each value of `subsample`.
"""

import time
from typing import Any

import blackjax
import jax
import numpy as np
from arviz_stats.base import array_stats
from jax import Array
from numpyro import infer

import pdmpjax as pdmp
from benchmarks import common, peers, tall_models
from benchmarks.processes import apart, peak_bytes
from benchmarks.tall_models import Regression

OTHERS = (
    *("probit", "negative binomial", "Student-t"),
    *("20 groups", "rare events", "outlying row"),
)


def subject(name: str, model: Regression) -> tuple[Any, ...]:
    """The Poisson regression is written in NumPyro, and the others in JAX."""
    if name == "Poisson":
        return (pdmp.from_numpyro(model.numpyro_model, *model.data),)
    return model.logdensity, np.zeros(model.size)


def rate(target: tuple[Any, ...], seconds: float) -> tuple[float, np.ndarray, bool]:
    """ESS per second, the draws, and whether they came from subsampling."""
    first = pdmp.sample(*target, key=0, num_draws=50)
    second, pilot = common.timed(lambda: first.extend(100))
    count = int(np.clip(100 * seconds / pilot, 250, 20_000))
    result, taken = common.timed(lambda: second.extend(count))
    (draws,) = (x[:, -count:] for x in jax.tree.leaves(result.draws))
    subsampled = result.stats.epochs.sum() < result.stats.iterations.sum() / 2
    return common.worst_ess(draws) / taken, draws, subsampled


def nuts_rate(model: Regression, found: np.ndarray, draws: int) -> tuple[float, Any]:
    """ESS per second and the draws, given the best that a warm-up could find."""
    covariance = np.cov(found.reshape(-1, model.size).T)

    def warm(key: Array, given: tuple[Array, Array]) -> Any:
        start = jax.random.choice(key, given[0])
        return blackjax.nuts.init(start, model.logdensity), given[1]

    def step(key: Array, carry: Any) -> tuple[Any, Array]:
        kernel = blackjax.nuts(model.logdensity, carry[1], covariance)
        state, _ = kernel.step(key, carry[0])
        return (state, carry[1]), state.position

    nuts, rates, made = peers.Nuts(warm, step, draws), [], []
    for seed, size in enumerate(np.array([1.2, 1.65]) / model.size**0.25):
        nuts.warm_up(seed, (found[0], size))
        part, seconds = common.timed(nuts.draw)
        rates.append(common.worst_ess(part) / seconds)
        made.append(part)
    return max(rates), np.concatenate(made)


def largest_z(ours: np.ndarray, theirs: np.ndarray) -> float:
    """Over all means and variances."""
    centre, means, errors = ours.mean((0, 1), dtype=float), [], []
    for draws in (ours, theirs):
        moments = np.concatenate([draws - centre, (draws - centre) ** 2], axis=-1)
        means.append(moments.mean((0, 1)))
        errors.append(array_stats.mcse(np.moveaxis(moments, -1, 0), method="mean"))
    return float(np.max(np.abs(means[0] - means[1]) / np.hypot(*errors)))


def speed(cases: list[tuple[str, int]], quick: bool) -> None:
    names = "subsampled", "ESS/s", "NUTS ESS/s", "ratio", "largest z"
    common.header("model", "rows", *names, "z in float32", "DataTarget ESS/s")
    for name, rows in cases:
        model, seconds = tall_models.load(name, rows), 0.1 if quick else 4
        ours, draws, subsampled = rate(subject(name, model), seconds)
        theirs, reference = nuts_rate(model, draws, 50 if rows > 10**5 else 150)
        extras: list[Any] = ["", ""]
        if name in OTHERS:
            with jax.enable_x64(False):
                single = rate(subject(name, model), seconds)[1]
            extras[0] = largest_z(single, reference)
        elif not quick:
            extras[1] = rate((model.data_target(), np.zeros(model.size)), seconds)[0]
        figures = ours, theirs, ours / theirs, largest_z(draws, reference), *extras
        common.row(name, rows, "yes" if subsampled else "no", *figures)


def whole_call(name: str, rows: int, subsample: Any) -> tuple[float, float, float]:
    """Its seconds, its ESS, and its peak memory beyond the imports over the data's."""
    before = peak_bytes()
    model = tall_models.load(name, rows)
    result, seconds = common.timed(
        lambda: pdmp.sample(*subject(name, model), key=0, subsample=subsample)
    )
    peak = peak_bytes() - before
    size = sum(column.nbytes for column in model.data)
    return seconds, common.worst_ess(result.draws), peak / size


def numpyro_call(name: str, rows: int) -> tuple[float, float]:
    """The seconds and the ESS of one chain, with 500 steps of warm-up."""
    model, began = tall_models.load(name, rows), time.perf_counter()
    kernel = infer.NUTS(model.numpyro_model)
    mcmc = infer.MCMC(kernel, num_warmup=500, num_samples=1000, progress_bar=False)
    mcmc.run(jax.random.key(0), *model.data)
    draws = jax.block_until_ready(mcmc.get_samples(group_by_chain=True))
    return time.perf_counter() - began, common.worst_ess(draws)


def cold(cases: list[tuple[str, int]]) -> None:
    common.header("model", "rows", "seconds", "ESS", "NumPyro's seconds", "its ESS")
    for name, rows in cases:
        seconds, ess, _ = apart(3600, whole_call, name, rows, "auto")
        theirs = apart(6 * seconds, numpyro_call, name, rows)
        common.row(name, rows, seconds, ess, *(theirs or (f"> {6 * seconds:.0f}", "")))


def choice(sizes: list[int]) -> None:
    common.header("rows", '"auto" (s)', "True (s)", "False (s)", "memory over data")
    for rows in sizes:
        seconds, _, memory = apart(3600, whole_call, "logistic", rows, "auto")
        limit = 1.25 * seconds  # A call that is still running by then has lost.
        forced = [apart(limit, whole_call, "logistic", rows, s) for s in (True, False)]
        times = [found[0] if found else f"> {limit:.0f}" for found in forced]
        common.row(rows, seconds, *times, memory if rows >= 10**7 else "")


def main() -> None:
    options = common.parser(__doc__)
    options.add_argument("--only", choices=("speed", "others", "cold", "choice"))
    args = common.set_up(options)
    if args.quick:
        return speed([("logistic", 1000)], quick=True)
    tallest = [("logistic", 10**6), ("Poisson", 10**6)]
    parts = {
        "speed": lambda: speed(tallest, quick=False),
        "others": lambda: speed([(name, 10**5) for name in OTHERS], quick=False),
        "cold": lambda: cold(tallest),
        "choice": lambda: choice([10**3, 10**4, 30_000, 10**5, 10**6, 10**7]),
    }
    for name in [args.only] if args.only else parts:
        parts[name]()


if __name__ == "__main__":
    main()
