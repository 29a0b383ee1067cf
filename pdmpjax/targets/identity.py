"""What makes a model the model that it is, as a digest for saved runs."""

import contextlib
from typing import Any

import jax
import numpy as np

from pdmpjax.program import Graph, Program
from pdmpjax.program.compiling.compiled import Compiled
from pdmpjax.program.graphs import compat
from pdmpjax.program.graphs.description import digest, program_digest, registered_code
from pdmpjax.program.graphs.program import traced_with_gradient
from pdmpjax.targets.model import Model

# Their results come from code that a trace does not show.
_OPAQUE = frozenset({"pure_callback", "buffer_callback", "ffi_call"})
# The sizes of the fixed points at which such a model is evaluated.
_PROBE_SCALES = (0.1, 1.0, 1.0, 10.0)


def model_digest(model: Model) -> str:
    """A digest of the model's code, data and limits. No rewrite changes it."""
    programs = [model.written]
    if _has_own_derivative(model.written):
        # The rule steers the chains, so it is part of the model.
        with contextlib.suppress(ValueError, TypeError, NotImplementedError):
            programs.append(traced_with_gradient(model.written, model.start).program())
    opaque = any(_is_opaque(p.graph) for p in programs)
    return digest(
        list(map(program_digest, programs)),
        _witnesses(model) if opaque else None,
        model.domain,
        model.layout.names(),
        model.layout.shapes,
        model.target.settings(),
    )


def _is_opaque(graph: Graph) -> bool:
    registered = (node for node in graph.walk() if node.op == "registered")
    return not _OPAQUE.isdisjoint(graph.operations) or any(
        _is_opaque(registered_code(node).program().graph) for node in registered
    )


def _has_own_derivative(program: Program) -> bool:
    return any(
        node.op in compat.CUSTOM_DERIVATIVES
        and compat.library_name(compat.callee(node.params)) is None
        for node in program.graph.walk()
    )


def _witnesses(model: Model) -> list[str]:
    """The potential at a few fixed points, which `init` does not affect."""
    function = Compiled(model.written, model.start, borrow=True)
    found = []
    for point in _probes(model):
        try:
            value = float(jax.block_until_ready(function(point)))
        except (jax.errors.JaxRuntimeError, ValueError):  # A callback may refuse it.
            value = np.nan
        # Without the last digits, which another processor may round differently.
        found.append(f"{value:.{np.finfo(point.dtype).precision - 2}e}")
    return found


def _probes(model: Model) -> Any:
    """Points within the limits on coordinates: half all positive, half of any sign."""
    size, domain = model.layout.size, model.domain
    turns = np.arange(1, 1 + 2 * len(_PROBE_SCALES) * size) * (np.sqrt(5) - 1) / 2
    shares = (0.05 + 0.9 * (turns % 1)).reshape(2, -1, size)
    points = np.stack([shares[0], 2 * shares[1] - 1]) * np.c_[list(_PROBE_SCALES)]
    if domain is not None:
        lower = -np.inf if domain.lower is None else np.asarray(domain.lower, float)
        upper = np.inf if domain.upper is None else np.asarray(domain.upper, float)
        with np.errstate(invalid="ignore"):
            points = np.select(
                [np.isfinite(upper - lower), np.isfinite(lower), np.isfinite(upper)],
                [
                    lower + shares * (upper - lower),
                    lower + np.abs(points),
                    upper - np.abs(points),
                ],
                points,
            )
    return points.reshape(-1, size).astype(model.start.dtype)
