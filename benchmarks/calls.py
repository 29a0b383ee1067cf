"""Whole calls on PyMC models, as a user waits for them, against nutpie.

Both make four chains of 1,000 draws in float64, and nutpie takes the better of its
diagonal and low-rank modes. Each figure is how many times as fast pdmpjax is. A call
that ends below an ESS of 1,000 is charged for the refits that would reach it.

first: the first call in a new process, with every cache on disk empty.
restart: the first call in a second process, with the caches that the first one left.
refit: a further call on new data of the same shape. nutpie keeps its compiled model.
rate: the ESS per second of that refit, warm-up included.
"""

import argparse
import os
import tempfile
import time
from collections.abc import Callable
from typing import Any, NamedTuple
from unittest import mock

import numpy as np

import pdmpjax as pdmp
from benchmarks import common
from benchmarks.processes import apart

COLUMNS, PEERS = ("first", "restart", "refit", "rate"), ("diag", "low_rank")
_LIMIT = 600


class Call(NamedTuple):
    seconds: float
    draws: list[np.ndarray]

    @property
    def ess(self) -> float:
        return max(1, common.worst_ess(common.ranked(self.draws), columns=10**6))


def traded(outcome: np.ndarray) -> np.ndarray:
    """Another data set of the same shape: a few entries change places."""
    flat, rng = outcome.flatten(), np.random.default_rng(0)
    chosen = rng.choice(flat.size, max(2, flat.size // 100), replace=False)
    flat[chosen] = flat[np.roll(chosen, 1)]
    return flat.reshape(outcome.shape)


def fitter(contestant: str, model: Any) -> Callable[[int], Any]:
    """A function from a seed to draws by name, for the model's present data."""
    if contestant == "ours":
        return lambda seed: pdmp.sample(model, key=seed, progress=False).draws
    import nutpie

    compiled = []

    def theirs(seed: int) -> Any:
        if not compiled:
            compiled.append(nutpie.compile_pymc_model(model))
        current = compiled[0].with_data(outcome=model["outcome"].get_value())
        options = {"chains": 4, "cores": 1, "save_warmup": False, "progress_bar": False}
        return nutpie.sample(
            current, seed=seed, adaptation=contestant, **options
        ).posterior

    return theirs


def in_one_process(
    args: argparse.Namespace, name: str, contestant: str, count: int
) -> list[Call]:
    from benchmarks import pymc_models

    model = pymc_models.load(name, args.posteriordb)
    fit, calls = fitter(contestant, model), []
    for seed in range(args.seed, args.seed + count):
        began, draws = time.perf_counter(), fit(seed)
        draws = [np.asarray(draws[variable.name]) for variable in model.free_RVs]
        calls.append(Call(time.perf_counter() - began, draws))
        model.set_data("outcome", traded(model["outcome"].get_value()))
    return calls


def measured(args: argparse.Namespace, name: str, contestant: str) -> list[Call]:
    """The first call, the refit and the restart."""
    with tempfile.TemporaryDirectory() as home:
        caches = "HOME", "XDG_CACHE_HOME", "NUMBA_CACHE_DIR", "PDMPJAX_CACHE"
        with mock.patch.dict(os.environ, dict.fromkeys(caches, home)):
            runs = [
                apart(_LIMIT, in_one_process, args, name, contestant, n) for n in (2, 1)
            ]
    if None in runs:
        raise SystemExit(f"{contestant} took over {_LIMIT} s on {name}.")
    return runs[0] + runs[1]


def costs(first: Call, refit: Call, restart: Call) -> np.ndarray:
    """Seconds for each of the columns. The last is per effective draw."""
    calls = first, restart, refit
    whole = (c.seconds + refit.seconds * max(0, 1000 / c.ess - 1) for c in calls)
    return np.array([*whole, refit.seconds / refit.ess])


def largest_z(ours: Call, theirs: Call) -> float:
    """How far the mean ranks differ, in standard errors at the worst ESS."""
    both = [np.concatenate(pair) for pair in zip(ours.draws, theirs.draws, strict=True)]
    a, b = np.split(common.ranked(both), 2)
    error = np.sqrt(a.var((0, 1)) / ours.ess + b.var((0, 1)) / theirs.ess)
    return float(np.max(np.abs(a.mean((0, 1)) - b.mean((0, 1))) / error))


def main() -> None:
    from benchmarks import pymc_models

    args, ratios = common.set_up(common.posterior_parser(__doc__)), []
    common.header("model", *COLUMNS, "our seconds", "largest z")
    for name in common.chosen(pymc_models.NAMES, args):
        own, *peers = (measured(args, name, each) for each in ("ours", *PEERS))
        ours = costs(*own)
        ratios.append(np.min([costs(*peer) for peer in peers], axis=0) / ours)
        seconds = " / ".join(f"{x:.2g}" for x in ours[:3])
        z = min(largest_z(own[1], peer[1]) for peer in peers)
        common.row(name, *ratios[-1], seconds, z)
    common.row(
        "geometric mean", *map(common.geometric_mean, np.transpose(ratios)), "", ""
    )


if __name__ == "__main__":
    main()
