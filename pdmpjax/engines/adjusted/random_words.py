"""Random 32-bit words from Threefry (Salmon and others, 2011), in a single pass.

This is the generator behind `jax.random`. On a CPU, JAX's own form of it is a loop over
whole arrays, which takes twice as long to run and three times as long to compile.
"""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

_ROTATIONS = (13, 15, 26, 6), (17, 29, 16, 24)
_PARITY = np.uint32(0x1BD11BDA)


def words(key: Array, count: int) -> Array:
    """So many words, from a key of two."""
    keys = key[0], key[1], key[0] ^ key[1] ^ _PARITY
    a, b = keys[0], keys[1] + lax.iota(np.uint32, count)
    for group in range(1, 6):
        for bits in _ROTATIONS[1 - group % 2]:
            a += b
            b = a ^ (b << bits | b >> (32 - bits))
        a += keys[group % 3]
        b += keys[(group + 1) % 3] + np.uint32(group)
    return a ^ b


def as_uniforms(words: Array, dtype: Any) -> Array:
    """Numbers strictly between zero and one, and symmetric about a half."""
    digits = min(31, jnp.finfo(dtype).nmant)
    whole = (words >> (32 - digits)).astype(np.int32)
    return (whole.astype(dtype) + 0.5) * 2.0**-digits
