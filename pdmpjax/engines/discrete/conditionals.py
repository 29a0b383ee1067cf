"""One potential of reals and integers, as a function of either given the other."""

from collections.abc import Collection
from dataclasses import replace
from itertools import pairwise
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from pdmpjax.program import Program, trace
from pdmpjax.program.graphs.graph import Node, run
from pdmpjax.program.rewrites.cpu import CPU_REWRITES
from pdmpjax.targets import Model
from pdmpjax.targets.integers import layout_of


class Conditionals:
    """Values are dicts by name, in which integers are held as real numbers."""

    def __init__(self, model: Model, integers: Collection[str], platform: str) -> None:
        self._model, self._integers = model, integers
        self.reals = layout_of(model.layout, integers, inside=False)
        values = model.layout.unflatten(np.zeros(model.layout.size, model.start.dtype))
        self._joint = trace(
            self._by_name, values, keep_custom_derivatives=True
        ).folded()
        rewrites = CPU_REWRITES if platform == "cpu" and model.rewrites else None
        # One input for each variable, in the order of the layout.
        self.potential: Program = trace(self._joint, values, rewrites=rewrites)

    def _by_name(self, values: dict[str, Array]) -> Array:
        """The potential, whose graph shows which variables each operation reads."""
        program, parts = (
            self._model.potential,
            [values[n].ravel() for n in sorted(values)],
        )
        ends = np.cumsum([0, *map(len, parts)]).tolist()
        whole = dict(zip(pairwise(ends), parts, strict=True))

        def step(node: Node, operands: list[Any]) -> Any:
            if node.op == "slice" and node.inputs[0].op == "input":
                limits = *node.params["start_indices"], *node.params["limit_indices"]
                if limits in whole and whole[limits].shape == node.shape:
                    return whole[limits]
            return run(node, program.consts, operands)

        return program.interpreted(step)(jnp.concatenate(parts))

    def given(self, integers: dict[str, Array]) -> Model:
        """The model of the reals. These integers are among its `args`."""
        start: Any = np.zeros(self.reals.size, self._model.start.dtype)
        potential = trace(
            lambda x: self._joint(self.reals.unflatten(x) | integers),
            start,
            keep_custom_derivatives=True,
        )
        changes: Any = {"layout": self.reals, "start": start, "structure": None}
        return replace(self._model, potential=potential, **changes)
