"""Short convolutions as sums of shifted copies, which keep a loop one function."""

from jax import Array, lax

from pdmpjax.program.graphs.builder import Replacement
from pdmpjax.program.graphs.graph import Node

_LONGEST = 32


def _as_shifted_sum(node: Node) -> Replacement | None:
    """For one series and one filter, as in `jnp.convolve` and in its gradient."""
    params, (series, weights) = node.params, node.inputs
    steps = params["window_strides"], params["lhs_dilation"], params["rhs_dilation"]
    is_plain = steps == ((1,),) * 3 and series.dtype == weights.dtype == node.dtype
    is_single = all(
        array.shape[batch] == array.shape[feature] == 1
        for array, (batch, feature, *_) in zip(
            node.inputs, params["dimension_numbers"], strict=False
        )
    )
    if not (is_plain and is_single and 0 < weights.aval.size <= _LONGEST):
        return None

    def summed(series: Array, weights: Array) -> Array:
        zero, count = series.dtype.type(0), node.aval.size
        ((before, after),) = params["padding"]
        padded = lax.pad(series.ravel(), zero, [(before, after, 0)])
        terms = (w * padded[k : k + count] for k, w in enumerate(weights.ravel()))
        return sum(terms, zero).reshape(node.shape)

    return Replacement(summed, series, weights)


CPU_FILTERS = {"conv_general_dilated": [_as_shifted_sum]}
