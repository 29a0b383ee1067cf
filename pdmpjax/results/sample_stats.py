"""What ArviZ shows of a run, draw by draw and as a whole."""

import contextlib
from importlib import metadata
from typing import Any

import numpy as np

from pdmpjax.driver.record import Record
from pdmpjax.engines.runs import Marks
from pdmpjax.results.conversion import problems_of


def per_draw(record: Record) -> dict[str, np.ndarray]:
    """What happened on the way to each draw, by the names that ArviZ looks for."""
    run = record.collection
    if run.marks is None:
        return {}
    running = run.marks[:, : run.draws.shape[1]]
    rises = np.diff(running, axis=1, prepend=np.int32(0)).astype(np.int64)
    each, total = Marks(*np.moveaxis(rises, -1, 0)), run.counts["iterations"]
    steps = run.counts.get("gradients", total) // np.maximum(total, 1)
    accepted = each.events / np.maximum(each.transitions, 1)
    return {
        "diverging": each.faults > 0,
        "n_steps": each.iterations * steps[:, None],
        "acceptance_rate": np.where(each.transitions > 0, accepted, 1.0),
    }


def attributes(record: Record) -> dict[str, Any]:
    """Numbers and text alone, which is all that a netCDF file can hold."""
    found = {
        "inference_library": "pdmpjax",
        "engine": record.traits["engine"],
        "certified": int(record.traits["certified"]),
        "problems": "\n".join(problems_of(record)),
        "spacing": float(record.tuning.spacing),
    }
    if record.seconds:
        found["sampling_time"] = record.seconds
    with contextlib.suppress(metadata.PackageNotFoundError):
        found["inference_library_version"] = metadata.version("pdmpjax")
    return found
