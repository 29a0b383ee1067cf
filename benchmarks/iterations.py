"""What an iteration of thinning costs in gradients, and how many an ESS takes.

A gradient's time is that of a step of the adjusted engine, on the same posterior and in
the same kind of loop. An iteration computes a gradient and an enclosure of the rate.
"""

import argparse
import warnings
from typing import NamedTuple

import jax

import pdmpjax as pdmp
from benchmarks import common, posteriors

_SECONDS, _MOST_DRAWS = 2, 20_000


class Counted(NamedTuple):
    seconds_each: float
    per_ess: float
    efficiency: float


def counted(args: argparse.Namespace, name: str, engine: str) -> Counted:
    """The time of an iteration or a step, their number per ESS, and events for each."""
    subject = posteriors.load(name, args.posteriordb)[:2]
    options = {"key": args.seed, "num_chains": 1, "num_draws": 100, "engine": engine}
    first = pdmp.sample(*subject, **options).extend(100)
    second, pilot = common.timed(lambda: first.extend(100))
    count = int(min(max(100 * _SECONDS / pilot, 200), _MOST_DRAWS))
    third, seconds = common.timed(lambda: second.extend(count))
    gradients = (third.stats.gradients - second.stats.gradients).sum()
    events = (third.stats.events - second.stats.events).sum()
    ess = common.worst_ess(jax.tree.map(lambda a: a[:, -count:], third.draws))
    return Counted(seconds / gradients, gradients / ess, events / gradients)


def main() -> None:
    args = common.set_up(common.posterior_parser(__doc__))
    warnings.simplefilter("ignore", pdmp.SamplingWarning)  # The pilots are short.
    costs = "µs an iteration", "in gradients", "events an iteration"
    common.header("posterior", *costs, "iterations per ESS", "steps per ESS")
    for name in common.chosen(posteriors.NAMES, args):
        own, step = (counted(args, name, engine) for engine in ("thinning", "adjusted"))
        times = 1e6 * own.seconds_each, own.seconds_each / step.seconds_each
        common.row(name, *times, own.efficiency, own.per_ess, step.per_ess)


if __name__ == "__main__":
    main()
