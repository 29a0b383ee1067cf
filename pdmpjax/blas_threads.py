"""Holds NumPy's linear algebra to one thread while warm-up runs.

Its matrices are small. BLAS's idle threads spin, which takes cores from the chains, and
on a busy machine every product waits for them. Their number also changes rounding.
"""

import contextlib
import threading
from collections.abc import Iterator
from functools import cache
from pathlib import Path

import numpy  # noqa: F401  It loads the library that is looked for.
from threadpoolctl import ThreadpoolController


class _SharedLimit:
    """The limit is the process's, so the last call to end is the one to lift it."""

    def __init__(self) -> None:
        self._lock, self._holders = threading.Lock(), 0
        self._limit = contextlib.ExitStack()

    @contextlib.contextmanager
    def held(self) -> Iterator[None]:
        with self._lock:
            if not self._holders:
                self._limit.enter_context(_numpys_blas().limit(limits=1))
            self._holders += 1
        try:
            yield
        finally:
            with self._lock:
                self._holders -= 1
                if not self._holders:
                    self._limit.close()


@cache
def _numpys_blas() -> ThreadpoolController:
    """Where NumPy has a copy of its own, the one that JAX calls keeps its threads."""
    every = ThreadpoolController().select(user_api="blas")
    paths = (library["filepath"] for library in every.info())
    own = [path for path in paths if Path(path).parent.name == "numpy.libs"]
    return every.select(filepath=own) if own else every


one_blas_thread = _SharedLimit().held
