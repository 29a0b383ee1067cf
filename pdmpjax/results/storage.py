"""A run as one `.npz` file. docs/storage.md describes the format."""

import json
import os
import tempfile
import zipfile
import zlib
from collections import OrderedDict, namedtuple
from pathlib import Path
from typing import Any

import jax
import numpy as np

from pdmpjax.arguments import Layout
from pdmpjax.driver.collection import Collection
from pdmpjax.driver.record import Record
from pdmpjax.engines.base import Tuning
from pdmpjax.preconditioners import Frame

FORMAT = 1
_PLAIN = ("traits", "identity", "wanted", "seconds", "finished")
_UNREADABLE = (
    zipfile.BadZipFile,
    zlib.error,
    EOFError,
    NotImplementedError,
    RuntimeError,
)
_MALFORMED = (KeyError, IndexError, TypeError, ValueError, AttributeError)


def as_path(path: Any) -> Path:
    """A path at which a file can be written."""
    if not isinstance(path, str | os.PathLike):
        raise TypeError(f"A path must be a str or a pathlib.Path, not {path!r:.60}.")
    path = Path(path).expanduser()
    if path.is_dir():
        raise ValueError(f"{path} is a folder. Name a file, such as run.npz.")
    if not path.parent.is_dir():
        raise ValueError(f"The folder {path.parent} does not exist. Create it first.")
    return path


def write(record: Record, path: Path) -> None:
    """Replace the file in one step, so that it is never seen half written."""
    arrays: dict[str, np.ndarray] = {}
    run, (frame, settings, spacing) = record.collection, record.tuning
    contents = {
        "positions": run.positions[:, : run.num_draws.max()],
        "start": record.layout.unflatten(record.start),
        "reported": record.reported,
        "observed": record.observed,
        "counts": {"ticks": run.num_draws, **run.counts},
        "tuning": [frame.centre, frame.scale, settings, spacing],
        "state": jax.tree.leaves(run.state),
    }
    header = {
        "library": "pdmpjax",
        "format": FORMAT,
        "keeps": run.keeps,
        **{name: getattr(record, name) for name in _PLAIN},
        **{name: _encoded(tree, arrays) for name, tree in contents.items()},
    }
    arrays["header"] = np.frombuffer(json.dumps(header).encode(), np.uint8)
    path = path.resolve()
    with tempfile.TemporaryDirectory(
        dir=path.parent, prefix=f".{path.name}."
    ) as folder:
        draft = Path(folder) / "draft"
        with draft.open("wb") as file:
            np.savez(file, allow_pickle=False, **arrays)
            file.flush()
            os.fsync(file.fileno())
        draft.replace(path)


def read(path: Path) -> Record:
    """The record in a file. The chains' state comes as a list of its leaves."""
    with path.open("rb") as file:
        try:
            arrays = dict(np.load(file, allow_pickle=False).items())
            header = json.loads(arrays["header"].tobytes())
            version = int(header["format"]) if header["library"] == "pdmpjax" else 0
            if version == FORMAT:
                return _record(header, arrays)
        except (*_UNREADABLE, *_MALFORMED, OSError):
            version = 0
    if version > FORMAT:
        raise ValueError(
            f"{path} has format {version}, from a newer pdmpjax than this one, which "
            f"reads format {FORMAT}. Upgrade pdmpjax. The file is untouched."
        )
    raise ValueError(
        f"{path} is not a whole pdmpjax run: it is truncated or damaged, or another "
        "program wrote it. Restore it from a copy or use another path. The file is "
        "untouched."
    )


def _record(header: dict[str, Any], arrays: dict[str, np.ndarray]) -> Record:
    def part(name: str) -> Any:
        return _decoded(header[name], arrays)

    leaves, tree = jax.tree.flatten(part("start"))
    centre, scale, settings, spacing = part("tuning")
    counts = part("counts")
    num_draws = counts.pop("ticks")
    return Record(
        Collection(
            part("state"), part("positions"), header["keeps"], num_draws, counts
        ),
        Layout(tree, tuple(leaf.shape for leaf in leaves)),
        np.concatenate([leaf.ravel() for leaf in leaves]),
        Tuning(Frame(centre, scale), settings, spacing),
        part("reported"),
        part("observed"),
        **{name: header[name] for name in _PLAIN},
    )


def _encoded(tree: Any, arrays: dict[str, np.ndarray]) -> Any:
    """A pytree as JSON, with its leaves moved into `arrays`."""
    if tree is None:
        return None
    if isinstance(tree, dict):
        kind = "ordered" if isinstance(tree, OrderedDict) else "dict"
        return {kind: [[_key(k), _encoded(v, arrays)] for k, v in tree.items()]}
    if isinstance(tree, list | tuple):
        items = [_encoded(item, arrays) for item in tree]
        if hasattr(tree, "_fields"):
            return {"named": [type(tree).__name__, tree._fields, items]}
        return {"list" if isinstance(tree, list) else "tuple": items}
    if jax.tree_util.all_leaves([tree]):
        name = f"array_{len(arrays)}"
        arrays[name] = np.asarray(tree)
        return name
    # A class cannot be stored without its code, so its leaves are kept by name.
    named = jax.tree.leaves_with_path(tree)
    keystr = jax.tree_util.keystr
    leaves = OrderedDict((keystr(k, simple=True, separator="."), v) for k, v in named)
    return _encoded(leaves, arrays)


def _key(key: Any) -> Any:
    if isinstance(key, tuple):
        return list(map(_key, key))
    key = key.item() if isinstance(key, np.generic) else key
    return key if isinstance(key, str | int | float | None) else str(key)


def _decoded(tree: Any, arrays: dict[str, np.ndarray]) -> Any:
    if not isinstance(tree, dict):
        return tree and arrays[tree]
    ((kind, items),) = tree.items()
    if kind in ("dict", "ordered"):
        pairs = ((_hashable(k), _decoded(v, arrays)) for k, v in items)
        return dict(pairs) if kind == "dict" else OrderedDict(pairs)
    if kind == "named":
        return namedtuple(*items[:2])(*(_decoded(item, arrays) for item in items[2]))
    return {"list": list, "tuple": tuple}[kind](
        _decoded(item, arrays) for item in items
    )


def _hashable(key: Any) -> Any:
    return tuple(map(_hashable, key)) if isinstance(key, list) else key
