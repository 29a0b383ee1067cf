"""Whole calls with four chains, as a user makes them, each in a new process.

`pdmp.sample`, and NumPyro's `MCMC` around our kernel and around its own NUTS, make
1,000 draws per chain. `MCMC` has 1,000 steps of warm-up and otherwise its defaults.
"""

import argparse
import contextlib
import io
import warnings
from typing import Any

import jax
from numpyro import infer

import pdmpjax as pdmp
from benchmarks import common, larger, simulated
from benchmarks.processes import apart

SUITES = {"larger": larger, "simulated": simulated}
KERNELS = {"NumPyroKernel": pdmp.NumPyroKernel, "NUTS": infer.NUTS}


def whole_call(args: argparse.Namespace, name: str, way: str) -> tuple[float, float]:
    """Its seconds and its ESS."""
    model = SUITES[args.suite].load(name, args.posteriordb)

    def draws() -> Any:
        if way == "sample":
            return pdmp.sample(pdmp.from_numpyro(model), key=args.seed).draws
        kernel = KERNELS[way](model)
        mcmc = infer.MCMC(kernel, num_warmup=1000, num_samples=1000, num_chains=4)
        mcmc.run(jax.random.key(args.seed))
        return mcmc.get_samples(group_by_chain=True)

    warnings.simplefilter("ignore")
    with contextlib.redirect_stderr(io.StringIO()):  # The progress bars.
        found, seconds = common.timed(draws)
    return seconds, common.worst_ess(found)


def main() -> None:
    options = common.posterior_parser(__doc__)
    options.add_argument("--suite", choices=SUITES, default="larger")
    options.add_argument("--limit", type=float, default=120, help="seconds for a run")
    args, ways = common.set_up(options), ("sample", *KERNELS)
    common.header("posterior", *(f"{way}: {x}" for way in ways for x in ("s", "ESS")))
    for name in common.chosen(SUITES[args.suite].NAMES, args):
        runs = (apart(args.limit, whole_call, args, name, way) for way in ways)
        late = f"> {args.limit:.0f}", ""
        common.row(name, *(cell for run in runs for cell in run or late))


if __name__ == "__main__":
    main()
