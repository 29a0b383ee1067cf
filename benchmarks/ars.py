"""Adaptive rejection sampling: abscissae against draws, and speed beside SciPy.

python -m benchmarks.ars [--quick] [--device cpu|gpu]
"""

import argparse
import math
import time
import warnings
from collections.abc import Callable, Iterable, Sequence
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.stats.sampling import TransformedDensityRejection

from examples.ars_densities import FAMILIES, WAYS, generalised_inverse_gaussian
from pdmpjax import ars


class Plan(NamedTuple):
    families: Sequence[str]
    ways: Sequence[str]
    runs: int
    draws: Sequence[int]
    single_runs: int
    tolerances: Sequence[float]
    long_run: int
    densities: int


FULL = Plan(
    list(FAMILIES), WAYS, 100, (1, 10, 100, 1000, 10_000), 1000,
    (1e-1, 1e-2, 1e-3, 1e-4), 10**6, 10_000,
)  # fmt: skip
QUICK = Plan(["GIG"], ["plain"], 3, (1000,), 0, (1e-2,), 1000, 20)


def table(title: str, header: Sequence[Any], rows: Iterable[Sequence[Any]]) -> None:
    print(f"\n## {title}\n")
    for row in (header, ["---"] * len(header)):
        print("| " + " | ".join(map(str, row)) + " |")
    for row in rows:
        print("| " + " | ".join(map(str, row)) + " |", flush=True)


def densities(plan: Plan) -> Iterable[tuple[str, str, Any, float]]:
    for name in plan.families:
        family = FAMILIES[name]()
        for way in plan.ways:
            yield name, way, getattr(family, way), family.lower


def abscissae_against_draws(plan: Plan) -> None:
    def mean(density: Any, lower: float, num_draws: int) -> str:
        run = partial(ars.sample, density, num_draws=num_draws, lower=lower)
        counts = [run(key=seed).num_abscissae for seed in range(plan.runs)]
        return f"{np.mean(counts):.1f}"

    table(
        f"Abscissae after so many draws, mean of {plan.runs} runs (Figure 3)",
        ["density", "way in", *plan.draws],
        (
            [name, way, *(mean(density, lower, n) for n in plan.draws)]
            for name, way, density, lower in densities(plan)
        ),
    )


def abscissae_for_one_draw(plan: Plan) -> None:
    lams = (-2.0, -1.0, 0.0, 0.5, 1.5, 3.0)

    def count(way: str, lam: Array, key: Array) -> Array:
        density = getattr(generalised_inverse_gaussian(lam), way)
        out = ars.sample(density, key=key, num_draws=1, lower=0.0)
        return jnp.where(out.status == ars.Status.OK, out.num_abscissae, jnp.nan)

    def row(way: str) -> list[str]:
        keys = jax.random.split(jax.random.key(0), plan.single_runs)
        run = jax.jit(jax.vmap(partial(count, way), (None, 0)))
        quartiles = (np.quantile(run(lam, keys), [0.5, 0.25, 0.75]) for lam in lams)
        return [way, *("{:g} ({:g}–{:g})".format(*q) for q in quartiles)]

    table(
        f"Abscissae for one GIG draw: median (quartiles) of {plan.single_runs} runs "
        "(Figure 4)",
        ["way in", *(f"λ = {lam:g}" for lam in lams)],
        map(row, plan.ways),
    )


def abscissae_against_tolerance(plan: Plan) -> None:
    def count(density: Any, lower: float, tolerance: float) -> Array:
        return ars.envelope(density, lower=lower, tolerance=tolerance).num_abscissae

    table(
        "Abscissae that meet a tolerance on the log normalising constant (Figure 5)",
        ["density", "way in", *(f"{t:g}" for t in plan.tolerances)],
        (
            [name, way, *(count(density, lower, t) for t in plan.tolerances)]
            for name, way, density, lower in densities(plan)
        ),
    )


class ScipyGig(NamedTuple):
    """The GIG density with a = b = 1. For lam >= 1 both libraries can take it."""

    lam: float

    def pdf(self, x: float) -> float:
        if not 0 < x < math.inf:
            return 0.0
        return math.exp((self.lam - 1) * math.log(x) - (x + 1 / x) / 2)

    def dpdf(self, x: float) -> float:
        density = self.pdf(x)
        return density and density * ((self.lam - 1) / x - (1 - 1 / x**2) / 2)

    def sampler(self, random: np.random.Generator, **options: Any) -> Any:
        mode = self.lam - 1 + math.hypot(self.lam - 1, 1)
        return TransformedDensityRejection(
            self, mode=mode, domain=(0, math.inf), random_state=random, **options
        )


def seconds(run: Callable[[], Any]) -> tuple[float, float]:
    """The time of a first call, and the least of three more."""
    times = []
    for _ in range(4):
        began = time.perf_counter()
        jax.block_until_ready(run())
        times.append(time.perf_counter() - began)
    return times[0], min(times[1:])


def gig_draws(way: str, num_draws: int, lam: Any, key: Array) -> Array:
    logdensity = generalised_inverse_gaussian(lam).plain
    density = logdensity if way == "plain" else ars.ConcaveConvex(logdensity)
    return ars.sample(density, key=key, num_draws=num_draws, lower=0.0).draws


def many_draws(plan: Plan) -> None:
    n, key, random = plan.long_run, jax.random.key(0), np.random.default_rng(0)
    _, setup = seconds(lambda: ScipyGig(2.0).sampler(random))
    _, peer = seconds(partial(ScipyGig(2.0).sampler(random).rvs, n))
    rows = [["SciPy TDR", f"{setup:.2g}", f"{n / peer:.3g}", "1"]]
    calls: dict[str, Callable[..., Array]] = {
        "direct call": partial(gig_draws, "plain", n)
    }
    if plan is FULL:
        calls["under jit"] = jax.jit(calls["direct call"])
    for name, call in calls.items():
        first, later = seconds(partial(call, 2.0, key))
        speeds = f"{n / later:.3g}", f"{peer / later:.2f}"
        rows.append([f"pdmpjax, {name}", f"{first - later:.2g}", *speeds])
    table(
        f"{n} draws from one GIG density. Set-up is SciPy's hat, and our compilation; "
        "our rate includes building the envelope",
        ["sampler", "set-up (s)", "draws per second", "over SciPy"],
        rows,
    )


def one_draw_each(plan: Plan) -> None:
    n, random = plan.densities, np.random.default_rng(0)
    lams, keys = np.linspace(1.5, 10, n), jax.random.split(jax.random.key(0), n)

    def scipy_run(**options: Any) -> list[float]:
        return [ScipyGig(lam).sampler(random, **options).rvs() for lam in lams.tolist()]

    # A coarse hat is all that one draw needs.
    coarse = partial(scipy_run, construction_points=3, use_dars=False)
    warnings.filterwarnings("ignore", ".*Cannot split interval", RuntimeWarning)
    peers = {"defaults": seconds(scipy_run)[1], "3 points": seconds(coarse)[1]}
    best = min(peers.values())
    rows = [
        [f"SciPy TDR, {name}", "", f"{n / t:.3g}", f"{best / t:.2f}"]
        for name, t in peers.items()
    ]
    for way in ("plain", "concave") if plan is FULL else ("plain",):
        run = partial(jax.jit(jax.vmap(partial(gig_draws, way, 1))), lams, keys)
        first, later = seconds(run)
        if not jnp.isfinite(run()).all():
            raise RuntimeError("Some draws failed, so their time means nothing.")
        speeds = f"{n / later:.3g}", f"{best / later:.2f}"
        rows.append([f"pdmpjax, {way}", f"{first - later:.2g}", *speeds])
    table(
        f"One draw each from {n} GIG densities. Every rate includes the envelopes",
        ["sampler", "compilation (s)", "draws per second", "over SciPy's best"],
        rows,
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="only check that it runs")
    parser.add_argument("--device", choices=["cpu", "gpu"], default="cpu")
    parser.add_argument("--only", choices=["counts", "speed"])
    options = parser.parse_args()
    plan = QUICK if options.quick else FULL
    # SciPy works in float64, so we do too.
    with jax.enable_x64(True), jax.default_device(jax.devices(options.device)[0]):
        print(f"JAX {jax.__version__}, float64, {options.device}")
        # Speed comes first, so that nothing has been compiled for it.
        if options.only != "counts":
            many_draws(plan)
            one_draw_each(plan)
        if options.only != "speed":
            abscissae_against_draws(plan)
            if plan.single_runs:
                abscissae_for_one_draw(plan)
            abscissae_against_tolerance(plan)


if __name__ == "__main__":
    main()
