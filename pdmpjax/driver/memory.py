"""Refuse a request whose output could never fit in memory."""

import contextlib
import math
import os
from pathlib import Path

_CONTAINER_LIMITS = (
    "/sys/fs/cgroup/memory.max",
    "/sys/fs/cgroup/memory/memory.limit_in_bytes",
)


def machine_memory() -> float:
    """In bytes, or infinite if it cannot be told."""
    limits = [math.inf]
    with contextlib.suppress(AttributeError, ValueError, OSError):
        limits.append(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
    for file in _CONTAINER_LIMITS:
        with contextlib.suppress(ValueError, OSError):
            limits.append(int(Path(file).read_text()))
    return min(limit for limit in limits if limit > 0)


def require_room(size: int, what: str, remedy: str) -> None:
    """Raise if `size` bytes are more than this machine has."""
    if size > (available := machine_memory()):
        raise ValueError(
            f"{what} would take {size / 1e9:,.1f} GB, and this machine has "
            f"{available / 1e9:,.1f} GB of memory. {remedy}"
        )
