"""Run a graph over the whole stretch from an anchor to an end."""

from collections.abc import Callable, Sequence
from functools import reduce
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from pdmpjax.ars.tails import jets, ranges
from pdmpjax.ars.tails.functions import FUNCTIONS
from pdmpjax.ars.tails.jets import Jet
from pdmpjax.ars.tails.structure import MOVES, STRUCTURAL, Count, Truth, one_of
from pdmpjax.program import Graph, Node, Program
from pdmpjax.program.graphs import compat
from pdmpjax.program.graphs.graph import run, run_scan

_SUMS = frozenset({"add", "add_any", "sub", "neg", "reduce_sum", "cumsum"}) | MOVES
_PRODUCTS = frozenset({"mul", "dot_general"})
_DOMAINS = {"log": 0, "log1p": -1, "pow": 0, "sqrt": 0, "rsqrt": 0}


class _Affine(NamedTuple):
    """An affine function of x, kept exact so that `1 - x` is seen to vanish at 1."""

    at_anchor: Array
    at_end: Array
    slope: Array


def enclose_to_end(program: Program, anchor: Array, end: Array) -> list[Jet]:
    """Enclose each output and its derivative from `anchor` up to, but not at, `end`.

    The end may be infinite, or a pole. An operation without a rule may be anything.
    """
    infinite = jnp.isinf(end)
    # x is anchor + stride (u - 1) towards infinity, else end + (anchor - end) / u.
    stride = jnp.sign(end) * jnp.where(anchor == 0, 1, jnp.abs(anchor))

    # Ranges hold where a value is a number. A comparison with NaN can go either way.
    undefined: dict[Node, Array] = {}

    def general(x: Any) -> Any:
        return _as_jet(x, infinite, stride) if isinstance(x, _Affine) else x

    def enclose(graph: Graph, operands: Sequence[Any]) -> list[Any]:
        return list(map(general, graph.interpret(program.consts, operands, step)))

    def step(node: Node, operands: list[Any]) -> Any:
        result = apply(node, operands)
        doubts = [undefined[i] for i in node.inputs if i in undefined]
        if node.op in _DOMAINS and _varies(operands[0]):
            low = jets.as_jet(general(operands[0])).value.low
            doubts.append(jnp.any(low < _DOMAINS[node.op]))
        if doubts:
            undefined[node] = doubt = reduce(jnp.logical_or, doubts)
            if isinstance(result, Truth):
                return Truth(result.sure & ~doubt, result.possible | doubt)
        return result

    def apply(node: Node, operands: list[Any]) -> Any:
        if not any(map(_varies, operands)):
            return run(node, program.consts, operands)
        if _stays_affine(node, operands):
            return _affine(node, operands)
        operands = list(map(general, operands))
        if node.op == "scan" and _returns_reals(node):
            return _scan(node, operands, enclose)
        if node.op == "cond" and _returns_reals(node):
            branches = [enclose(graph, operands[1:]) for graph in node.graphs]
            return [one_of(operands[0], ys) for ys in zip(*branches, strict=True)]
        if node.op == "clamp" and node.dtype.kind == "i":
            ends = (x if isinstance(x, Count) else (x, x) for x in operands)
            return Count(*map(node.apply, *ends))
        if node.op in STRUCTURAL:
            found = STRUCTURAL[node.op](node, *operands)
        elif node.op in FUNCTIONS and node.dtype.kind == "f":
            found = FUNCTIONS[node.op](*operands)
        else:
            found = None
        return _unknown(node) if found is None else found

    x = _Affine(anchor, jnp.where(infinite, anchor, end), jnp.ones_like(anchor))
    return list(map(jets.as_jet, enclose(program.graph, [x])))


def uncovered(program: Program) -> str | None:
    """The first operation on x that has no rule here, and where the user wrote it."""
    live: set[Node] = set()
    for node in program.graph.nodes:
        if node.op == "input" or live.intersection(node.inputs):
            live.add(node)
            if node.op not in {
                "input",
                "result",
                "scan",
                "cond",
                *FUNCTIONS,
                *STRUCTURAL,
            }:
                return f"`{node.op}` at {compat.user_line(node.traceback)}"
    return None


def _varies(x: Any) -> bool:
    return isinstance(x, _Affine | Jet | Truth | Count)


def _unknown(node: Node) -> Any:
    if node.aval is not None:
        return _unknown_like(node.aval)
    specs = [jax.ShapeDtypeStruct(i.shape, i.dtype) for i in node.inputs]
    if node.op == "scan":
        specs = jax.eval_shape(lambda *xs: _scan_shapes(node, xs), *specs)
    elif node.graphs:
        specs = [output.aval for output in node.graphs[-1].outputs]
    else:
        specs = jax.eval_shape(node.apply, *specs)
    return list(map(_unknown_like, specs))


def _scan_shapes(node: Node, operands: Sequence[Any]) -> list[Array]:
    outputs = node.graphs[0].outputs
    return run_scan(
        node, lambda *_: [jnp.zeros(y.shape, y.dtype) for y in outputs], operands
    )


def _unknown_like(aval: Any) -> Any:
    zeros = jnp.zeros(aval.shape, aval.dtype)
    if aval.dtype.kind == "f":
        return jets.unknown(zeros)
    if aval.dtype.kind == "b":
        return Truth(zeros, ~zeros)
    if aval.dtype.kind not in "iu":
        raise TypeError("The log density must be computed with real numbers alone.")
    limits = jnp.iinfo(aval.dtype)
    return Count(jnp.full_like(zeros, limits.min), jnp.full_like(zeros, limits.max))


def _stays_affine(node: Node, operands: Sequence[Any]) -> bool:
    varying = [x for x in operands if _varies(x)]
    if node.aval is None or not all(isinstance(x, _Affine) for x in varying):
        return False
    if node.op == "convert_element_type":
        return node.dtype.kind == "f"
    if node.op == "div":
        return not _varies(operands[1])
    return node.op in _SUMS or (node.op in _PRODUCTS and len(varying) == 1)


def _affine(node: Node, operands: Sequence[Any]) -> _Affine:
    def apply(*values: Array) -> Array:
        given = iter(values)
        return node.apply(*(next(given) if _varies(x) else x for x in operands))

    at_anchor, at_end, slope = zip(*filter(_varies, operands), strict=True)
    value, derivative = jax.jvp(apply, at_anchor, slope)
    return _Affine(value, apply(*at_end), derivative)


@jax.jit
def _affine_range(x: _Affine, infinite: Array, stride: Array) -> ranges.Range:
    rate = (x.slope * stride).astype(x.slope.dtype)
    far = jnp.where(infinite & (rate != 0), rate * jnp.inf, x.at_end)
    grows, vanishes = infinite & (rate != 0), ~infinite & (x.at_end == 0)
    other = jnp.where(grows, rate, jnp.where(vanishes, x.at_anchor, far))
    return ranges.combined(
        (jnp.minimum(x.at_anchor, far), jnp.maximum(x.at_anchor, far)),
        grows.astype(rate.dtype) - vanishes.astype(rate.dtype),
        (jnp.minimum(x.at_anchor, other), jnp.maximum(x.at_anchor, other)),
    )


def _as_jet(x: _Affine, infinite: Array, stride: Array) -> Jet:
    return Jet(_affine_range(x, infinite, stride), ranges.exactly(x.slope))


def _returns_reals(node: Node) -> bool:
    """Whether a loop or a branch carries and returns real numbers alone."""
    return all(y.dtype.kind == "f" for y in node.graphs[0].outputs)


def _scan(node: Node, operands: list[Any], enclose: Callable[..., list]) -> list[Any]:
    if any(isinstance(x, Truth | Count) for x in operands):
        return _unknown(node)
    fixed, carried = node.params["num_consts"], node.params["num_carry"]

    def packed(x: Any) -> tuple[ranges.Range, ranges.Range]:
        jet = jets.as_jet(x)
        return jet.value, jet.slope

    def body(*xs: Any) -> list[Any]:
        inputs = [Jet(*x) if isinstance(x, tuple) else x for x in xs]
        return list(map(packed, enclose(node.graphs[0], inputs)))

    inputs = [
        packed(x) if isinstance(x, Jet) or fixed <= i < fixed + carried else x
        for i, x in enumerate(operands)
    ]
    return [Jet(*y) for y in run_scan(node, body, inputs)]
