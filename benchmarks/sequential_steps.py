"""Gradients one after another, from a cold start to an ESS of 10,000 in 1,024 chains.

That is what a GPU waits for, and it does not depend on the machine. A batch waits
for its slowest chain. pdmpjax runs the accelerator's plan, and its count includes each
batch of the search and the fits. ESS is the least of the ranks' means and variances.

The peers are BlackJAX's, and start uniformly within 2 of pdmpjax's `init`. They run
fewer chains, whose ESS is scaled up. That can only shorten NUTS's waits. A peer whose
means differ from pdmpjax's by over a fifth of a standard deviation is marked with a *.
"""

import math
import os
from collections.abc import Callable
from typing import Any, NamedTuple
from unittest import mock

import blackjax
import jax
import numpy as np
import optax
from blackjax.adaptation.laps import laps
from jax import Array, lax
from jax.flatten_util import ravel_pytree
from numpyro.infer.util import initialize_model

import pdmpjax as pdmp
from benchmarks import common, larger, posteriors
from pdmpjax.driver.chains import Chains
from pdmpjax.targets.evaluator import Evaluator

NAMES = (
    "eight_schools-eight_schools_noncentered",
    "mesquite-logmesquite",
    "arK-arK",
    "seeds_data-seeds_model",
    "gp_pois_regr-gp_pois_regr",
)
CHAINS, ESS, PEER_DRAWS = 1024, 10_000, 100
Density = Callable[[Array], Array]


class Count(NamedTuple):
    """The steps of warm-up and of sampling, and the draws that those gave."""

    warm_up: float
    sampling: float
    draws: np.ndarray

    @property
    def total(self) -> float:
        chains, count, _ = self.draws.shape
        ess = common.worst_ess(common.ranked(self.draws)) * CHAINS / chains
        return self.warm_up + self.sampling / count * math.ceil(count * ESS / ess)


def ours(density: Density, start: Array, seed: int) -> Count:
    rounds, evaluate = Chains.rounds, Evaluator.__call__
    batches, runs = [], []

    def counted_rounds(*args: Any, **options: Any) -> Any:
        runs.append(0)
        for state, tally in rounds(*args, **options):
            runs[-1] += tally.counts["steps_in_sequence"].max()
            yield state, tally

    def counted_points(self: Evaluator, points: np.ndarray) -> Any:
        batches.append(math.ceil(len(points) / self.batch_size))
        return evaluate(self, points)

    with (
        mock.patch.dict(os.environ, PDMPJAX_PLATFORM="gpu"),
        mock.patch.object(Chains, "rounds", counted_rounds),
        mock.patch.object(Evaluator, "__call__", counted_points),
    ):
        result = pdmp.sample(density, start, seed, CHAINS, 20)
    return Count(sum(batches) + sum(runs[:-1]), runs[-1], result.draws)


def _drawn(step: Callable, state: Any, key: Array) -> tuple[Array, Array]:
    def one(state: Any, key: Array) -> tuple[Any, Any]:
        state, info = step(key, state)
        return state, (state.position, info.num_integration_steps)

    return lax.scan(one, state, jax.random.split(key, PEER_DRAWS))[1]


def nuts(density: Density, starts: Array, key: Array, warm_up: int) -> Count:
    def chain(own: tuple[Array, Array]) -> Any:
        first, second = jax.random.split(own[1])
        adaptation = blackjax.window_adaptation(blackjax.nuts, density)
        (state, tuned), history = adaptation.run(first, own[0], warm_up)
        step = blackjax.nuts(density, **tuned).step
        return history.info.num_integration_steps, *_drawn(step, state, second)

    # Chains do not affect one another, so a `vmap`'s waits follow from their counts.
    early, draws, late = lax.map(chain, (starts, jax.random.split(key, len(starts))))
    return Count(early.max(0).sum(), late.max(0).sum(), np.asarray(draws))


def chees(density: Density, starts: Array, key: Array, warm_up: int) -> Count:
    first, second = jax.random.split(key)
    adaptation = blackjax.chees_adaptation(
        density, len(starts), mass_matrix_estimation="diagonal"
    )
    optimiser = optax.adam(0.025, b1=0, b2=0.95)
    (states, tuned), history = adaptation.run(first, starts, 0.1, optimiser, warm_up)
    step = blackjax.dynamic_hmc(density, **tuned).step
    keys = jax.random.split(second, len(starts))
    draws, late = jax.jit(jax.vmap(lambda *own: _drawn(step, *own)))(states, keys)
    early = history.info.num_integration_steps.max(1).sum()
    return Count(early, late.max(0).sum(), np.asarray(draws))


def late_adjusted(density: Density, starts: Array, key: Array, warm_up: int) -> Count:
    """LAPS. Its second phase tunes in its first half, and draws in the other."""
    (chains, size), mesh = starts.shape, jax.sharding.Mesh(jax.devices()[:1], "chains")

    def start(key: Array) -> Array:
        return starts[jax.random.randint(key, (), 0, chains)]

    # The sum over the one device tells `shard_map` that all devices agree.
    options = {"all_chains_info": lambda x: lax.psum(x, "chains")}
    lengths = 3 * warm_up, 1800
    info, each, *_ = laps(density, start, size, *lengths, chains, mesh, key, **options)
    draws = np.swapaxes(info["phase_2"]["all_chains_info"], 0, 1)
    half = draws.shape[1] // 2
    steps = half * 15 * each
    return Count(
        len(info["phase_1"]["all_chains_info"]) + steps, steps, draws[:, half:]
    )


def counted(name: str, args: Any) -> tuple[list[float], list[str]]:
    if name in posteriors.NAMES:
        logdensity, init, _ = posteriors.load(name, args.posteriordb)
    else:
        model = larger.load(name, args.posteriordb)
        info = initialize_model(jax.random.key(0), model)
        init = jax.tree.map(np.zeros_like, info.param_info.z)
        logdensity = lambda z: -info.potential_fn(z)  # noqa: E731
    start, unravel = ravel_pytree(init)
    density = jax.jit(lambda x: logdensity(unravel(x)))
    shape = args.peer_chains, start.size
    starts = start + np.random.default_rng(args.seed).uniform(-2, 2, shape)
    counts = [ours(density, start, args.seed)]
    for peer in (nuts, chees, late_adjusted):
        counts.append(peer(density, starts, jax.random.key(args.seed), args.warm_up))
    mean, sd = counts[0].draws.mean((0, 1)), counts[0].draws.std((0, 1))
    errors = [np.max(np.abs(c.draws.mean((0, 1)) - mean) / sd) for c in counts]
    return [float(c.total) for c in counts], ["*" * int(e > 0.2) for e in errors]


def main() -> None:
    options = common.posterior_parser(__doc__)
    options.add_argument("--peer-chains", type=int, default=64)
    options.add_argument("--warm-up", type=int, default=300, help="the peers' draws")
    args = common.set_up(options)
    common.header("posterior", "pdmpjax", "NUTS", "ChEES-HMC", "LAPS")
    rows = []
    for name in common.chosen(NAMES, args):
        totals, marks = counted(name, args)
        rows.append(totals)
        common.row(name, *(f"{n:,.0f}{m}" for n, m in zip(totals, marks, strict=True)))
    common.row("geometric mean", *map(common.geometric_mean, zip(*rows, strict=True)))


if __name__ == "__main__":
    main()
