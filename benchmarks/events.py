"""Zig-Zag events per second, beside pdmp-jax in an environment of its own.

    python -m venv .venv-peer && .venv-peer/bin/pip install pdmp-jax
    python -m benchmarks.events .venv-peer/bin/python

The peer runs on XLA's older CPU runtime, at the best of several grid sizes. Compilation
is left out on both sides, and the two take turns. Both store as many events, since
filling fresh memory is much of the banana's time.
"""

import json
import os
import subprocess
from pathlib import Path

import jax
import numpy as np

import pdmpjax as pdmp
from benchmarks import common
from benchmarks.events_peer import TARGETS


def ours(name: str, events: int) -> tuple[float, float]:
    """Events per second, and the thinning efficiency."""
    potential, start = TARGETS[name]()
    target = pdmp.Target(potential=potential)
    run = jax.jit(lambda key: pdmp.simulate(target, start, key, num_events=events))
    jax.block_until_ready(run(0))
    paths, seconds = zip(
        *(common.timed(lambda k=k: run(k)) for k in range(3)), strict=True
    )
    assert all(path.stats.status == path.stats.violations == 0 for path in paths)
    return events / min(seconds), float(paths[0].stats.efficiency)


def theirs(python: str, name: str, events: int) -> dict:
    """The peer's best events per second, and the settings that gave it."""
    script = Path(__file__).with_name("events_peer.py")
    environment = {**os.environ, "XLA_FLAGS": "--xla_cpu_use_thunk_runtime=false"}
    command = [python, "-P", str(script), name, str(events)]
    return json.loads(
        subprocess.check_output(command, env=environment).splitlines()[-1]
    )


def main() -> None:
    options = common.parser(__doc__)
    options.add_argument("peer", nargs="?", help="a Python that has pdmp-jax")
    args = common.set_up(options)
    common.header("target", "pdmpjax", "efficiency", "pdmp-jax", "its set-up", "ratio")
    for name, events in (("logistic", 4000), ("banana", 100_000)):
        events //= 20 if args.quick else 1
        rate, efficiency = ours(name, events)
        peer = (
            theirs(args.peer, name, events)
            if args.peer
            else {"rate": np.nan, "set-up": ""}
        )
        common.row(
            name, rate, efficiency, peer["rate"], peer["set-up"], rate / peer["rate"]
        )


if __name__ == "__main__":
    main()
