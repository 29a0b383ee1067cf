"""Time per step and peak memory against the dimension, on a centred hierarchy.

Each group has a normal effect and a Poisson count. One chain runs in a new process.
"""

import jax.numpy as jnp
import numpy as np

import pdmpjax as pdmp
from benchmarks import common
from benchmarks.processes import apart, peak_bytes


def measured(groups: int) -> tuple[float, float, float]:
    """Warm-up's seconds, the megabytes that it adds, and microseconds per step."""
    rng = np.random.default_rng(0)
    counts = rng.poisson(np.exp(rng.normal(1.5, 0.5, groups)))

    def logdensity(p: dict[str, jnp.ndarray]) -> jnp.ndarray:
        z = (p["effects"] - p["mean"]) / jnp.exp(p["log_sd"])
        prior = -(p["mean"] ** 2 + p["log_sd"] ** 2) / 8 - groups * p["log_sd"]
        return prior + jnp.sum(counts * p["effects"] - jnp.exp(p["effects"]) - z**2 / 2)

    init, before = {"mean": 0, "log_sd": 0, "effects": np.zeros(groups)}, peak_bytes()
    first, setup = common.timed(
        lambda: pdmp.sample(logdensity, init, key=0, num_chains=1, num_draws=10)
    )
    added = peak_bytes() - before
    more, seconds = common.timed(lambda: first.extend(10**7 // max(groups, 10**4)))
    steps = more.stats.gradients.sum() - first.stats.gradients.sum()
    return setup, added / 1e6, 1e6 * seconds / steps


def main() -> None:
    args = common.set_up(common.parser(__doc__))
    common.header("groups", "warm-up (s)", "its memory (MB)", "µs per step")
    for groups in (100,) if args.quick else (10**3, 10**4, 10**5):
        common.row(groups, *apart(3600, measured, groups))


if __name__ == "__main__":
    main()
