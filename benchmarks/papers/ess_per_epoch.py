"""Bierkens, Fearnhead and Roberts (2019): ESS per epoch against the number of rows.

Run it with `python -m benchmarks.papers.ess_per_epoch`. The model is logistic
regression with an intercept and one normal covariate, true coefficients (1, 2) and a
flat prior. Nothing is preconditioned, a subsample is one row, ESS is the first
coefficient's, and set-up is not counted. The paper states a log-log slope of about 0.95
with control variates, and of about zero without.
"""

from functools import partial
from typing import Any

import jax
import numpy as np
from arviz_stats.base import array_stats
from jax import Array
from scipy.special import expit

import pdmpjax as pdmp
from benchmarks import common

TRUTH = np.array([1.0, 2.0])
PAPER = {"all rows": "about 0", "subsampled": "about 0", "control variates": "0.95"}


def loglikelihood(x: Array, row: tuple[Array, Array]) -> Array:
    return row[1] * (row[0] @ x) - jax.nn.softplus(row[0] @ x)


def mode_of(features: np.ndarray, y: np.ndarray) -> np.ndarray:
    x = TRUTH
    for _ in range(8):
        p = expit(features @ x)
        x = x + np.linalg.solve(features.T * p * (1 - p) @ features, (y - p) @ features)
    return x


@partial(jax.jit, static_argnums=0)
def run(method: str, seed: int, data: tuple[Array, Array], mode: Array) -> pdmp.Path:
    target = pdmp.DataTarget(lambda x: 0 * x[0], loglikelihood, data)
    sampler: Any = pdmp.ZigZag()
    if method != "all rows":
        sampler = pdmp.SubsampledZigZag(method == "control variates", mode, 1)
    # Plain subsampling diffuses, so a like ESS takes more events as n grows.
    events = 2000 + 10 * len(data[1]) * (method == "subsampled")
    return pdmp.simulate(target, mode, seed, sampler, events)


def ess_per_epoch(path: pdmp.Path) -> float:
    assert path.stats.status == 0 and path.stats.violations == 0
    times = np.append(0, np.cumsum(np.asarray(path.durations)))
    first = np.asarray(path.flat_positions)[:, 0]
    draws = np.interp(np.linspace(0, times[-1], 10_000), times, first)
    return float(array_stats.ess(draws[None], method="mean") / path.stats.epochs)


def main() -> None:
    args = common.set_up(common.parser(__doc__))
    sizes = (100,) if args.quick else (200, 800, 3200)
    rng, table = np.random.default_rng(0), []
    common.header("n", *PAPER)
    for n in sizes:
        found = []
        for seed in range(1 if args.quick else 4):
            features = np.stack([np.ones(n), rng.normal(size=n)], axis=1)
            data = features, 1.0 * (rng.logistic(size=n) < features @ TRUTH)
            paths = (run(method, seed, data, mode_of(*data)) for method in PAPER)
            found.append(list(map(ess_per_epoch, paths)))
        table.append(np.mean(found, axis=0))
        common.row(n, *table[-1])
    if not args.quick:
        slopes = [common.log_log_slope(sizes, x) for x in np.transpose(table)]
        common.row("log-log slope", *(f"{slope:.2f}" for slope in slopes))
    common.row("paper's slope", *PAPER.values())


if __name__ == "__main__":
    main()
