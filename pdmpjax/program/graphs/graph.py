"""A traced function as an immutable graph, equal to any other of the same structure."""

from __future__ import annotations

from collections.abc import Callable, Container, Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import jax
import numpy as np
from jax import lax
from jax.extend import core, source_info_util

from pdmpjax.program.graphs import compat


@dataclass(frozen=True, eq=False, repr=False)
class Node:
    """One operation: a JAX primitive by name, or one of the kinds below.

    `input` and `const` (parameter `index`) are the function's arguments and data,
    `literal` (`value`) is a scalar, and `result` (`index`) picks one output of a node
    that has several. `scan`, `cond` and `while` hold their bodies as `graphs`.
    """

    op: str
    inputs: tuple[Node, ...] = ()
    params: Mapping[str, Any] = field(default_factory=dict)
    aval: Any = None
    primitive: core.Primitive | None = None
    graphs: tuple[Graph, ...] = ()
    traceback: Any = None

    @property
    def shape(self) -> tuple[int, ...]:
        return self.aval.shape

    @property
    def dtype(self) -> Any:
        return self.aval.dtype

    @cached_property
    def uses_input(self) -> bool:
        """Whether this depends on an argument of its graph, and not on data alone."""
        return self.op == "input" or any(i.uses_input for i in self.inputs)

    @cached_property
    def signature(self) -> Hashable:
        """Everything that defines the operation, apart from its inputs."""
        aval = None if self.aval is None else (self.shape, self.dtype)
        return self.op, self.primitive, frozen(self.params), self.graphs, aval

    def with_inputs(self, inputs: Sequence[Node], **changes: Any) -> Node:
        new = replace(self, inputs=tuple(inputs), **changes)
        _ = new.uses_input  # Cached in order, so that it never recurses deeply.
        return new

    def apply(self, *args: Any, params: Mapping[str, Any] | None = None) -> Any:
        """Run this node's primitive, with its own parameters unless given others."""
        assert self.primitive is not None
        chosen = self.params if params is None else params
        return compat.bind(self.primitive, args, chosen)


@dataclass(frozen=True, eq=False, repr=False)
class Graph:
    """The nodes that `outputs` need. Data is not part of it, so it can key a cache."""

    outputs: tuple[Node, ...]

    @cached_property
    def nodes(self) -> tuple[Node, ...]:
        return ancestors(self.outputs)

    @cached_property
    def results_used(self) -> Mapping[Node, frozenset[int]]:
        """For each node with several outputs, those that are needed."""
        used: dict[Node, frozenset[int]] = {}
        for node in self.nodes:
            if node.op == "result":
                (source,) = node.inputs
                used[source] = used.get(source, frozenset()) | {node.params["index"]}
        return used

    def walk(self) -> Iterable[Node]:
        """Every node, those in the bodies of loops and branches too."""
        for node in self.nodes:
            yield node
            for graph in node.graphs:
                yield from graph.walk()

    @cached_property
    def operations(self) -> frozenset[str]:
        """The name of every operation, however deeply nested."""
        names = {node.op for node in self.walk()}
        for body in (body for node in self.walk() for body in compat.bodies(node)):
            names.update(eqn.primitive.name for eqn in compat.equations(body))
        return frozenset(names)

    @cached_property
    def _structure(self) -> Hashable:
        number = {node: i for i, node in enumerate(self.nodes)}
        steps = tuple(
            (node.signature, tuple(number[i] for i in node.inputs))
            for node in self.nodes
        )
        return steps, tuple(number[node] for node in self.outputs)

    @cached_property
    def _hash(self) -> int:
        return hash(self._structure)

    def __hash__(self) -> int:
        return self._hash

    def __eq__(self, other: object) -> bool:
        if self is other:
            return True
        return isinstance(other, Graph) and self._structure == other._structure

    def evaluate(self, consts: Sequence[Any], args: Sequence[Any]) -> list[Any]:
        """Compute the outputs."""
        return self.interpret(consts, args, lambda node, xs: run(node, consts, xs))

    def interpret(
        self,
        consts: Sequence[Any],
        args: Sequence[Any],
        step: Callable[[Node, list[Any]], Any],
    ) -> list[Any]:
        """Compute the outputs, with `step(node, operands)` doing each operation."""
        values = _interpreted(self.nodes, {}, consts, args, step)
        return [values[node] for node in self.outputs]


def evaluate_from(
    outputs: Sequence[Node], given: Mapping[Node, Any], consts: Sequence[Any] = ()
) -> list[Any]:
    """Compute nodes from the values of others, which cut them off from any input."""
    nodes = [node for node in ancestors(outputs, given) if node not in given]
    values = _interpreted(nodes, given, consts, (), lambda n, xs: run(n, consts, xs))
    return [values[node] for node in outputs]


def _interpreted(
    nodes: Iterable[Node],
    given: Mapping[Node, Any],
    consts: Sequence[Any],
    args: Sequence[Any],
    step: Callable[[Node, list[Any]], Any],
) -> dict[Node, Any]:
    values = dict(given)
    for node in nodes:
        if node.op in ("input", "const"):
            source = args if node.op == "input" else consts
            values[node] = source[node.params["index"]]
        elif node.op == "literal":
            values[node] = node.params["value"]
        elif node.op == "result":
            values[node] = values[node.inputs[0]][node.params["index"]]
        else:
            # Whatever is traced from here keeps pointing at the user's line.
            with source_info_util.user_context(node.traceback):
                values[node] = step(node, [values[i] for i in node.inputs])
    return values


def ancestors(outputs: Sequence[Node], stops: Container[Node] = ()) -> tuple[Node, ...]:
    """`outputs` and all they depend on as far as `stops`, each after its inputs."""
    order: dict[Node, None] = {}
    stack = [(node, False) for node in reversed(outputs)]
    while stack:
        node, ready = stack.pop()
        if ready:
            order[node] = None
        elif node not in order:
            stack.append((node, True))
            if node not in stops:
                stack.extend((i, False) for i in reversed(node.inputs))
    return tuple(order)


def run(
    node: Node,
    consts: Sequence[Any],
    args: Sequence[Any],
    step: Callable[[Node, list[Any]], Any] | None = None,
) -> Any:
    """Do one operation on ordinary arrays, with any `step` doing those of its body."""
    if node.op in compat.CUSTOM_DERIVATIVES:
        # The user's rules expect JAX arrays, and data may be held as NumPy's.
        return compat.with_custom_derivative(
            node.primitive, [*map(jax.device_put, args)], node.params
        )
    if not node.graphs:
        return node.apply(*args)
    inner = step or (lambda node, xs: run(node, consts, xs))
    bodies = [lambda *xs, g=g: g.interpret(consts, xs, inner) for g in node.graphs]
    if node.op == "cond":
        return lax.switch(args[0], bodies, *args[1:])
    if node.op == "scan":
        return run_scan(node, bodies[0], args)
    return _run_while(node, bodies[0], bodies[1], args)


def _run_while(node: Node, test: Callable, body: Callable, args: Sequence[Any]) -> list:
    tested, used = node.params["cond_nconsts"], node.params["body_nconsts"]

    def going(carry: list) -> Any:
        return test(*args[:tested], *carry)[0]

    def step(carry: list) -> list:
        new, lanes = body(*args[tested : tested + used], *carry), going(carry)
        if np.ndim(lanes) == 0:
            return new
        # Under `vmap` each lane has its own test, and one that has ended stays put.
        axes = tuple(range(lanes.ndim))
        return [
            lax.select(lax.broadcast_in_dim(lanes, a.shape, axes), a, b)
            for a, b in zip(new, carry, strict=True)
        ]

    first = list(args[tested + used :])
    return lax.while_loop(lambda carry: jax.numpy.any(going(carry)), step, first)


def run_scan(node: Node, body: Callable[..., list[Any]], args: Sequence[Any]) -> list:
    """Run a `scan` node with the given body. Each operand may be a pytree."""
    fixed, carried = node.params["num_consts"], node.params["num_carry"]

    def step(carry: list, xs: list) -> tuple[list, list]:
        outputs = body(*args[:fixed], *carry, *xs)
        return outputs[:carried], outputs[carried:]

    carry, ys = lax.scan(
        step,
        list(args[fixed : fixed + carried]),
        list(args[fixed + carried :]),
        length=node.params["length"],
        reverse=node.params["reverse"],
    )
    return [*carry, *ys]


def frozen(value: Any, with_rules: bool = True) -> Hashable:
    """A key that is equal only for equal parameters.

    Without `with_rules` it ignores custom derivatives, which compiled code never runs.
    """
    if isinstance(value, jax.core.Tracer):
        return object()
    if isinstance(value, Mapping):
        return tuple((name, frozen(value[name], with_rules)) for name in sorted(value))
    if isinstance(value, tuple | list):
        return tuple(frozen(item, with_rules) for item in value)
    if isinstance(value, np.ndarray | np.generic | jax.Array):
        return value.dtype, value.shape, compat.as_numpy(value).tobytes()
    if isinstance(value, float):
        return value.hex()  # NaN does not equal itself.
    if compat.is_jaxpr(value):
        return _frozen_jaxpr(value, with_rules)
    try:
        hash(value)
    except TypeError:
        return object()
    return value


def _frozen_jaxpr(closed: Any, with_rules: bool) -> Hashable:
    jaxpr, consts = compat.opened(closed)
    number = {var: i for i, var in enumerate((*jaxpr.constvars, *jaxpr.invars))}

    def name(atom: Any) -> Hashable:
        if isinstance(atom, core.Literal):
            return frozen(np.asarray(atom.val, getattr(atom.aval, "dtype", None)))
        return number.setdefault(atom, len(number))

    def params(eqn: Any) -> Hashable:
        ruled = eqn.primitive.name in compat.CUSTOM_DERIVATIVES and not with_rules
        return frozen(compat.callee(eqn.params) if ruled else eqn.params, with_rules)

    equations = tuple(
        (eqn.primitive, params(eqn), *map(name, (*eqn.invars, *eqn.outvars)))
        for eqn in jaxpr.eqns
    )
    return equations, tuple(map(name, jaxpr.outvars)), frozen(list(consts))
