"""From jaxprs to graphs: calls are inlined, repeats merged and rewrites applied."""

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import jax
import numpy as np
from jax import lax
from jax.extend import core

from pdmpjax.program.graphs import compat, effects
from pdmpjax.program.graphs.graph import Graph, Node

# Every identity is one of real numbers or of exact ones, in full precision.
_REWRITTEN_FLOATS = (np.float32, np.float64)


class Replacement:
    """What a rewrite returns: `function(*operands)` stands in for the node."""

    def __init__(self, function: Callable[..., Any], *operands: Node) -> None:
        self.function, self.operands = function, operands


def identity(*operands: Any) -> tuple:
    """The replacement that leaves its operands as they are. It needs no tracing."""
    return operands


@dataclass(frozen=True)
class Rewrites:
    """Identities to apply while a graph is built.

    `by_op[op]` lists functions from a node to its `Replacement`, or to None.
    `by_call[name]` does the same for a call to the JAX function of that name; it gets
    the call's operands and its jaxpr. `inlined` names JAX functions whose custom
    derivative encloses worse than the derivative of their code.

    A rewrite that raises, or whose replacement does, is one that does not apply.
    """

    by_op: dict[str, list[Callable[[Node], Replacement | None]]] = field(
        default_factory=dict
    )
    by_call: dict[str, Callable[[Sequence[Node], Any], Replacement | None]] = field(
        default_factory=dict
    )
    inlined: set[str] = field(default_factory=set)


class Builder:
    """Builds one graph, collecting the data that it refers to in `consts`."""

    def __init__(self, rewrites: Rewrites, keep_custom_derivatives: bool) -> None:
        self.consts: list[Any] = []
        self._rewrites = rewrites
        self._keep_custom_derivatives = keep_custom_derivatives
        self._const_nodes: dict[int, Node] = {}
        self._known: dict[Hashable, Node] = {}

    def graph(self, jaxpr: Any, traceback: Any = None) -> Graph:
        """The graph of a jaxpr, with `input` nodes for its arguments."""
        inputs = [
            Node("input", params={"index": i}, aval=var.aval)
            for i, var in enumerate(compat.opened(jaxpr)[0].invars)
        ]
        return Graph(tuple(self._inline(jaxpr, inputs, traceback)))

    def _inline(self, closed: Any, operands: Sequence[Node], traceback: Any) -> list:
        jaxpr, consts = compat.opened(closed)
        effects.require_no_outer_refs(jaxpr)
        if any(map(effects.makes_ref, jaxpr.eqns)):
            return self._kept_whole(closed, operands, traceback)
        nodes = dict(zip(jaxpr.invars, operands, strict=True))
        for var, value in zip(jaxpr.constvars, consts, strict=True):
            nodes[var] = self._constant(value, var.aval)

        def read(atom: Any) -> Node:
            if isinstance(atom, core.Literal):
                return self._constant(atom.val, atom.aval)
            return nodes[atom]

        for eqn in jaxpr.eqns:
            outputs = self._equation(eqn, tuple(map(read, eqn.invars)), traceback)
            nodes.update(zip(eqn.outvars, outputs, strict=True))
        return [read(atom) for atom in jaxpr.outvars]

    def _kept_whole(self, closed: Any, operands: Sequence[Node], source: Any) -> list:
        """One node for a jaxpr whose operations must run in the order written."""
        jaxpr, consts = compat.opened(closed)
        effects.require_pure(compat.equations(jaxpr))
        data = map(self._constant, consts, [var.aval for var in jaxpr.constvars])
        inputs, count = (*data, *operands), len(consts)
        whole = jax.jit(lambda *xs: jax.core.eval_jaxpr(jaxpr, xs[:count], *xs[count:]))
        (call,) = jax.make_jaxpr(whole)(*_specs(inputs)).eqns
        first = next(eqn for eqn in jaxpr.eqns if effects.makes_ref(eqn))
        source = source or first.source_info.traceback
        node = Node("new_ref", inputs, call.params, None, call.primitive, (), source)
        return self._results(node, [var.aval for var in call.outvars])

    def _constant(self, value: Any, aval: Any) -> Node:
        if aval.shape == () and not isinstance(value, jax.Array):
            scalar = np.array(value, aval.dtype)
            return self._merged(Node("literal", params={"value": scalar}, aval=aval))
        if id(value) not in self._const_nodes:
            index = {"index": len(self.consts)}
            self._const_nodes[id(value)] = Node("const", params=index, aval=aval)
            self.consts.append(value)
        return self._const_nodes[id(value)]

    def _equation(self, eqn: Any, inputs: tuple[Node, ...], caller: Any) -> list[Node]:
        op, avals = compat.name_of(eqn.primitive), [var.aval for var in eqn.outvars]
        source = caller or eqn.source_info.traceback
        if op in compat.PLAIN_CALLS | compat.CUSTOM_DERIVATIVES:
            callee = compat.callee(eqn.params)
            # JAX caches the traces of its own functions, lines and all.
            line = source if compat.library_name(callee) else caller
            outputs = self._call(op, callee, inputs, avals, line)
            if outputs is not None:
                return outputs
        if op == "cond" and inputs[0].op == "platform_index":
            branch = compat.portable_branch(inputs[0].params, eqn.params["branches"])
            if branch is not None:
                return self._inline(branch, inputs[1:], source)
        effects.require_pure([eqn])
        params, bodies = _split_bodies(op, eqn.params)
        graphs = tuple(self.graph(body, caller) for body in bodies)
        node = Node(op, inputs, params, None, eqn.primitive, graphs, source)
        if not eqn.primitive.multiple_results:
            node = replace(node, aval=avals[0])
        for rewrite in self._rewrites.by_op.get(op, ()):
            found = self._rewritten(partial(rewrite, node), inputs, avals, source)
            if found is not None:
                return found
        return self._results(node, avals)

    def _results(self, node: Node, avals: list) -> list[Node]:
        node = self._merged(node)
        if node.aval is not None:
            return [node]
        return [
            self._merged(Node("result", (node,), {"index": i}, aval))
            for i, aval in enumerate(avals)
        ]

    def _call(
        self, op: str, jaxpr: Any, inputs: Sequence[Node], avals: list, source: Any
    ) -> list[Node] | None:
        """The outputs of a call, or None if it has to stay one node."""
        name = compat.library_name(jaxpr)
        varying = any(node.uses_input for node in inputs)
        rewrite = self._rewrites.by_call.get(name or "") if varying else None
        if rewrite is not None:
            attempt = partial(rewrite, inputs, jaxpr)
            if (found := self._rewritten(attempt, inputs, avals, source)) is not None:
                return found
        inlined = name in self._rewrites.inlined and _can_rewrite(inputs, avals)
        keep = self._keep_custom_derivatives and not inlined
        if keep and op in compat.CUSTOM_DERIVATIVES:
            effects.require_pure(compat.equations(jaxpr))
            return None
        return self._inline(jaxpr, inputs, source)

    def _rewritten(
        self,
        attempt: Callable[[], Replacement | None],
        inputs: Sequence[Node],
        avals: list,
        source: Any,
    ) -> list[Node] | None:
        """The outputs that a rewrite gives, or None if it does not apply."""
        if not _can_rewrite(inputs, avals):
            return None
        try:
            found = attempt()
            return None if found is None else self._replaced(found, avals, source)
        except Exception:  # noqa: BLE001
            # The operation as written is always right, only perhaps slower.
            return None

    def _replaced(self, found: Replacement, avals: list, source: Any) -> list[Node]:
        if found.function is identity:
            pairs = zip(found.operands, avals, strict=True)
            if all((n.shape, n.dtype) == (a.shape, a.dtype) for n, a in pairs):
                return list(found.operands)

        def conformed(*operands: Any) -> list:
            outputs = jax.tree.leaves(found.function(*operands))
            return [_conform(*pair) for pair in zip(outputs, avals, strict=True)]

        jaxpr = jax.make_jaxpr(conformed)(*_specs(found.operands))
        return self._inline(jaxpr, found.operands, source)

    def _merged(self, node: Node) -> Node:
        _ = node.uses_input  # Cached in order, so that it never recurses deeply.
        return self._known.setdefault((node.signature, node.inputs), node)


class Verbatim(Builder):
    """Merges nothing, so that no real number has a say in the graph's structure."""

    def _constant(self, value: Any, aval: Any) -> Node:
        if aval.shape != () or isinstance(value, jax.Array) or aval.dtype.kind != "f":
            return super()._constant(value, aval)
        self.consts.append(np.array(value, aval.dtype))
        return Node("const", params={"index": len(self.consts) - 1}, aval=aval)

    def _merged(self, node: Node) -> Node:
        _ = node.uses_input
        return node


def _can_rewrite(inputs: Sequence[Node], avals: list) -> bool:
    dtypes = {getattr(x, "dtype", None) for x in (*inputs, *avals)}
    return all(
        isinstance(dtype, np.dtype)
        and (dtype.kind in "biu" or dtype in _REWRITTEN_FLOATS)
        for dtype in dtypes
    )


def _specs(nodes: Sequence[Node]) -> list[jax.ShapeDtypeStruct]:
    return [jax.ShapeDtypeStruct(node.shape, node.dtype) for node in nodes]


def _conform(value: Any, aval: Any) -> Any:
    value = jax.numpy.asarray(value)
    if value.dtype != aval.dtype:
        value = value.astype(aval.dtype)
    if value.shape != aval.shape:
        value = jax.numpy.broadcast_to(value, aval.shape)
    return value


def _split_bodies(op: str, params: dict[str, Any]) -> tuple[dict[str, Any], Sequence]:
    """A node's parameters, and apart from them the bodies that become its graphs."""
    if op == "scan":
        fixed, carried = compat.scan_arity(params)
        kept = {name: params[name] for name in ("length", "reverse")}
        return {**kept, "num_consts": fixed, "num_carry": carried}, [params["jaxpr"]]
    if op == "while":
        kept = {name: params[name] for name in ("cond_nconsts", "body_nconsts")}
        return kept, [params["cond_jaxpr"], params["body_jaxpr"]]
    if op == "cond":
        return {}, params["branches"]
    if op == "dot_general":
        # A GPU's default precision would round far more than a bound allows for.
        return {**params, "precision": (lax.Precision.HIGHEST,) * 2}, []
    return params, []
