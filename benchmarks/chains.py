"""ESS per second of many chains under `vmap`, beside BlackJAX's NUTS under `vmap`.

Both run on all cores, and NUTS has one `vmap` per core. It takes the better of a
diagonal and a dense mass matrix, which one chain has tuned for all. Warm-up is not
timed.
"""

from concurrent.futures import ThreadPoolExecutor
from typing import Any

import blackjax
import jax
import numpy as np
from jax import Array, lax
from jax.flatten_util import ravel_pytree
from numpyro.infer.util import initialize_model

import pdmpjax as pdmp
from benchmarks import common, simulated
from pdmpjax.driver.placement import cores


def ours(model: simulated.Model, chains: int, draws: int) -> float:
    target = pdmp.from_numpyro(model)
    first = pdmp.sample(target, key=0, num_chains=chains, num_draws=20, vectorize=True)
    result, seconds = common.timed(lambda: first.extend(draws))
    return common.worst_ess(jax.tree.map(lambda x: x[:, 20:], result.draws)) / seconds


class VmappedNuts:
    """NUTS with one tuning for any number of chains."""

    def __init__(self, model: simulated.Model, dense: bool) -> None:
        info = initialize_model(jax.random.key(0), model)
        start, unravel = ravel_pytree(info.param_info.z)

        def logdensity(x: Array) -> Array:
            return -info.potential_fn(unravel(x))

        adaptation = blackjax.window_adaptation(
            blackjax.nuts, logdensity, is_mass_matrix_diagonal=not dense
        )
        (_, tuned), history = adaptation.run(jax.random.key(0), start, 1000)
        self._step = blackjax.nuts(logdensity, **tuned).step
        self._visited = history.state
        self._constrain = lambda x: info.postprocess_fn(unravel(x))

    def rate(self, chains: int, draws: int) -> float:
        def one(state: Any, key: Array) -> tuple[Any, Array]:
            state, _ = self._step(key, state)
            return state, state.position

        def chain(state: Any, key: Array) -> Array:
            return lax.scan(one, state, jax.random.split(key, draws))[1]

        groups = min(chains, cores())
        rows = (500 + np.arange(chains) % 500).reshape(groups, -1)
        keys = jax.random.split(jax.random.key(1), rows.shape)
        starts = [jax.tree.map(lambda a, r=r: a[r], self._visited) for r in rows]
        run = jax.jit(jax.vmap(chain)).lower(starts[0], keys[0]).compile()
        with ThreadPoolExecutor(groups) as pool:
            parts, seconds = common.timed(
                lambda: list(pool.map(lambda *a: np.asarray(run(*a)), starts, keys))
            )
        found = jax.jit(jax.vmap(jax.vmap(self._constrain)))(np.concatenate(parts))
        return common.worst_ess(found) / seconds


def main() -> None:
    args = common.set_up(common.parser(__doc__))
    names, metrics = ("correlated_slopes", "frailty"), (False, True)
    draws_by_chains = {1: 10_000, 64: 400, 1024: 100}
    if args.quick:
        names, metrics, draws_by_chains = names[1:], metrics[:1], {4: 50}
    common.header("model", "chains", "ESS/s", "NUTS ESS/s", "ratio")
    for name in names:
        model = simulated.load(name)
        peers = [VmappedNuts(model, dense) for dense in metrics]
        for chains, draws in draws_by_chains.items():
            own = ours(model, chains, draws)
            theirs = max(peer.rate(chains, draws) for peer in peers)
            common.row(name, f"{chains:,}", own, theirs, own / theirs)


if __name__ == "__main__":
    main()
