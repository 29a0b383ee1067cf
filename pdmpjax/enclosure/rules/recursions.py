"""A loop's step in mean-value form, so that radii shrink wherever errors really do.

In `m + g (y - m)` the two uses of m would each add their radius, and a filter's radii
would grow by `1 + g` a step. So the step is enclosed on the carried polynomials alone,
and their radii go through limits on its Jacobian, here `1 - g`.
"""

import math
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from pdmpjax.enclosure.registry import Context
from pdmpjax.enclosure.values import (
    Span,
    Taylor,
    as_taylor,
    between,
    filled,
    start,
    total,
    value_range,
    varies,
)
from pdmpjax.errors import UnsupportedOperationError
from pdmpjax.program import REWRITES, Graph, Node, trace
from pdmpjax.program.compiling.barrier import computed_once

_MOST_CARRIED, _LARGEST_JACOBIAN = 64, 8192
# The derivative of these is not that of their value.
_OPAQUE = frozenset({"stop_gradient", "guard", "while", "scan", "cond"})


def reuses_carry(body: Graph, fixed: int, carried: Sequence[int]) -> bool:
    """Whether a small carried value reaches its own next one by several routes."""
    if any(node.op in _OPAQUE for node in body.nodes):
        return False
    size = sum(math.prod(body.outputs[i].shape) for i in carried)
    width = sum(math.prod(output.shape) for output in body.outputs)
    if size > _MOST_CARRIED or size * width > _LARGEST_JACOBIAN:
        return False
    return any(_routes(body, fixed + i, body.outputs[i]) > 1 for i in carried)


def _routes(body: Graph, source: int, output: Node) -> int:
    counts: dict[Node, int] = {}
    for node in body.nodes:
        is_source = node.op == "input" and node.params["index"] == source
        counts[node] = min(2, is_source + sum(counts[i] for i in node.inputs))
    return counts[output]


def mean_value_step(
    context: Context, body: Graph, args: Sequence[Any], carried: Sequence[int]
) -> list[Any] | None:
    """The body's outputs, or None if they may jump. `carried` are places in `args`."""
    horizon = context.horizon
    if _may_jump(context, body, args):
        return None
    exact = [Taylor(*x[:3]) if i in carried else x for i, x in enumerate(args)]
    outputs = context.enclose(body, exact)
    reached = [i for i, x in enumerate(outputs) if varies(x)]
    given = [i for i, x in enumerate(args) if varies(x)]

    def jacobian(*values: Array) -> Array:
        def step(*carry: Array) -> Array:
            plain = dict(zip(given, values, strict=True)) | dict(
                zip(carried, carry, strict=True)
            )
            found = context.enclose(body, [plain.get(i, x) for i, x in enumerate(args)])
            return jnp.concatenate([jnp.ravel(found[i]) for i in reached])

        carry = [values[given.index(i)] for i in carried]
        blocks = jax.jacfwd(step, range(len(carry)))(*carry)
        return jnp.concatenate([b.reshape(len(b), -1) for b in blocks], axis=1)

    program = trace(jacobian, *(start(args[i]) for i in given), rewrites=REWRITES)
    boxes = [between(*value_range(as_taylor(args[i], horizon), horizon)) for i in given]
    try:
        low, high = value_range(
            context.enclose_program(program, computed_once(boxes)), horizon
        )
    except UnsupportedOperationError:  # A rule may stop short of this derivative.
        return None
    sizes = computed_once(jnp.maximum(high, -low))
    for name in ("rad", "slack"):
        terms = [getattr(args[i], name) for i in carried]
        if all(term is None for term in terms):
            continue
        errors = [
            filled(t, args[i].c0).ravel() for t, i in zip(terms, carried, strict=True)
        ]
        extra = jnp.sum(sizes * jnp.concatenate(errors), axis=1)
        for i in reached:
            u = as_taylor(outputs[i], horizon)
            own, extra = extra[: u.c0.size].astype(u.c0.dtype), extra[u.c0.size :]
            grown: Any = total(getattr(u, name), own.reshape(u.c0.shape))
            outputs[i] = u._replace(**{name: grown})
    return outputs


def _may_jump(context: Context, body: Graph, args: Sequence[Any]) -> bool:
    """Whether the body makes slack or whole numbers of its own."""
    # Each gets a slope, or it would pass for a box, whose ranges are all slack.
    smooth = [
        x._replace(c1=filled(x.c1, x.c0), slack=None) if isinstance(x, Taylor) else x
        for x in args
    ]
    outputs = jax.eval_shape(lambda: context.enclose(body, smooth))
    return any(
        isinstance(x, Span) or getattr(x, "slack", None) is not None
        for x in (*smooth, *outputs)
    )
