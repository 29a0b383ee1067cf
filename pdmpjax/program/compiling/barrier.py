"""A value that the CPU's compiler computes once, rather than anew for each use.

XLA copies cheap operations into every consumer, which multiplies a deep enclosure's
size many times over, and it drops `lax.optimization_barrier` before it does so.
"""

from collections.abc import Callable, Sequence
from typing import Any

import jax
from jax import Array, lax
from jax.experimental.xla_metadata import set_xla_metadata
from jax.extend.core import Primitive
from jax.interpreters import ad, mlir

from pdmpjax.program.graphs.compat import define_batching
from pdmpjax.program.graphs.graph import Node, run
from pdmpjax.program.graphs.program import Program

# Below this many entries, storing a value costs more than it saves.
WORTH_STORING = 64
_JOINS = "pad", "concatenate"


def computed_once(tree: Any) -> Any:
    """The same pytree of arrays."""
    leaves, structure = jax.tree.flatten(tree)
    return jax.tree.unflatten(structure, _barrier.bind(*leaves))


def with_gathers_stored(program: Program) -> Callable[..., Any]:
    """The same function, with large gathers kept apart from the work around them.

    Fused, their source would be computed anew for each row, and nothing vectorised. The
    padding by which a gradient's pieces are joined would not be vectorised either.
    """

    def step(node: Node, operands: list[Any]) -> Any:
        if node.op in _JOINS and node.uses_input:
            operands = [
                computed_once(x) if x.size >= WORTH_STORING else x for x in operands
            ]
        if node.op != "gather" or node.aval.size < WORTH_STORING:
            return run(node, program.consts, operands)
        source, indices = operands
        stored = source if node.inputs[0].op == "const" else computed_once(source)
        return computed_once(node.apply(stored, indices))

    return program.interpreted(step)


def _as_call(*values: Array) -> Any:
    outputs = jax.jit(lax.optimization_barrier)(list(values))
    return set_xla_metadata(outputs, inlineable="false")


def _batched(values: Sequence[Array], axes: Sequence[Any]) -> tuple[Any, Any]:
    return _barrier.bind(*values), axes


_barrier = Primitive("computed_once")
_barrier.multiple_results = True
_barrier.def_impl(lambda *values: values)
_barrier.def_abstract_eval(lambda *avals: avals)
ad.primitive_jvps[_barrier] = lambda values, tangents: (list(values), list(tangents))
define_batching(_barrier, _batched)
mlir.register_lowering(_barrier, lambda context, *values: values)
mlir.register_lowering(_barrier, mlir.lower_fun(_as_call), "cpu")
