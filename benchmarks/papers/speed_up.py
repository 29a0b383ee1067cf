"""Speed-Up Zig-Zag beside Zig-Zag on Student's t (Vasdekis and Roberts 2023).

The ESS is that of `sign(x) log(1 + |x|)`, since x may have no variance.
It comes from the spread of the means of independent paths.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy import stats

import pdmpjax as pdmp
from benchmarks import common

TAIL = 0.01


def measured(sampler: pdmp.Sampler, degrees: int, runs: int, events: int) -> list:
    def logdensity(x: Array) -> Array:
        return -(degrees + 1) / 2 * jnp.log1p(x**2 / degrees)

    def path(key: Array) -> pdmp.Path:
        return pdmp.simulate(logdensity, 0.0, key, sampler, events)

    paths = jax.vmap(path)(jnp.arange(runs))
    ess = paths.replicate_ess(lambda x: jnp.sign(x) * jnp.log1p(jnp.abs(x)))
    beyond = paths.discretize(events) > stats.t.isf(TAIL, degrees)
    tails = np.mean(beyond, axis=1)
    tail = f"{tails.mean():.4f} ± {tails.std(ddof=1) / runs**0.5:.4f}"
    return [ess / events, ess / paths.stats.iterations.mean(), tail]


def main() -> None:
    args = common.set_up(common.parser(__doc__))
    size = (8, 200) if args.quick else (400, 10_000)
    names = "ESS per event", "per iteration", f"a tail of {TAIL}"
    common.header("degrees of freedom", "sampler", *names)
    for degrees in (1,) if args.quick else (1, 2, 5):
        for sampler in (pdmp.ZigZag(), pdmp.SpeedUpZigZag()):
            name = type(sampler).__name__
            common.row(degrees, name, *measured(sampler, degrees, *size))


if __name__ == "__main__":
    main()
