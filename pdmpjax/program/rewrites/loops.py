"""Take out of a `scan` all that need not be done in order, and vectorise it.

Only the recursion itself stays. What feeds it is computed before the loop, and what is
read from it afterwards. A step of a loop costs many times an entry of a vector.
"""

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from pdmpjax.program.graphs.graph import Node, ancestors, evaluate_from, run
from pdmpjax.program.graphs.linalg import FACTORISATIONS
from pdmpjax.program.graphs.program import Program
from pdmpjax.program.rewrites.guards import value_range

# The most numbers to hold at once. A longer loop may be there to save memory.
_MOST_HELD = 2**23
_LEAVES = frozenset({"input", "const", "literal"})
_REPEATS = frozenset({"broadcast_in_dim", "iota"})
# Each function, and the one that undoes it.
_UNDONE_BY = {"sqrt": "square", "exp": "log"}

Values = dict[Node, Any]


def with_loops_trimmed(program: Program) -> Callable[..., Any] | None:
    """The same function with its loops trimmed, if any of them can be."""
    scans = [n for n in program.graph.nodes if n.op == "scan" and n.uses_input]
    plans = {node: plan for node in scans if (plan := _Plan(node)).is_worthwhile()}
    if not plans:
        return None

    def step(node: Node, operands: list[Any]) -> Any:
        if node in plans:
            return plans[node].run(program.consts, operands)
        return run(node, program.consts, operands)

    return program.interpreted(step)


class _Plan:
    """How one scan is split. A state is a node whose value comes from the last step.

    Attributes:
        following: for each state, the node that is its value in the next step.
        counters: the states that only count, and so are known beforehand.
        core: the states that have to be carried.
        later: the other states, each after those that it reads.
    """

    def __init__(self, scan: Node) -> None:
        (self.body,), self.length = scan.graphs, scan.params["length"]
        self.reverse = scan.params["reverse"]
        found = {n.params["index"]: n for n in self.body.nodes if n.op == "input"}
        self.inputs = [found.get(i, Node("input")) for i in range(len(scan.inputs))]
        first, count = scan.params["num_consts"], scan.params["num_carry"]
        self.fixed, self.rows = self.inputs[:first], self.inputs[first + count :]
        self.carried = self.inputs[first : first + count]
        self.stacked = self.body.outputs[count:]
        self.following = dict(zip(self.carried, self.body.outputs, strict=False))
        self.counters = [state for state in self.carried if self._counts(state)]
        self._cancel_inverses(scan)
        self._sort_states()
        needed = ancestors([self.following[s] for s in self.core], self.following)
        self.inside = set(self.core)
        for node in needed:
            if node not in self.following and any(
                i in self.inside for i in node.inputs
            ):
                self.inside.add(node)

    def _counts(self, state: Node) -> bool:
        node = self.following[state]
        if node.op != "add" or node.dtype.kind != "i":
            return False
        return node.inputs[0] is state and node.inputs[1].op == "literal"

    def _cancel_inverses(self, scan: Node) -> None:
        """Carry x in place of `sqrt(x)` or `exp(x)`, if the next step undoes that."""
        outer = dict(zip(self.inputs, scan.inputs, strict=True))
        for node in self.body.nodes:
            if node.op != "input":
                outer[node] = replace(node, inputs=tuple(outer[i] for i in node.inputs))
            elif node in self.carried:
                outer[node] = node
        for node in self.body.nodes:
            last = self.following.get(node.inputs[0]) if node.inputs else None
            if last is None or _UNDONE_BY.get(last.op) != node.op:
                continue
            if node.dtype.kind != "f":  # A complex logarithm wraps its angle.
                continue
            # The root of a negative number must stay NaN.
            if last.op == "exp" or value_range(outer[last.inputs[0]])[0] >= 0:
                self.following[node] = last.inputs[0]

    def _sort_states(self) -> None:
        reads = {s: self._reads([node]) for s, node in self.following.items()}
        self.core = [state for state in self.following if state not in self.counters]
        self.later: list[Node] = []
        self.sums = {
            state
            for state in self.carried
            if state not in self._reads(self.stacked)
            and all(state not in reads[other] for other in reads if other is not state)
            and self._adds_to(state, self.following[state])
        }
        while unread := [
            state
            for state in self.core
            if state in self.sums or all(state not in reads[s] for s in self.core)
        ]:
            self.core = [state for state in self.core if state not in unread]
            self.later[:0] = unread

    def _reads(self, nodes: Sequence[Node]) -> set[Node]:
        return {n for n in ancestors(nodes, self.following) if n in self.following}

    def _adds_to(self, state: Node, node: Node) -> bool:
        """Whether the node is the state, plus what does not depend on it."""
        while node is not state:
            reading = [state in self._reads([i]) for i in node.inputs]
            signs = {"add": ([True, False], [False, True]), "sub": ([True, False],)}
            if reading not in signs.get(node.op, ()) or node.dtype.kind != "f":
                return False
            node = node.inputs[reading.index(True)]
        return True

    def is_worthwhile(self) -> bool:
        """Whether anything would leave the loop, and all of that safely can."""
        moved = [n for n in self.body.nodes if n not in self.inside]
        moved = [n for n in moved if n.op not in _LEAVES | _REPEATS]
        if not self.length or not moved or not all(map(_can_move, moved)):
            return False
        held = [*moved, *self._read_later()]
        sizes = (math.prod(node.shape) for node in held if node.aval is not None)
        return self.length * sum(sizes) <= _MOST_HELD and all(
            node.aval is not None for node in self._read_later()
        )

    def _read_later(self) -> list[Node]:
        """What the loop has to hand on from each step."""
        ends = [*self.stacked, *(self.following[state] for state in self.later)]
        reached = ancestors(ends, {*self.inside, *self.following})
        return [node for node in reached if node in self.inside]

    def _fed(self) -> list[Node]:
        """What the loop has to be given for each step."""
        ends = [self.following[state] for state in self.core]
        kept = self.inside | {n for n in self.body.nodes if n.op in _REPEATS}
        stops = {n for n in self.body.nodes if n not in kept} | set(self.core)
        return [n for n in ancestors(ends, stops) if n not in kept]

    def run(self, consts: Sequence[Any], operands: Sequence[Any]) -> list[Any]:
        """The scan's outputs."""
        given = dict(zip(self.inputs, operands, strict=True))
        fixed, rows = _only(given, self.fixed), _only(given, self.rows)
        first = {state: evaluate_from([state], given)[0] for state in self.following}
        last: Values = {}

        def every_step(nodes: Sequence[Node], zeros: Iterable[Node] = ()) -> list:
            same = fixed | {node: jnp.zeros(node.shape, node.dtype) for node in zeros}
            return jax.vmap(
                lambda xs: evaluate_from(nodes, same | _zipped(rows, xs), consts),
                axis_size=self.length,
            )(list(rows.values()))

        for state in self.counters:
            stride = self.following[state].inputs[1].params["value"]
            shape = (self.length + 1, *state.shape)
            steps = lax.broadcasted_iota(stride.dtype, shape, 0)
            counts = jnp.asarray(first[state])[None] + stride * steps
            rows[state] = counts[-2::-1] if self.reverse else counts[:-1]
            last[state] = counts[-1]
        if self.core:
            fed = self._fed()
            varying = [n for n in fed if not set(ancestors([n])).isdisjoint(rows)]
            steady = [n for n in fed if n not in varying]
            ends, handed = self._loop(
                consts,
                _zipped(steady, evaluate_from(steady, fixed, consts)),
                _zipped(varying, every_step(varying)),
                _only(first, self.core),
            )
            last, rows = last | ends, rows | handed
        for state in self.later:
            if state in self.sums:
                (terms,) = every_step(
                    [self.following[state]], [state] * bool(state.aval)
                )
                last[state] = first[state] + jnp.sum(terms, axis=0, dtype=terms.dtype)
            else:
                (values,) = every_step([self.following[state]])
                rows[state], last[state] = self._delayed(first[state], values)
        return [*(last[state] for state in self.carried), *every_step(self.stacked)]

    def _loop(
        self, consts: Sequence[Any], steady: Values, rows: Values, first: Values
    ) -> tuple[Values, Values]:
        """The last states, and the values at every step that are read later."""
        following, handed = [self.following[s] for s in first], self._read_later()

        def step(carry: list, xs: list) -> tuple[list, list]:
            given = steady | _zipped(rows, xs) | _zipped(first, carry)
            found = evaluate_from([*following, *handed], given, consts)
            return found[: len(following)], found[len(following) :]

        last, stacked = lax.scan(
            step, list(first.values()), list(rows.values()), self.length, self.reverse
        )
        return _zipped(first, last), _zipped(handed, stacked)

    def _delayed(self, first: Array, values: Array) -> tuple[Array, Array]:
        """The values one step late, and the one that is left over."""
        first = jnp.asarray(first, values.dtype)[None]
        if self.reverse:
            return jnp.concatenate([values[1:], first]), values[0]
        return jnp.concatenate([first, values[:-1]]), values[-1]


def _can_move(node: Node) -> bool:
    """Loops, branches, callbacks and factorisations do not gain from `vmap`."""
    if node.aval is None:
        return node.op in ("split", "unstack")
    return node.op not in FACTORISATIONS


def _only(values: Mapping[Node, Any], nodes: Iterable[Node]) -> Values:
    return {node: values[node] for node in nodes}


def _zipped(nodes: Iterable[Node], values: Iterable[Any]) -> Values:
    return dict(zip(nodes, values, strict=True))
