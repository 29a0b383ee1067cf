"""JAX's settings for the length of a call. The user's own hold again afterwards."""

import contextlib
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np


@contextlib.contextmanager
def usual_settings() -> Iterator[None]:
    """Without JAX's aids to debugging, which sound samplers set off.

    They propose points where a density is NaN, mix types and ranks, and move arrays.
    """
    with (
        jax.debug_nans(False),
        jax.debug_infs(False),
        jax.numpy_dtype_promotion("standard"),
        jax.numpy_rank_promotion("allow"),
        jax.transfer_guard("allow"),
        jax.disable_jit(False),
    ):
        yield


@contextlib.contextmanager
def computing_in(dtype: Any) -> Iterator[None]:
    """The usual settings, and 64-bit mode if this precision needs it."""
    is_double = dtype is not None and dtype == np.float64
    with usual_settings(), jax.enable_x64(is_double or jax.enable_x64.value):
        yield


def with_callers_settings(function: Callable[..., Any]) -> Callable[..., Any]:
    """The function for another thread, to which JAX's `with` blocks do not reach."""
    x64, device = jax.enable_x64.value, jax.default_device.value

    def call(*args: Any) -> Any:
        with usual_settings(), jax.enable_x64(x64), jax.default_device(device):
            return function(*args)

    return call
