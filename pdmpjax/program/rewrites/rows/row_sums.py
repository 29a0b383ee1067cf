"""Sums over rows of data, as functions of any number of rows."""

from collections.abc import Mapping, Sequence
from typing import Any

import jax.numpy as jnp
from jax.extend import source_info_util

from pdmpjax.errors import NoRowsError
from pdmpjax.program.graphs import compat
from pdmpjax.program.graphs.axes import Passage, passage
from pdmpjax.program.graphs.graph import Node, ancestors

# A node, and which of its axes holds the rows.
Along = tuple[Node, int]


def summed_axes(node: Node) -> tuple[int, ...]:
    """For each input of a sum, the longest axis that it adds up. Else nothing."""
    if node.op == "reduce_sum":
        choices = [(axis,) for axis in node.params["axes"]]
    elif node.op == "dot_general":
        choices = list(zip(*node.params["dimension_numbers"][0], strict=True))
    else:
        return ()
    return max(choices, key=lambda axes: node.inputs[0].shape[axes[0]], default=())


def sums_by_length(nodes: Sequence[Node]) -> dict[int, list[Node]]:
    """The real sums that depend on the position, by their number of terms."""
    found: dict[int, list[Node]] = {}
    for node in nodes:
        if node.uses_input and (axes := summed_axes(node)) and node.dtype.kind == "f":
            found.setdefault(node.inputs[0].shape[axes[0]], []).append(node)
    return found


def refusal(node: Node, why: str) -> NoRowsError:
    """The error that names this operation and the user's line."""
    return NoRowsError(f"`{node.op}` at {compat.user_line(node.traceback)} {why}")


class RowSums:
    """Follows the axis of some sums back to the data. It raises if rows interact.

    Attributes:
        columns: the data that differ from row to row.
        shared: the nodes that all rows read alike.
    """

    def __init__(self, sums: Sequence[Node]) -> None:
        self._sums = sums
        self.columns: list[Along] = []
        self.shared: dict[Node, None] = {}
        self._steps: list[tuple[Along, Passage]] = []
        readers: dict[Node, dict[int, Node]] = {}

        def read(node: Node, axes: Sequence[int | None]) -> None:
            for source, axis in zip(node.inputs, axes, strict=True):
                if axis is None:
                    self.shared[source] = None
                else:
                    readers.setdefault(source, {})[axis] = node

        for node in sums:
            read(node, summed_axes(node))
        for node in reversed(ancestors(sums)):
            for axis, reader in readers.get(node, {}).items():
                if (way := passage(node, axis)) is not None:
                    self._steps.append(((node, axis), way))
                    read(node, way.axes)
                elif not node.uses_input:
                    self.columns.append((node, axis))
                elif "input" in (node.op, *(i.op for i in node.inputs)):
                    raise refusal(reader, "gives each row a parameter of its own")
                else:
                    culprit = node.inputs[0] if node.op == "result" else node
                    raise refusal(culprit, "may let the rows depend on one another")

    def __call__(
        self, columns: Sequence[Any], shared: Mapping[Node, Any], weights: Any = None
    ) -> list[Any]:
        """The sums over these rows, which lie on the first axis of each column."""
        count, values = len(columns[0]), {}
        for (node, axis), column in zip(self.columns, columns, strict=True):
            values[node, axis] = jnp.moveaxis(column, 0, axis)

        def operands(node: Node, axes: Sequence[int | None]) -> list[Any]:
            pairs = zip(node.inputs, axes, strict=True)
            return [shared[i] if axis is None else values[i, axis] for i, axis in pairs]

        for (node, axis), way in reversed(self._steps):
            with source_info_util.user_context(node.traceback):
                values[node, axis] = node.apply(
                    *operands(node, way.axes), params=way.params(node, count)
                )

        def total(node: Node) -> Any:
            first, *others = operands(node, axes := summed_axes(node))
            if weights is not None:
                shape = [count if i == axes[0] else 1 for i in range(first.ndim)]
                first = first * weights.reshape(shape).astype(node.dtype)
            return node.apply(first, *others)

        return list(map(total, self._sums))
