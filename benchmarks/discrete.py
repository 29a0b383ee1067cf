"""Whole calls on models with discrete unknowns, against `pm.sample`.

Both make four chains of 1,000 draws with their defaults. A figure is
the worst ESS of the free variables per second of processor time, compilation included.

first: the first call in a new process, with every cache on disk empty.
again: a second call in that process.
"""

import os
import tempfile
import warnings
from collections.abc import Callable
from typing import Any
from unittest import mock

import numpy as np

import pdmpjax as pdmp
from benchmarks import common
from benchmarks.processes import apart

_LIMIT = 900


def change_point(pm: Any) -> None:
    """Yearly counts whose rate falls once, as in the data on mining disasters."""
    years = np.arange(111)
    counts = np.random.default_rng(0).poisson(np.where(years < 40, 3, 1))
    change = pm.DiscreteUniform("change", 0, years[-1])
    rates = pm.Exponential("early", 1), pm.Exponential("late", 1)
    pm.Poisson("counts", pm.math.switch(years <= change, *rates), observed=counts)


def missing_counts(pm: Any) -> None:
    """A Poisson regression in which 20 of 100 counts are missing."""
    x = (rng := np.random.default_rng(0)).normal(size=100)
    counts = np.ma.masked_array(rng.poisson(np.exp(2 + x / 2)), np.arange(100) % 5 == 0)
    rates = pm.math.exp(pm.Normal("level", 0, 3) + pm.Normal("slope") * x)
    pm.Poisson("counts", rates, observed=counts)


def processor_seconds() -> float:
    """With those of the compilers that the process has waited for."""
    return sum(os.times()[:4])


def rates(build: Callable[[Any], None], is_ours: bool, draws: int) -> list[float]:
    import pymc as pm

    with warnings.catch_warnings(action="ignore"), pm.Model() as model:
        build(pm)
    found = []
    for seed in (0, 1):
        began = processor_seconds()
        if is_ours:
            fit = pdmp.sample(model, key=seed, num_draws=draws, progress=False).draws
        else:
            options: Any = {"progressbar": False, "compute_convergence_checks": False}
            fit = pm.sample(
                draws, chains=4, cores=1, random_seed=seed, model=model, **options
            ).posterior
        seconds = processor_seconds() - began
        ranks = common.ranked([np.asarray(fit[x.name]) for x in model.free_RVs])
        found.append(common.worst_ess(ranks) / seconds)
    return found


def measured(build: Callable[[Any], None], is_ours: bool, draws: int) -> np.ndarray:
    with tempfile.TemporaryDirectory() as home:
        caches = "HOME", "XDG_CACHE_HOME", "NUMBA_CACHE_DIR", "PDMPJAX_CACHE"
        with mock.patch.dict(os.environ, dict.fromkeys(caches, home)):
            found = apart(_LIMIT, rates, build, is_ours, draws)
    if found is None:
        raise SystemExit(f"{build.__name__} took over {_LIMIT} s.")
    return np.array(found)


def main() -> None:
    args = common.set_up(common.parser(__doc__))
    draws = 100 if args.quick else 1000
    common.header("model", "call", "pdmpjax", "pm.sample", "ratio")
    for build in (change_point, missing_counts)[: 1 if args.quick else 2]:
        ours, theirs = (measured(build, is_ours, draws) for is_ours in (True, False))
        for call, own, peer in zip(("first", "again"), ours, theirs, strict=True):
            common.row(build.__name__.replace("_", " "), call, own, peer, own / peer)


if __name__ == "__main__":
    main()
