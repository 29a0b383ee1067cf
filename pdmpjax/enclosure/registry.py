"""The table of rules, one an operation."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, NoReturn

import jax.numpy as jnp
from jax import Array

from pdmpjax.enclosure.values import varies
from pdmpjax.errors import UnsupportedOperationError
from pdmpjax.program import Graph, Node, Program
from pdmpjax.program.graphs import compat
from pdmpjax.program.rewrites.guards import value_range


class Context(NamedTuple):
    """What a rule knows besides its operands."""

    node: Node
    horizon: Array
    # Encloses a body of the node, given its arguments.
    enclose: Callable[[Graph, Sequence[Any]], list[Any]]
    # Encloses the one output of a program that the rule has traced.
    enclose_program: Callable[[Program, Sequence[Any]], Any]
    # Of several outputs, those that are used. A rule may return None for the others.
    wanted: frozenset[int]

    def refuse(self, detail: str = "") -> NoReturn:
        """Give up on proving a bound, naming the operation and the user's line."""
        line = compat.user_line(self.node.traceback)
        raise UnsupportedOperationError(self.node.op, line, detail)

    def require_real(self) -> None:
        """Give up if the result is a whole number."""
        if not jnp.issubdtype(self.node.dtype, jnp.floating):
            self.refuse("for integers that depend on the position")

    def of_operands(self, places: Sequence[int], operands: Sequence[Any]) -> Callable:
        """The operation as a function of some operands. The rest are fixed indices."""
        if any(varies(x) for i, x in enumerate(operands) if i not in places):
            self.refuse("for indices that depend on the position")

        def function(*values: Array) -> Array:
            given = dict(zip(places, values, strict=True))
            return self.node.apply(*(given.get(i, x) for i, x in enumerate(operands)))

        return function

    def floor(self, operand: int = 0) -> float:
        """A number that the code keeps an operand from going below."""
        return value_range(self.node.inputs[operand])[0]


# Called as `rule(context, *operands)` when at least one operand varies.
Rule = Callable[..., Any]

RULES: dict[str, Rule] = {}


def rule(*ops: str) -> Callable[[Rule], Rule]:
    """Register the rule for these operations."""

    def register(function: Rule) -> Rule:
        RULES.update(dict.fromkeys(ops, function))
        return function

    return register
