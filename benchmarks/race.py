"""Race pdmpjax's defaults against the best of three NUTS variants, and compare answers.

Each contestant runs one chain in float64, in a process of its own. ESS is the least
over all parameters, of the rank-normalised draws and of their squares.

speed: ESS per second after warm-up, ours over NUTS's.
cold: time from the call to an ESS of 1,000, compilation included, NUTS's over ours.
"""

import argparse
import time
from typing import Any, NamedTuple

import blackjax
import jax
import numpy as np
from jax.flatten_util import ravel_pytree
from numpyro.diagnostics import effective_sample_size
from numpyro.infer.util import initialize_model
from scipy.stats import norm, rankdata

import pdmpjax as pdmp
from benchmarks import common, hard, larger, posteriors, simulated
from benchmarks.processes import apart

SUITES = {"small": posteriors, "larger": larger, "hard": hard, "simulated": simulated}
SECONDS, MOST_DRAWS = 6, 20_000
# Above these dimensions a mass matrix loses to the diagonal one, and slowly.
LARGEST = {"diagonal": np.inf, "low-rank": 500, "dense": 100}


class Run(NamedTuple):
    """Draws by parameter, each `(draws, entries)`, and the seconds that they took.

    NUTS is `trusted` with hardly a divergence, and pdmpjax if it is certified.
    """

    draws: dict[str, np.ndarray]
    setup: float
    seconds: float
    trusted: bool


def by_name(draws: Any) -> dict[str, np.ndarray]:
    leaves = jax.tree.leaves_with_path(draws)
    return {jax.tree_util.keystr(k): np.reshape(v, (len(v), -1)) for k, v in leaves}


def column_ess(x: np.ndarray) -> np.ndarray:
    """NumPyro's estimate, capped as in Stan: antithetic draws can make it negative."""
    raw, cap = effective_sample_size(x[None]), len(x) * np.log10(len(x))
    return np.where(raw < 0, cap, np.minimum(raw, cap))


def least_ess(run: Run) -> float:
    x = np.hstack(list(run.draws.values()))
    x = x[:, np.ptp(x, axis=0) > 0]
    if not x.size:
        return 1.0
    x = norm.ppf((rankdata(x, axis=0) - 0.5) / len(x))
    return float(max(1, min(column_ess(a).min() for a in (x, (x - x.mean(0)) ** 2))))


def largest_z(own: Run, theirs: Run) -> float:
    """How far the shares below three of NUTS's quantiles differ, in standard errors."""
    worst = 0.0
    for name, reference in theirs.draws.items():
        varies = np.ptp(reference, axis=0) > 0
        both = own.draws[name][:, varies], reference[:, varies]
        for cut in np.quantile(both[1], (0.1, 0.5, 0.9), axis=0):
            below = [1.0 * (x <= cut) for x in both]
            sizes = [np.clip(np.nan_to_num(column_ess(b)), 5, len(b)) for b in below]
            means = [b.mean(0) for b in below]
            spread = np.maximum(*(m * (1 - m) for m in means))
            error = np.sqrt(spread * sum(1 / n for n in sizes))
            worst = max(worst, np.max(np.abs(means[0] - means[1]) / error, initial=0))
    return float(worst)


def nuts(problem: Any, metric: str, seed: int) -> Run | None:
    """BlackJAX's NUTS after 1,000 steps of warm-up."""
    began = time.perf_counter()
    if callable(problem):
        info = initialize_model(jax.random.key(seed), problem)
        init, constrain = info.param_info.z, info.postprocess_fn
        potential = info.potential_fn
    else:
        init, constrain = problem.init, lambda x: x
        potential = lambda x: -problem.logdensity(x)  # noqa: E731
    start, unravel = ravel_pytree(init)
    if start.size > LARGEST[metric]:
        return None

    def logdensity(x: jax.Array) -> jax.Array:
        return -potential(unravel(x))

    if metric == "low-rank":
        options = {"max_rank": min(start.size, 32), "gradient_based_init": True}
        adaptation = blackjax.window_adaptation_low_rank
    else:
        options = {"is_mass_matrix_diagonal": metric == "diagonal"}
        adaptation = blackjax.window_adaptation
    adapt = adaptation(blackjax.nuts, logdensity, **options)
    (_, tuned), history = adapt.run(jax.random.key(seed), start, 1000)
    state = jax.tree.map(lambda a: a[-1], history.state)
    step = blackjax.nuts(logdensity, **tuned).step

    def one(state: Any, key: jax.Array) -> tuple[Any, Any]:
        state, info = step(key, state)
        return state, (state.position, info.is_divergent)

    keys = jax.random.split(jax.random.key(seed + 1), (MOST_DRAWS // 250, 250))
    scan = jax.jit(lambda state, keys: jax.lax.scan(one, state, keys))
    block = scan.lower(jax.block_until_ready(state), keys[0]).compile()
    setup, parts, seconds = time.perf_counter() - began, [], 0.0
    for key in keys:
        (state, part), taken = common.timed(lambda s=state, k=key: block(s, k))
        parts.append(part)
        seconds += taken
        if (seconds > SECONDS and len(parts) >= 4) or seconds > 4 * SECONDS:
            break
    x, divergent = (np.concatenate(a) for a in zip(*parts, strict=True))
    draws = jax.jit(jax.vmap(lambda x: constrain(unravel(x))))(x)
    return Run(by_name(draws), setup, seconds, bool(divergent.mean() < 3e-4))


def ours(problem: Any, engine: str, seed: int) -> Run:
    """`sample`, and then `extend` with every check that it makes."""
    began = time.perf_counter()
    subject = (pdmp.from_numpyro(problem),) if callable(problem) else problem[:2]
    first = pdmp.sample(*subject, key=seed, num_chains=1, num_draws=50, engine=engine)
    setup = time.perf_counter() - began
    second, pilot = common.timed(lambda: first.extend(50))
    count = int(np.clip(50 * SECONDS / pilot, 200, MOST_DRAWS))
    result, seconds = common.timed(lambda: second.extend(count))
    draws = by_name(jax.tree.map(lambda a: a[0, -count:], result.draws))
    trusted = result.stats.certified and not result.stats.violations.any()
    return Run(draws, setup, seconds, trusted)


def _run(args: argparse.Namespace, name: str, contestant: str) -> Run | None:
    problem = SUITES[args.suite].load(name, args.posteriordb)
    return (nuts if contestant in LARGEST else ours)(problem, contestant, args.seed)


def race(args: argparse.Namespace, name: str) -> tuple[float, float] | None:
    """Print one posterior's row. Return its ratios, or None if there are none."""
    own = apart(args.limit, _run, args, name, args.engine)
    tries = (apart(2 * args.limit, _run, args, name, metric) for metric in LARGEST)
    peers = [run for run in tries if run]
    if not (own and own.trusted and peers):
        common.row(name, "no result" if peers else "no result from NUTS", "", "")
        return None
    rate, sizes = least_ess(own) / own.seconds, list(map(least_ess, peers))
    rates = [size / run.seconds for size, run in zip(sizes, peers, strict=True)]
    soonest = min(run.setup + 1000 / r for run, r in zip(peers, rates, strict=True))
    best = int(np.argmax(rates))
    # A NUTS run that diverged or barely mixed is no judge of the answer.
    judges = peers[best].trusted and sizes[best] > 200
    ratios = rate / rates[best], soonest / (own.setup + 1000 / rate)
    common.row(name, *ratios, largest_z(own, peers[best]) if judges else "")
    return ratios


def main() -> None:
    options = common.posterior_parser(__doc__)
    options.add_argument("--suite", choices=SUITES, default="larger")
    options.add_argument("--engine", choices=("auto", "thinning", "adjusted"))
    options.add_argument("--limit", type=float, default=240, help="seconds for a run")
    options.set_defaults(engine="auto")
    args = common.set_up(options)
    common.header("posterior", "speed", "cold", "largest z")
    names = common.chosen(SUITES[args.suite].NAMES, args)
    found = [ratios for name in names if (ratios := race(args, name))]
    if found:
        means = map(common.geometric_mean, zip(*found, strict=True))
        common.row(f"geometric mean of {len(found)} of {len(names)}", *means, "")


if __name__ == "__main__":
    main()
