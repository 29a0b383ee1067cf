"""Runs a function in a new process, so that nothing is compiled or cached for it."""

import multiprocessing
import re
import resource
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax


def apart(limit: float, function: Callable[..., Any], *args: Any) -> Any:
    """The function's result in float64, or None if it takes over `limit` seconds."""
    context = multiprocessing.get_context("spawn")
    with context.Pool(1, _configure, (jax.config.jax_platforms,)) as pool:
        pool.apply(int)  # The imports are not timed.
        try:
            return pool.apply_async(function, args).get(limit)
        except multiprocessing.TimeoutError:
            return None


def peak_bytes() -> int:
    """The most memory that this process has held."""
    status = Path("/proc/self/status")
    if not status.exists():  # macOS, which counts in bytes.
        return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    # On Linux, `getrusage` would start from the parent's peak.
    return 1024 * int(re.findall(r"VmHWM:\s*(\d+)", status.read_text())[0])


def _configure(platforms: str | None) -> None:
    jax.config.update("jax_enable_x64", True)
    jax.config.update("jax_platforms", platforms)
