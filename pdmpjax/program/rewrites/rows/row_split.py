"""Splits a function into a term for each row of data, and the rest."""

from collections.abc import Callable, Collection, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from pdmpjax.errors import NoRowsError
from pdmpjax.program.compiling.compiled import run_compiled
from pdmpjax.program.compiling.ownership import owned
from pdmpjax.program.graphs.affine import is_affine_step
from pdmpjax.program.graphs.graph import Node, ancestors, evaluate_from
from pdmpjax.program.graphs.program import Program
from pdmpjax.program.rewrites.continuity import may_jump
from pdmpjax.program.rewrites.rows.row_sums import RowSums, refusal, sums_by_length

_ADDING = frozenset(
    {"add", "sub", "neg", "reduce_sum", "guard"}
    | {"broadcast_in_dim", "reshape", "squeeze"}
)


class Rows(NamedTuple):
    """A function of x that equals `rest(x)`, plus `term(x, row)` for each row.

    Attributes:
        data: a pytree of arrays with the rows on axis 0.
        may_jump: False if any jump is known to be a wall at which `rest` ends.
    """

    rest: Callable[[Array], Array]
    term: Callable[[Array, Any], Array]
    data: Any
    may_jump: bool = True

    @property
    def num_rows(self) -> int:
        return len(jax.tree.leaves(self.data)[0])


def split_by_rows(program: Program) -> Rows:
    """The rows of a scalar function's longest sums.

    Raises:
        NoRowsError: naming the operation and the line that stand in the way.
    """
    (output,), nodes = program.graph.outputs, program.graph.nodes
    count, sums = _longest_sums(nodes)
    row_sums = RowSums(sums)
    if not row_sums.columns:
        raise refusal(sums[0], "is the longest sum, and it reads no rows of data")
    shared = list(row_sums.shared)
    _require_separate(output, sums, shared, count)

    outside = ancestors([output, *shared], set(sums))
    summaries = _summaries([n for n in outside if n not in sums], shared, count)
    data, known = _computed(program, row_sums, summaries)
    inputs = [node for node in nodes if node.op == "input"]

    def evaluate(wanted: Sequence[Node], x: Array, totals: Sequence[Any]) -> list[Any]:
        given = known | dict.fromkeys(inputs, x) | dict(zip(sums, totals, strict=True))
        return evaluate_from(wanted, given, program.consts)

    def zeros() -> list[Array]:
        return [jnp.zeros(node.shape, node.dtype) for node in sums]

    def term(x: Array, row: Sequence[Array]) -> Array:
        values = dict(zip(shared, evaluate(shared, x, zeros()), strict=True))
        totals = row_sums([entry[None] for entry in row], values)
        # The output is affine in the sums, so its slope in them weighs each row.
        return jax.jvp(lambda s: evaluate([output], x, s)[0], [zeros()], [totals])[1]

    jumps = may_jump(program.graph, _added_guards(output, sums))
    return Rows(lambda x: evaluate([output], x, zeros())[0], term, data, jumps)


def _added_guards(output: Node, sums: Sequence[Node]) -> set[Node]:
    """The support checks that are added to the output outside the rows."""
    terms, pending = set(), [output]
    while pending:
        node = pending.pop()
        if node.op in _ADDING and node not in sums and node not in terms:
            terms.add(node)
            pending += node.inputs[1:2] if node.op == "guard" else node.inputs
    return {node for node in terms if node.op == "guard"}


def _longest_sums(nodes: Sequence[Node]) -> tuple[int, list[Node]]:
    found = sums_by_length(nodes)
    count = max(found, default=1)
    # The last such operation is the one that ends the long axis.
    for node in reversed(nodes):
        reads = [i for i in node.inputs if i.uses_input and i.op != "input"]
        if node.uses_input and _longest_axis(node, reads) > count:
            raise refusal(node, "combines many values, and not by a sum of rows")
    if not found:
        raise NoRowsError("it has no sum that depends on the position")
    return count, found[count]


def _longest_axis(node: Node, inputs: Sequence[Node]) -> int:
    steps = node.params["length"] if node.op == "scan" else 0
    return max([steps, *(n for i in inputs if i.aval is not None for n in i.shape)])


def _require_separate(
    output: Node, sums: Sequence[Node], shared: Sequence[Node], count: int
) -> None:
    """Raise unless the rows meet in these sums alone, and the sums are only scaled."""
    for node in ancestors(shared):
        if node in sums:
            raise refusal(node, "adds up all the rows for use in each of them")
    after = set(sums)
    for node in ancestors([output, *shared], set(sums)):
        if node in sums:
            continue
        if not after.isdisjoint(node.inputs):
            if not _is_affine(node, after):
                raise refusal(node, "is not linear in the sum over the rows")
            after.add(node)
    for node in reversed(ancestors([output, *shared], set(sums))):
        if node.uses_input and node not in sums and _touches_rows(node, count):
            raise refusal(node, "may let the rows depend on one another")


def _is_affine(node: Node, live: Collection[Node]) -> bool:
    if node.op == "convert_element_type":
        return node.dtype in (jnp.float32, jnp.float64)
    if node.op in ("select_n", "guard"):
        return node.inputs[0] not in live
    return is_affine_step(node, live)


def _touches_rows(node: Node, count: int) -> bool:
    return any(n.aval is not None and count in n.shape for n in (node, *node.inputs))


def _summaries(
    outside: Sequence[Node], shared: Sequence[Node], count: int
) -> list[Node]:
    """What is read of all the rows at once, such as a mean. It depends on data only."""
    read = [*shared, *(i for node in outside if node.uses_input for i in node.inputs)]
    return [
        node
        for node in dict.fromkeys(read)
        if not node.uses_input
        and node.op != "const"
        and any(_touches_rows(n, count) for n in ancestors([node]))
    ]


def _computed(
    program: Program, row_sums: RowSums, summaries: Sequence[Node]
) -> tuple[list[Array], dict[Node, Any]]:
    """The columns and the summaries. Data that serve as they are are not copied."""
    columns = {
        (node, axis): program.consts[node.params["index"]]
        for node, axis in row_sums.columns
        if node.op == "const" and axis == 0
    }
    missing = [column for column in row_sums.columns if column not in columns]

    def compute(consts: Any) -> tuple[list[Array], list[Array]]:
        found = evaluate_from([node for node, _ in missing], {}, consts)
        moved = [jnp.moveaxis(x, c[1], 0) for x, c in zip(found, missing, strict=True)]
        return moved, evaluate_from(summaries, {}, consts)

    made, values = [], []
    if missing or summaries:
        made, values = owned(run_compiled(compute, program.consts))
    columns.update(zip(missing, made, strict=True))
    data = [columns[column] for column in row_sums.columns]
    return data, dict(zip(summaries, values, strict=True))
