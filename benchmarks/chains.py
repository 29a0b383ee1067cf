"""Throughput of four chains on one core and on two, and of many chains under `vmap`.

The target is the logistic regression of `benchmarks.events`.
"""

import os
import subprocess
import sys

import jax
import numpy as np

import pdmpjax as pdmp
from benchmarks import common
from benchmarks.events_peer import TARGETS


def four_chains(draws: int) -> float:
    """Events a second of `sample` after warm-up."""
    potential, start = TARGETS["logistic"]()
    first = pdmp.sample(
        pdmp.Target(potential=potential), start, key=0, num_draws=1, engine="thinning"
    )
    runs = [common.timed(lambda: first.extend(draws)) for _ in range(3)]
    return max(result.stats.events.sum() / seconds for result, seconds in runs)


def on_cores(count: int, draws: int) -> float:
    """The same in a new process that may use only so many cores."""
    allowed = sorted(os.sched_getaffinity(0))[:count]
    code = (
        f"import os; os.sched_setaffinity(0, {allowed}); import jax;"
        "jax.config.update('jax_enable_x64', True);"
        f"from benchmarks.chains import four_chains; print(four_chains({draws}))"
    )
    environment = {**os.environ, "JAX_PLATFORMS": "cpu"}
    return float(subprocess.check_output([sys.executable, "-c", code], env=environment))


def vmapped(name: str, chains: int, total: int) -> float:
    """Zig-Zag events a second, of all chains together."""
    potential, start = TARGETS[name]()
    target, events = pdmp.Target(potential=potential), max(100, total // chains)

    def one(key: jax.Array) -> jax.Array:
        seen = pdmp.observe(target, start, key, num_events=events, observers=())
        return seen.position

    run, keys = jax.jit(jax.vmap(one)), np.arange(chains)
    jax.block_until_ready(run(keys))
    return chains * events / min(common.timed(lambda: run(keys))[1] for _ in range(2))


def main() -> None:
    args = common.set_up(common.parser(__doc__))
    if args.device == "cpu" and hasattr(os, "sched_setaffinity"):
        one, two = (on_cores(count, 100 if args.quick else 2000) for count in (1, 2))
        common.header("events/s on one core", "on two", "ratio")
        common.row(one, two, two / one)
        print()
    common.header("vmapped chains", "banana events/s", "logistic events/s")
    scale = 1000 if args.quick else 30_000
    for chains in (4,) if args.quick else (1, 4, 16, 64, 256, 1024):
        common.row(
            f"{chains:,}",
            vmapped("banana", chains, 10 * scale),
            vmapped("logistic", chains, scale),
        )


if __name__ == "__main__":
    main()
