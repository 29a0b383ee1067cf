"""NUTS from BlackJAX, warmed up and then run on all cores.

Each chain is one compiled scan on a thread of its own, which on a CPU is faster than
`vmap` or sequential chains.
"""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import blackjax
import jax
import numpy as np
from jax import Array, lax

LogDensity = Callable[[Any], Array]


class Nuts:
    """`warm(key, position) -> state` and `step(key, state) -> (state, position)`."""

    def __init__(self, warm: Callable, step: Callable, draws: int) -> None:
        def run(key: Array, state: Any) -> tuple[Any, Any]:
            keys = jax.random.split(key, draws)
            return lax.scan(lambda state, key: step(key, state), state, keys)

        self._warm, self._run = jax.jit(warm), jax.jit(run)
        self._states: list[Any] = []

    def warm_up(self, seed: int, position: Any, chains: int = 4) -> None:
        """Adapt each chain, and compile the sampling."""
        self._keys = iter(jax.random.split(jax.random.key(seed), 4096))
        self._states = self._each(self._warm, [position] * chains)
        self._run.lower(next(self._keys), self._states[0]).compile()

    def draw(self) -> Any:
        """The next draws, with leaves shaped (chains, draws, ...)."""
        states, draws = zip(*self._each(self._run, self._states), strict=True)
        self._states = list(states)
        return jax.tree.map(lambda *xs: np.stack(xs), *draws)

    def _each(self, function: Callable, arguments: list[Any]) -> list[Any]:
        keys = [next(self._keys) for _ in arguments]
        with ThreadPoolExecutor(len(arguments)) as pool:
            call = lambda *args: jax.block_until_ready(function(*args))  # noqa: E731
            return list(pool.map(call, keys, arguments))


def blackjax_nuts(
    logdensity: LogDensity, dense: bool, warmup: int = 1000, draws: int = 1000
) -> Nuts:
    """BlackJAX's NUTS after its window adaptation."""

    def warm(key: Array, position: Any) -> Any:
        adaptation = blackjax.window_adaptation(
            blackjax.nuts,
            logdensity,
            is_mass_matrix_diagonal=not dense,
            adaptation_info_fn=blackjax.adaptation.base.get_filter_adapt_info_fn(),
        )
        (state, tuned), _ = adaptation.run(key, position, warmup)
        return state, tuned["step_size"], tuned["inverse_mass_matrix"]

    def step(key: Array, carry: Any) -> tuple[Any, Any]:
        state, *tuned = carry
        state, _ = blackjax.nuts(logdensity, *tuned).step(key, state)
        return (state, *tuned), state.position

    return Nuts(warm, step, draws)
