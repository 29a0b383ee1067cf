"""Random numbers for the search: NumPy's on the host, and the same calls in a trace."""

import math
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from pdmpjax.engines.adjusted.random_words import as_uniforms, words
from pdmpjax.program.compiling.barrier import computed_once

# An odd multiplier, which keeps the passes of nested loops apart.
_SPREAD = np.uint32(0x9E3779B1)


class TracedGenerator:
    """Each call in the code gets a stream of its own, from a seed of two words."""

    def __init__(self, seed: Array, calls: list[int] | None = None) -> None:
        self._seed, self._calls = seed, calls or [0]

    @staticmethod
    def of(key_data: Array) -> "TracedGenerator":
        """For the words of any kind of key. Like keys give unrelated seeds."""
        return TracedGenerator(words(key_data[:2] + np.uint32(2) * key_data[-2:], 2))

    def in_pass(self, number: Any) -> "TracedGenerator":
        offset = jnp.asarray(number).astype(np.uint32) + np.uint32(1)
        seed = self._seed * jnp.array([1, _SPREAD], np.uint32)
        return TracedGenerator(seed + offset * np.array([0, 1], np.uint32), self._calls)

    def words(self, *shape: int) -> Array:
        self._calls[0] += 1
        seed = computed_once(self._seed + np.array([self._calls[0], 0], np.uint32))
        return computed_once(words(seed, math.prod(shape))).reshape(shape)

    def uniform(self, low: Any, high: Any, size: Any) -> Array:
        drawn = self.words(*np.atleast_1d(size).tolist())
        return low + (high - low) * as_uniforms(drawn, jnp.result_type(float))

    def normal(self, size: Any) -> Array:
        return 2**0.5 * lax.erf_inv(self.uniform(-1, 1, size))

    def choice(self, pair: list[float], size: Any) -> Array:
        return jnp.where(self.uniform(0, 1, size) < 0.5, pair[0], pair[1])


Generator = np.random.Generator | TracedGenerator


def in_pass(rng: Generator, number: Any) -> Generator:
    """The generator for one pass of a loop, whose body a trace runs only once."""
    return rng.in_pass(number) if isinstance(rng, TracedGenerator) else rng
