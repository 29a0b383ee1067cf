"""LocalZigZag on sparse models: the cost of an event, ESS against NUTS, and memory.

Run it with `python -m benchmarks.sparse`. Both samplers run two chains, and are timed
after warm-up. ESS is the worst over the means and variances of 200 coordinates.
"""

import time
import warnings
from typing import NamedTuple

import pdmpjax as pdmp
from benchmarks import common, peers
from benchmarks.poisson_fields import Field, chain, lattice
from benchmarks.processes import apart, peak_bytes

CHAINS = 2


class Measured(NamedTuple):
    """An event's cost is in CPU time, so it does not depend on the number of cores."""

    microseconds_an_event: float
    efficiency: float
    ess_a_second: float


def local_zigzag(field: Field, draws: int, warmup: float) -> Measured:
    """The draws that follow warm-up and a first draw."""
    first = pdmp.sample(field.target, field.init, 0, CHAINS, 1, warmup=warmup)
    began = time.process_time()
    result, seconds = common.timed(lambda: first.extend(draws))
    spent, stats = time.process_time() - began, result.stats
    assert stats.certified and not stats.violations.any()
    return Measured(
        1e6 * spent / (stats.events.sum() - first.stats.events.sum()),
        stats.efficiency.mean(),
        common.worst_ess(result.draws[:, 1:]) / seconds,
    )


def nuts(field: Field, draws: int, warmup: int) -> float:
    """The ESS per second of BlackJAX's NUTS, with a diagonal mass matrix."""
    sampler = peers.blackjax_nuts(field.logdensity, False, warmup, draws)
    sampler.warm_up(0, field.init, CHAINS)
    found, seconds = common.timed(sampler.draw)
    return common.worst_ess(found) / seconds


def peak_memory(size: int) -> tuple[float, float, float]:
    """Of a process of its own: the peak GB, the GB of draws, and the seconds."""
    field = chain(size)
    # A longer warm-up holds no more at once.
    result, seconds = common.timed(
        lambda: pdmp.sample(field.target, field.init, 0, CHAINS, 5, warmup=0.1)
    )
    return peak_bytes() / 1e9, result.draws.nbytes / 1e9, seconds


def main() -> None:
    args = common.set_up(common.parser(__doc__))
    # Of so many coordinates in so short a run, some R-hat is always high.
    warnings.filterwarnings("ignore", "The (chains disagree|ESS)")
    small, large, side, largest = (
        (200, 2000, 20, 5000) if args.quick else (1000, 100_000, 150, 1_000_000)
    )
    draws, ours, theirs = (100, 0.1, 100) if args.quick else (600, 1.0, 300)

    memory = apart(3600, peak_memory, largest)
    common.header("chain of", "peak GB", "of which draws", "seconds, with warm-up")
    common.row(f"{largest:,}", *memory)
    print()

    common.header(
        "model", "d", "µs per event", "efficiency", "ESS/s", "NUTS ESS/s", "ratio"
    )
    costs = []
    for name, field, count in (
        ("chain", chain(small), 10 * draws),
        ("chain", chain(large), draws),
        ("lattice", lattice(side), draws),
    ):
        local, peer = local_zigzag(field, count, ours), nuts(field, count, theirs)
        common.row(
            name, f"{field.init.size:,}", *local, peer, local.ess_a_second / peer
        )
        costs.append(local.microseconds_an_event)
    print(
        f"\nCost of an event, d = {large:,} over {small:,}: {costs[1] / costs[0]:.2f}"
    )


if __name__ == "__main__":
    main()
