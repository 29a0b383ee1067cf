"""A run as one `.npz` file, with no pickle.

In format 4 the array `header` holds UTF-8 JSON, which names every other array:

    library, format  "pdmpjax" and 3.
    positions        flat draws, `(chains, rows, d)`. Chain i has `counts.draws[i]` of
                     them, if `keeps`.
    marks            for each draw, the running counts of iterations, events,
                     transitions and faults (stalls or violations), in 32 bits.
    start            one position, whose tree and shapes say how a flat one unfolds.
    reported         the constrained draws of a target that transforms them, or null.
    observed         the observers' results, or null.
    counts           `draws`, `events`, `iterations`, `violations`, `time` and the
                     engine's own, one entry per chain.
    tuning           the preconditioner, the settings and the spacing, as named tuples.
                     The settings hold any `modes` and tempering's `ladder`.
    traits           `engine`, the `reason` for it, warm-up's `doubts`, the run's
                     `problems`, `certified`, the model's `dims` and `coords`, and other
                     plain facts about the run.
    identity, wanted, seconds, finished, state
                     what it takes to recognise the call and to carry on. A fit from
                     `jit` or `vmap` never saw its data's values, so it is recognised by
                     the potential at the chains' last points.

A tree is null, the name of an array, or an object with one key: `list` or `tuple` with
the items, `dict` or `ordered` with pairs of key and item, or `named` with a named
tuple's name, fields and items. Any other class comes back as an ordered dict of its
leaves, unless `load` is given `init`.

Format 3 lacks `marks`, `dims` and `coords`, and the preconditioner's `warp`, `partners`
and `straightening`. Format 2 also lacks the hubs' fields `root_bends`, `tilt_slopes`
and `umbrella`. Format 1 holds only runs of thinning, counts the draws in
`counts.ticks`, and has `tuning` as a list of the centre, the scale, the settings and
the spacing.
"""

import json
import math
import os
import tempfile
import zipfile
import zlib
from pathlib import Path
from typing import Any, BinaryIO

import jax
import numpy as np
from numpy.lib import format as npy

from pdmpjax.arguments import Layout
from pdmpjax.driver.collection import Collection
from pdmpjax.driver.record import Record
from pdmpjax.engines.base import Tuning
from pdmpjax.engines.multimodal.ladder import Ladder
from pdmpjax.preconditioners import Frame, Hierarchical, LowRank
from pdmpjax.preconditioners.basis import OwnAxes
from pdmpjax.preconditioners.beside_integers import BesideIntegers
from pdmpjax.preconditioners.dense_basis import DenseBasis
from pdmpjax.preconditioners.hub_layer import Coefficients, HubLayer
from pdmpjax.preconditioners.low_rank import Block
from pdmpjax.preconditioners.mixture import Mixture
from pdmpjax.preconditioners.partners import Partners
from pdmpjax.preconditioners.sparse_basis import SparseBasis
from pdmpjax.preconditioners.stiffness import Stiffness
from pdmpjax.preconditioners.straightening import Straightening
from pdmpjax.preconditioners.warp import Warp
from pdmpjax.results import format_1
from pdmpjax.results.trees import decoded, encoded

FORMAT = 4
_PLAIN = ("traits", "identity", "wanted", "seconds", "finished")
_TUNING_CLASSES = (
    Tuning,
    Frame,
    LowRank,
    Block,
    Hierarchical,
    HubLayer,
    Coefficients,
    OwnAxes,
    DenseBasis,
    SparseBasis,
    Stiffness,
    Partners,
    Warp,
    Straightening,
    BesideIntegers,
    Mixture,
    Ladder,
)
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
    run = record.collection
    contents = {
        "positions": run.positions[:, : run.num_draws.max()],
        "marks": None if run.marks is None else run.marks[:, : run.num_draws.max()],
        "start": record.layout.unflatten(record.start),
        "reported": record.reported,
        "observed": record.observed,
        "counts": {"draws": run.num_draws, **run.counts},
        "tuning": record.tuning,
        "state": jax.tree.leaves(run.state),
    }
    header = {
        "library": "pdmpjax",
        "format": FORMAT,
        "keeps": run.keeps,
        **{name: getattr(record, name) for name in _PLAIN},
        **{name: encoded(tree, arrays) for name, tree in contents.items()},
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
            arrays = _arrays(file)
            header = json.loads(arrays["header"].tobytes())
            version = int(header["format"]) if header["library"] == "pdmpjax" else 0
            if version == 1:
                return _record(_from_format_1(header), arrays)
            # Later formats only add fields, which have defaults.
            if 2 <= version <= FORMAT:
                return _record(header, arrays)
        except (*_UNREADABLE, *_MALFORMED, OSError):
            version = 0
    if version > FORMAT:
        raise ValueError(
            f"{path} has format {version}, from a newer pdmpjax than this one, which "
            f"reads formats up to {FORMAT}. Upgrade pdmpjax. The file is untouched."
        )
    raise ValueError(
        f"{path} is not a whole pdmpjax run: it is truncated or damaged, or another "
        "program wrote it. Restore it from a copy or use another path. The file is "
        "untouched."
    )


def _arrays(file: BinaryIO) -> dict[str, np.ndarray]:
    """Those of an `.npz` file. No room is made for more numbers than it holds."""
    arrays = {}
    with zipfile.ZipFile(file) as archive:
        for entry in archive.infolist():
            with archive.open(entry) as member:
                npy.read_magic(member)
                shape, _, dtype = npy.read_array_header_1_0(member)
                if math.prod(shape) * dtype.itemsize > entry.file_size:
                    raise EOFError
                member.seek(0)
                arrays[entry.filename.removesuffix(".npy")] = npy.read_array(member)
    return arrays


def _from_format_1(header: dict[str, Any]) -> dict[str, Any]:
    """The header of a file of format 1, as format 2 would have it."""
    centre, scale, settings, spacing = header["tuning"]["list"]
    frame = {"named": ["Frame", Frame._fields, [centre, scale]]}
    counts = [["draws" if k == "ticks" else k, v] for k, v in header["counts"]["dict"]]
    traits = {
        "engine": "thinning",
        "reason": "",
        "doubts": [],
        "preconditioned": header["identity"]["preconditioner"] != "None",
    }
    return header | {
        "tuning": {"named": ["Tuning", Tuning._fields, [frame, settings, spacing]]},
        "counts": {"dict": counts},
        "traits": header["traits"] | traits,
        "identity": header["identity"] | {format_1.MARK: True},
    }


def _record(header: dict[str, Any], arrays: dict[str, np.ndarray]) -> Record:
    def part(name: str) -> Any:
        return decoded(header[name], arrays)

    leaves, tree = jax.tree.flatten(part("start"))
    counts = part("counts")
    num_draws = counts.pop("draws")
    return Record(
        Collection(
            part("state"),
            part("positions"),
            header["keeps"],
            num_draws,
            counts,
            decoded(header.get("marks"), arrays),
        ),
        Layout(tree, tuple(leaf.shape for leaf in leaves)),
        np.concatenate([leaf.ravel() for leaf in leaves]),
        decoded(header["tuning"], arrays, _TUNING_CLASSES),
        part("reported"),
        part("observed"),
        **{name: header[name] for name in _PLAIN},
    )
