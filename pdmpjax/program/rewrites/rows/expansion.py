"""A sum over data, written as squares of linear forms in a few small values.

The matrices are JAX arrays that depend on the data alone. What depends on the position
is kept as a function of the values of the graph's nodes.
"""

import math
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from pdmpjax.program.graphs.affine import is_affine_step
from pdmpjax.program.graphs.graph import Node
from pdmpjax.program.rewrites.registry import either_way, literal

Feature = Callable[[Mapping[Node, Any]], Any]

_SCALINGS = ("mul", "div")
_HOMOGENEOUS = frozenset(
    {
        "neg",
        "mul",
        "div",
        "dot_general",
        "broadcast_in_dim",
        "reshape",
        "squeeze",
        "slice",
    }
)
_SUMMABLE = _HOMOGENEOUS | {"add", "sub", "reduce_sum", "transpose", "select_n"}


class NotQuadraticError(Exception):
    """The sum holds a term of another kind."""


class Linear(NamedTuple):
    """`factor × (offset + Σ matrices[i] @ features[i])`. A factor of None is one."""

    offset: Array
    matrices: list[Array]
    features: list[Feature]
    factor: Feature | None = None


class Term(NamedTuple):
    """`factor × Σ weights × form ** power`, for a power of one or two."""

    weights: Array
    form: Linear
    power: int
    factor: Feature | None


def product(a: Feature | None, b: Feature | None) -> Any:
    """The product of two features, either of which may be None for one."""
    return a or b if a is None or b is None else lambda values: a(values) * b(values)


class Expander:
    """`constant(node)` gives data. A live node of up to `small` entries is whole.

    Attributes:
        wholes: those that have become features so far.
    """

    def __init__(
        self, live: set[Node], constant: Callable[[Node], Array], small: int
    ) -> None:
        self._live, self._constant, self._small = live, constant, small
        self.wholes: list[Node] = []

    def terms(
        self, node: Node, weights: Array, factor: Feature | None = None
    ) -> list[Term]:
        """The terms of `factor × Σ weights × node`."""
        if (
            node not in self._live
            or math.prod(node.shape) <= self._small < weights.size
        ):
            return [Term(weights, self.linear(node), 1, factor)]
        if (square := _as_square(node)) is not None:
            inner, number = square
            weights = jnp.broadcast_to(number * weights, inner.shape)
            return [Term(weights, self.linear(inner), 2, factor)]
        if (scaled := self._scaled(node)) is not None:
            inner, scale = scaled
            return self.terms(
                inner, weights.reshape(inner.shape), product(factor, scale)
            )
        if node.op not in _SUMMABLE or not self._is_affine(node):
            raise NotQuadraticError
        live = [i for i in node.inputs if i in self._live]
        zeros = [jnp.zeros(i.shape, i.dtype) for i in live]
        rest, pull_back = jax.vjp(self._of_live_inputs(node), *zeros)
        found = [Term(weights, Linear(rest, [], []), 1, factor)]
        for inner, pulled in zip(live, pull_back(weights), strict=True):
            if math.prod(inner.shape) <= self._small:
                found.append(Term(pulled, self.linear(inner), 1, factor))
            else:
                found += self.terms(inner, pulled, factor)
        return found

    def linear(self, node: Node) -> Linear:
        """The node as a linear form."""
        if node not in self._live:
            return Linear(jnp.asarray(self._constant(node)), [], [])
        size = math.prod(node.shape)
        if size <= self._small:
            self.wholes.append(node)
            basis = jnp.eye(size, dtype=node.dtype).reshape(*node.shape, size)
            return Linear(0 * basis[..., 0], [basis], [lambda v: jnp.ravel(v[node])])
        if (scaled := self._scaled(node)) is not None:
            form = self.linear(scaled[0])
            matrices = [m.reshape(*node.shape, -1) for m in form.matrices]
            factor = product(form.factor, scaled[1])
            return Linear(
                form.offset.reshape(node.shape), matrices, form.features, factor
            )
        if not self._is_affine(node):
            raise NotQuadraticError
        forms = [self.linear(i) for i in node.inputs if i in self._live]
        factor = forms[0].factor if node.op in _HOMOGENEOUS else None
        if node.op not in _HOMOGENEOUS:
            forms = list(map(_multiplied_out, forms))
        offsets = [form.offset for form in forms]
        offset, push = jax.linearize(self._of_live_inputs(node), *offsets)
        matrices, features = [], []
        for i, form in enumerate(forms):

            def pushed(column: Array, i: int = i) -> Array:
                return push(
                    *(
                        column if i == j else jnp.zeros_like(o)
                        for j, o in enumerate(offsets)
                    )
                )

            matrices += map(jax.vmap(pushed, -1, -1), form.matrices)
            features += form.features
        return Linear(offset, matrices, features, factor)

    def _is_affine(self, node: Node) -> bool:
        if node.primitive is None or node.aval is None or node.dtype.kind != "f":
            return False
        if node.op == "select_n":
            return node.inputs[0] not in self._live
        return is_affine_step(node, self._live)

    def _of_live_inputs(self, node: Node) -> Callable[..., Array]:
        def function(*given: Array) -> Array:
            live = iter(given)
            inputs = node.inputs
            return node.apply(
                *(next(live) if i in self._live else self._constant(i) for i in inputs)
            )

        return function

    def _scaled(self, node: Node) -> tuple[Node, Feature] | None:
        """The array and the number, if the node is an array times a live number."""
        if node.op not in _SCALINGS:
            return None
        orders = [node.inputs] if node.op == "div" else [node.inputs, node.inputs[::-1]]
        for array, other in orders:
            while other.op == "broadcast_in_dim":
                (other,) = other.inputs
            whole = math.prod(array.shape) == math.prod(node.shape)
            if whole and other in self._live and math.prod(other.shape) == 1:

                def scale(values: Mapping[Node, Any], other: Node = other) -> Array:
                    number = values[other].reshape(())
                    return 1 / number if node.op == "div" else number

                return array, scale
        return None


def _as_square(node: Node) -> tuple[Node, float] | None:
    """The r and c of `c r²` or `c r·r`, however its signs and numbers are placed."""
    if node.op == "square":
        return node.inputs[0], 1.0
    inner = (
        node.op == "dot_general" and node.shape == () and node.inputs[0].aval.ndim == 1
    )
    if node.op != "mul" and not inner:
        return None
    (a, first), (b, second) = map(_without_numbers, node.inputs)
    return (a, first * second) if a is b else None


def _without_numbers(node: Node) -> tuple[Node, float]:
    if node.op == "neg":
        base, number = _without_numbers(node.inputs[0])
        return base, -number
    for array, other in either_way(node) if node.op == "mul" else ():
        if other.shape == () and (value := literal(other)) is not None:
            base, number = _without_numbers(array)
            return base, value * number
    return node, 1.0


def _multiplied_out(form: Linear) -> Linear:
    if (factor := form.factor) is None:
        return form
    features = [product(feature, factor) for feature in form.features]
    features.append(lambda values: factor(values)[None])
    matrices = [*form.matrices, form.offset[..., None]]
    return Linear(jnp.zeros_like(form.offset), matrices, features)
