"""Turns positions into what a target reports, such as constrained values."""

import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import jax
import numpy as np
from jax import Array

from pdmpjax.diagnostics import reporting
from pdmpjax.driver.memory import machine_memory
from pdmpjax.program import calls_lapack, trace
from pdmpjax.program.compiling.keyed import keyed
from pdmpjax.program.compiling.ownership import owned
from pdmpjax.program.graphs.program import Traced
from pdmpjax.program.graphs.structure import structure_of
from pdmpjax.targets import Model

_LONGEST_BATCH, _BATCH_ENTRIES = 256, 2**18
# Derived values may fill this share of the memory. `extend` holds them twice.
_MEMORY_SHARE = 0.25


class Reporter:
    """Leaves out, with a warning, a derived value that would exhaust the memory."""

    def __init__(self, model: Model) -> None:
        report, layout = model.target.report, model.layout
        assert report is not None
        self._model, self._size = model, layout.size
        # Traced now, so that it holds the data as they are now.
        traced = Traced(lambda x: report(layout.unflatten(x)), model.start)
        self._one = owned(traced.verbatim(keep_custom_derivatives=False))
        self._shapes = traced.shapes
        self._compiled: dict[tuple[str, ...], tuple[Any, np.ndarray]] = {}

    def __call__(self, draws: np.ndarray) -> Any:
        """A pytree of arrays, for flat positions shaped `(chains, draws, size)`."""
        points = draws.reshape(-1, self._size)
        compiled, empty = self._without(self._too_large(len(points)))
        whole = jax.tree.map(
            lambda x: np.empty((len(points), *x.shape[1:]), x.dtype), compiled.shapes
        )
        for start in range(0, len(points), len(empty)):
            rows, batch = slice(start, start + len(empty)), empty.copy()
            count = len(points[rows])
            batch[:count] = points[rows]
            parts = jax.tree.leaves(compiled(batch))
            for array, part in zip(jax.tree.leaves(whole), parts, strict=True):
                array[rows] = np.asarray(part)[:count]
        return jax.tree.map(lambda x: x.reshape(draws.shape[:2] + x.shape[1:]), whole)

    def _too_large(self, count: int) -> tuple[str, ...]:
        if not isinstance(self._shapes, Mapping):
            return ()
        sizes = {name: count * _bytes(x) for name, x in self._shapes.items()}
        names: list[str] = []
        while sum(sizes.values()) > _MEMORY_SHARE * machine_memory():
            name = max(sizes, key=sizes.__getitem__)
            if _entries(self._shapes[name]) <= 2 * self._size:
                break  # Parameters always stay.
            names.append(name)
            del sizes[name]
        return tuple(names)

    def _without(self, names: tuple[str, ...]) -> tuple[Any, np.ndarray]:
        def kept(values: Any) -> Any:
            return {k: values[k] for k in values if k not in names} if names else values

        if names not in self._compiled:
            if names:
                each = sum(_bytes(self._shapes[name]) for name in names)
                reporting.warn(
                    f"The draws leave out {', '.join(names)}: at {each / 1e6:,.3g} MB "
                    "per draw, that would exhaust the memory. Compute what you need "
                    "from a few of the draws, as numpyro.infer.Predictive does."
                )
            entries = max(self._size, _entries(kept(self._shapes)))
            rows = min(_LONGEST_BATCH, max(1, _BATCH_ENTRIES // entries))
            batch = np.zeros((rows, self._size), self._model.start.dtype)
            one = self._one

            def on_rows(consts: Any, xs: Array) -> Any:
                return jax.lax.map(lambda x: kept(replace(one, consts=consts)(x)), xs)

            key = structure_of("report", one.graph, str(one.out_tree), names)
            compiled = keyed(key, on_rows, one.consts, batch)
            self._compiled[names] = compiled, batch
        return self._compiled[names]


def reported_in_trace(model: Model, draws: Array) -> Any:
    """What `Reporter` gives, or None for a target that reports its positions."""
    if (report := model.target.report) is None:
        return None
    points = draws.reshape(-1, draws.shape[-1])
    one = trace(lambda x: report(model.layout.unflatten(x)), model.start)
    # Large batches of LAPACK calls can hang in jaxlib.
    most = 1 if calls_lapack(one) else max(1, 4 * _BATCH_ENTRIES // one.size)
    rows = next(n for n in range(most, 0, -1) if len(points) % n == 0)
    values = jax.lax.map(
        lambda x: one(x), points, batch_size=rows if rows > 1 else None
    )
    return jax.tree.map(lambda x: x.reshape(draws.shape[:2] + x.shape[1:]), values)


def _entries(shapes: Any) -> int:
    return sum(math.prod(x.shape) for x in jax.tree.leaves(shapes))


def _bytes(shapes: Any) -> int:
    return sum(math.prod(x.shape) * x.dtype.itemsize for x in jax.tree.leaves(shapes))
