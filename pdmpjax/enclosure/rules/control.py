"""Loops of a fixed length, and branches."""

from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
from jax import Array

from pdmpjax.enclosure.registry import Context, rule
from pdmpjax.enclosure.rules.logic import select
from pdmpjax.enclosure.rules.recursions import mean_value_step, reuses_carry
from pdmpjax.enclosure.values import (
    Taylor,
    as_span,
    as_taylor,
    filled,
    start,
    varies,
)
from pdmpjax.program import Graph, Node
from pdmpjax.program.graphs.graph import ancestors, run_scan

# How much a carried value holds. It must hold as much on every pass.
_PLAIN, _VARYING, _WITH_SLACK = range(3)


class _CarryGrewError(Exception):
    """The body gave back more than it was given, so it must be traced again."""


@rule("cond")
def _cond(context: Context, which: Any, *operands: Any) -> list[Any]:
    # Every branch runs, as it does under `vmap`. JAX has clamped the index.
    wanted, branches = sorted(context.wanted), context.node.graphs
    outputs = [
        context.enclose(Graph(tuple(branch.outputs[i] for i in wanted)), operands)
        for branch in branches
    ]
    chosen = (select(which, xs, context.horizon) for xs in zip(*outputs, strict=True))
    results = dict(zip(wanted, chosen, strict=True))
    return [results.get(i) for i in range(len(branches[0].outputs))]


@rule("scan")
def _scan(context: Context, *operands: Any) -> list[Any]:
    node, horizon = context.node, context.horizon
    fixed, carried = node.params["num_consts"], node.params["num_carry"]
    (body,), initial = node.graphs, operands[fixed : fixed + carried]
    live = _live_outputs(body, context.wanted, fixed, carried)
    needed = Graph(tuple(body.outputs[i] for i in live))
    levels = _likely_levels(body, operands, fixed, carried)

    def widened(carry: Sequence[Any]) -> list[Any]:
        return [
            _widen(x, levels[i], horizon) if i in live else None
            for i, x in enumerate(carry)
        ]

    def step(*args: Any) -> list[Any]:
        moving = [
            i for i in live if i < carried and isinstance(args[fixed + i], Taylor)
        ]
        found = None
        if reuses_carry(body, fixed, moving):
            found = mean_value_step(context, needed, args, [fixed + i for i in moving])
        results = dict(zip(live, found or context.enclose(needed, args), strict=True))
        outputs = [results.get(i) for i in range(len(body.outputs))]
        reached = list(map(max, levels, map(_level, outputs)))
        if reached != levels:
            levels[:] = reached
            raise _CarryGrewError
        return [*widened(outputs[:carried]), *outputs[carried:]]

    while True:
        args = [*operands[:fixed], *widened(initial), *operands[fixed + carried :]]
        try:
            return run_scan(node, step, args)
        except _CarryGrewError:
            continue


def _inputs_of(outputs: Sequence[Node]) -> set[int]:
    return {n.params["index"] for n in ancestors(outputs) if n.op == "input"}


def _live_outputs(
    body: Graph, wanted: frozenset[int], fixed: int, carried: int
) -> list:
    """The outputs that are wanted, and the carried values that they need."""
    live = set(wanted)
    while True:
        read = _inputs_of([body.outputs[i] for i in live])
        more = {i for i in range(carried) if fixed + i in read} - live
        if not more:
            return sorted(live)
        live |= more


def _likely_levels(body: Graph, operands: Any, fixed: int, carried: int) -> list[int]:
    """A first guess at the levels, which saves tracing the body over and over."""
    levels = list(map(_level, operands))
    sources = [_inputs_of([output]) for output in body.outputs[:carried]]
    real = [i for i in range(carried) if _is_real(operands[fixed + i])]
    for _ in real:
        for i in real:
            levels[fixed + i] = max(levels[j] for j in {fixed + i, *sources[i]})
    return levels[fixed : fixed + carried]


def _is_real(value: Any) -> bool:
    return jnp.issubdtype(start(value).dtype, jnp.floating)


def _level(value: Any) -> int:
    if isinstance(value, Taylor) and value.slack is not None:
        return _WITH_SLACK
    return _VARYING if varies(value) else _PLAIN


def _widen(value: Any, level: int, horizon: Array) -> Any:
    if level == _PLAIN:
        return value
    if not _is_real(value):
        return as_span(value)
    u = as_taylor(value, horizon)
    terms = u if level == _WITH_SLACK else u[:-1]
    return Taylor(*(filled(term, u.c0) for term in terms))
