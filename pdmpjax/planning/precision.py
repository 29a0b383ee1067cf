"""The precision in which a call of `sample` begins."""

from typing import Any, NamedTuple

import jax
import numpy as np

from pdmpjax.planning.warm_start import WarmStart

PRECISIONS = ("auto", "float32", "float64")


class Precision(NamedTuple):
    """A `dtype` of None is that of the user's `init`, in JAX's present mode.

    Attributes:
        why: the reason for a float64 that the user did not ask for.
        may_widen: whether the call may begin again in float64, if digits are short.
    """

    dtype: Any = None
    why: str = ""
    may_widen: bool = False


def first_precision(
    asked: Any, target: Any, warm: WarmStart | None, saved: Any
) -> Precision:
    """`saved` is the type of a checkpoint's positions, if there is one."""
    if not isinstance(asked, str) or asked not in PRECISIONS:
        raise ValueError(f"precision must be one of {PRECISIONS}, not {asked!r:.60}.")
    if asked != "auto":
        return Precision(np.dtype(asked))
    if saved is not None:
        return Precision(saved if saved == np.float64 else None, may_widen=True)
    if not jax.enable_x64.value:
        if getattr(target, "precision", None) == "float64":
            return Precision(np.float64, "the model's own library runs it so")
        if warm and warm.start.dtype == np.float64:
            return Precision(np.float64, "the earlier run was")
    return Precision(may_widen=True)


def precision_in_trace(asked: str) -> Any:
    """JAX compiles a trace after `sample` has returned, in the mode that holds then."""
    if asked == "float64" and not jax.enable_x64.value:
        raise ValueError(
            'Under jit or vmap, precision="float64" needs JAX in 64-bit mode. Put the '
            "whole call inside `with jax.enable_x64(True):`."
        )
    return None if asked == "auto" else np.dtype(asked)
