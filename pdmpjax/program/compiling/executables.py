"""Executables and notes on disk, under names that say all that they depend on."""

import contextlib
import copyreg
import hashlib
import os
import pickle
import platform
import sys
import threading
from collections.abc import Iterator, Mapping
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jaxlib
import numpy as np
from jax.experimental import serialize_executable

from pdmpjax.program.compiling import folder

_pickling = threading.Lock()


class Executable(NamedTuple):
    """Compiled code, and its name on disk if it can be there."""

    run: Any
    name: str | None = None

    def __call__(self, *args: Any) -> Any:
        return self.run(*args)


def _source_digest() -> str:
    files = sorted(Path(__file__).parents[2].rglob("*.py"))
    return hashlib.sha256(b"\0".join(map(Path.read_bytes, files))).hexdigest()


# Read on import, since the files may change while the old code still runs.
SOURCE = _source_digest()


@cache
def processor() -> str:
    """Its model and features, which compiled code takes for granted."""
    with contextlib.suppress(OSError):
        lines = Path("/proc/cpuinfo").read_text().split("\n\n")[0].splitlines()
        wanted = "model name", "flags", "Features", "CPU part"
        if found := [line for line in lines if line.startswith(wanted)]:
            return "\n".join(found)
    return f"{platform.node()} {platform.processor()}"


def device() -> Any:
    """The one on which computations run by default."""
    chosen = jax.default_device.value
    return (
        chosen if isinstance(chosen, jax.Device) else jax.local_devices(None, chosen)[0]
    )


def name_for(*parts: str) -> str:
    """The name of an entry that holds on this machine, with this software."""
    place = device()
    setting = (
        *(SOURCE, jax.__version__, jaxlib.__version__, np.__version__, sys.version),
        *(platform.machine(), processor(), os.environ.get("XLA_FLAGS", "")),
        *(str(place), place.device_kind, place.client.platform_version),
    )
    return hashlib.sha256("\0".join((*setting, *parts)).encode()).hexdigest()


def compiled(lowered: Any, options: Mapping[str, Any] | None = None) -> Executable:
    """The executable for one device, from the disk or else compiled and put there."""
    text = lowered.as_text()
    # A callback is an address in this process.
    if "callback" in text or jax.process_count() > 1:
        return Executable(lowered.compile(options))
    name = name_for(text, repr(options))
    if (found := loaded(name)) is not None:
        return found
    run = lowered.compile(options)
    if folder.is_writable():
        with contextlib.suppress(ValueError, NotImplementedError, RuntimeError):
            with _types_kept_whole():
                code = serialize_executable.serialize(run)
            note(name, ("custom_call" in text, code))
    return Executable(run, name)


def loaded(name: str) -> Executable | None:
    if (found := noted(name)) is None:
        return None
    calls_libraries, (code, takes, gives) = found
    if calls_libraries:
        _link_libraries()
    place = device()
    with contextlib.suppress(ValueError, NotImplementedError, RuntimeError):
        load = serialize_executable.deserialize_and_load
        return Executable(load(code, takes, gives, place.client, [place]), name)
    return None


def note(name: str, value: Any) -> None:
    with contextlib.suppress(pickle.PicklingError, TypeError, AttributeError):
        with _types_kept_whole():
            content = pickle.dumps(value)
        folder.write(name, content)


def noted(name: str) -> Any:
    """The value that was noted under this name, or None."""
    content = folder.read(name)
    return None if content is None else pickle.loads(content)


def _default_layout() -> Any:
    return getattr(jax.core.ShapedArray((), np.float32), "layout", None)


@contextlib.contextmanager
def _types_kept_whole() -> Iterator[None]:
    """JAX 0.12 knows its default layout by identity, which pickling would lose.

    A loaded executable's outputs would then fail in a `cond` beside any other array.
    """
    if (layout := _default_layout()) is None:
        yield
        return
    with _pickling:
        copyreg.pickle(type(layout), lambda _: (_default_layout, ()))
        try:
            yield
        finally:
            del copyreg.dispatch_table[type(layout)]


@cache
def _link_libraries() -> None:
    """JAX finds LAPACK only when it lowers a call to it. Until then one would crash."""
    matrix = jax.ShapeDtypeStruct((2, 2), np.float32)
    jax.jit(jax.lax.linalg.cholesky).lower(matrix)
