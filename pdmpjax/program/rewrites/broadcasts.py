"""Work done before a broadcast rather than after: once, and where identities see it."""

from jax import Array, lax

from pdmpjax.program.graphs.builder import Replacement
from pdmpjax.program.graphs.graph import Node
from pdmpjax.program.rewrites.registry import is_real, rewrite


def _repeat(x: Array, broadcast: Node) -> Array:
    axes = broadcast.params["broadcast_dimensions"]
    return lax.broadcast_in_dim(x, broadcast.shape, axes)


@rewrite(
    "digamma", "integer_pow", "lgamma", "log", "log1p", "neg", "rsqrt", "sqrt", "square"
)
def _before_broadcast(node: Node) -> Replacement | None:
    (inner,) = node.inputs
    if inner.op != "broadcast_in_dim" or not inner.uses_input:
        return None
    return Replacement(lambda x: _repeat(node.apply(x), inner), inner.inputs[0])


@rewrite("div")
def _shared_divisor(node: Node) -> Replacement | None:
    top, bottom = node.inputs
    if bottom.op != "broadcast_in_dim" or not bottom.uses_input or not is_real(node):
        return None
    return Replacement(lambda a, b: a * _repeat(1 / b, bottom), top, bottom.inputs[0])
