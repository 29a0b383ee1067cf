"""The cache's folder: named entries of bytes, safe against damage and other users.

No trouble with the folder is ever an error. There is then just no cache.
"""

import contextlib
import hashlib
import os
import re
import stat
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path

MOST_BYTES = 500 * 2**20
# The folder may be one that holds other files too.
_OWN_FILE = re.compile(r"[0-9a-f]{64}\.pdmpjax(\..*\.part)?")
_TROUBLE = OSError, RuntimeError  # The second comes from a user with no home.


def path() -> Path | None:
    """Where the user wants the cache, or None if it is off."""
    if chosen := os.environ.get("PDMPJAX_CACHE"):
        return None if chosen.lower() == "off" else Path(chosen).expanduser()
    if os.path.isabs(base := os.environ.get("XDG_CACHE_HOME", "")):
        return Path(base, "pdmpjax")
    usual = {"darwin": "Library/Caches", "win32": "AppData/Local"}
    return Path.home() / usual.get(sys.platform, ".cache") / "pdmpjax"


def read(name: str) -> bytes | None:
    """The entry, if it is whole and was written under this name."""
    with contextlib.suppress(*_TROUBLE):
        if (folder := path()) is None or not _is_private(folder.stat()):
            return None
        with open(file := folder / f"{name}.pdmpjax", "rb") as opened:
            if not _is_private(os.fstat(opened.fileno())):
                return None
            seal, content = opened.read(32), opened.read()
        if seal == _seal(name, content):
            with contextlib.suppress(OSError):
                os.utime(file)  # The entries that were used last are kept.
            return content
    return None


def is_writable() -> bool:
    """Whether there is a folder to write to. It is made if need be."""
    with contextlib.suppress(*_TROUBLE):
        if (folder := path()) is not None:
            folder.mkdir(0o700, parents=True, exist_ok=True)
            return _is_private(folder.stat()) and os.access(folder, os.W_OK)
    return False


def write(name: str, content: bytes) -> None:
    """Add or replace an entry. No reader ever sees a part of it."""
    if len(content) > MOST_BYTES / 4 or not is_writable():
        return
    with contextlib.suppress(*_TROUBLE):
        handle, part = tempfile.mkstemp(".part", f"{name}.pdmpjax.", path())
        try:
            with os.fdopen(handle, "wb") as opened:
                opened.write(_seal(name, content) + content)
            os.replace(part, Path(part).with_name(f"{name}.pdmpjax"))
        finally:
            Path(part).unlink(missing_ok=True)
        trim(MOST_BYTES)


def trim(most_bytes: int) -> None:
    """Delete the oldest files down to this size, those of killed writers included."""
    total = 0
    for _, size, file in sorted(_files(), reverse=True):
        if (total := total + size + 1) > most_bytes:
            with contextlib.suppress(OSError):
                os.unlink(file)


def _files() -> Iterator[tuple[int, int, str]]:
    with contextlib.suppress(*_TROUBLE):
        for entry in list(os.scandir(folder)) if (folder := path()) else ():
            if _OWN_FILE.fullmatch(entry.name):
                with contextlib.suppress(OSError):  # Another process may be trimming.
                    yield entry.stat().st_mtime_ns, entry.stat().st_size, entry.path


def _is_private(status: os.stat_result) -> bool:
    """Loading an entry runs its code, so no one else may have written it."""
    if sys.platform == "win32":
        return True  # There a profile's folders are closed to others.
    is_shared = status.st_mode & (stat.S_IWGRP | stat.S_IWOTH)
    return status.st_uid == os.getuid() and not is_shared


def _seal(name: str, content: bytes) -> bytes:
    return hashlib.sha256(name.encode() + content).digest()
