"""The automatic bounds for local clocks: one straight line over a clock's horizon."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from pdmpjax.bounds.automatic import FOR_A_PROOF, Automatic, Certified, Estimated
from pdmpjax.enclosure import Taylor, enclose_program
from pdmpjax.enclosure.values import filled, total
from pdmpjax.errors import UnsupportedOperationError
from pdmpjax.process import Bound
from pdmpjax.process.bounding import Unproven
from pdmpjax.process.horizon import UNLIMITED, AdaptiveHorizon
from pdmpjax.process.local import LocalClocks, LocalProcess
from pdmpjax.process.local.visit import LocalLimiter, arguments_of, row_shapes
from pdmpjax.program import REWRITES, trace

# Each clock sees few outcomes, so it must learn more from each than a global one does.
_BRISK = AdaptiveHorizon(initial=1.5, grow=1.12, shrink=0.94)
_CAUTIOUS = AdaptiveHorizon(initial=0.5, grow=1.02, shrink=0.8)
# t <= a + t² / 4a for any a. This share of the horizon gives the lowest chord.
_WAIST = 8**-0.5


def require_local(bound: Bound) -> None:
    """Refuse a bound that cannot be made for one clock at a time."""
    if not isinstance(bound, Automatic | Certified | Estimated):
        raise ValueError(
            f"{type(bound).__name__} bounds a whole rate, and local clocks each need "
            "their own. Leave out `bound`, or use pdmp.bounds.Certified or Estimated."
        )
    if not isinstance(bound.horizon, AdaptiveHorizon | None):
        raise ValueError(
            "Each local clock adapts its own horizon. Leave out `horizon`, or give a "
            "pdmp.bounds.AdaptiveHorizon."
        )


def local_limiter(
    bound: Any, process: LocalProcess, family: LocalClocks, x: Array
) -> LocalLimiter:
    """`bound`, made ready for a family whose clocks read vectors shaped like `x`."""
    if isinstance(bound, Estimated):
        return _estimated(bound, process, family)
    try:
        return _certified(bound, process, family, x)
    except UnsupportedOperationError as error:
        if isinstance(bound, Certified):
            raise
        limiter = _estimated(Estimated(horizon=bound.horizon), process, family)
        return limiter._replace(unproven=Unproven(error.reason, FOR_A_PROOF))


def _certified(
    bound: Any, process: LocalProcess, family: LocalClocks, x: Array
) -> LocalLimiter:
    def rate(x: Array, v: Array, row: Any) -> Array:
        return jnp.asarray(family.rate(x, v, *arguments_of(row)), x.dtype)

    def enclosed(x: Array, v: Array, loose: Any, row: Any, horizon: Array) -> Taylor:
        if loose is None:
            state: Any = process.flow.enclosed(x, v)
        else:
            state = _cone(x, v, loose, process.speed, horizon)
        return enclose_program(program, [*state, *jax.tree.leaves(row)], horizon)

    row, time = row_shapes(family), np.zeros((), x.dtype)
    program = trace(rate, x, x, row, rewrites=REWRITES)
    loose = family.loose[0] if family.loose.any() else None
    enclosure = trace(enclosed, x, x, loose, row, time)

    def line(x: Array, v: Array, mask: Any, row: Any, horizon: Array) -> Any:
        box = enclosure(x, v, loose if mask is None else mask, row, horizon)
        height, slope, bend = (
            filled(term, box.c0)
            for term in (total(box.c0, box.slack), box.c1, total(box.mid, box.rad))
        )
        # The chord of a convex parabola, or the middle tangent of a concave one.
        lift = jnp.maximum(-bend, 0) * horizon * horizon / 4
        return height + lift, slope + bend * horizon

    shape = jax.tree.unflatten(enclosure.out_tree, enclosure.graph.outputs)
    exact = shape.mid is None and shape.rad is None and shape.slack is None
    horizon = bound.horizon or (UNLIMITED if exact else _BRISK)
    return LocalLimiter(line, horizon, certified=True, lenient=True)


def _cone(
    x: Array, v: Array, loose: Array, speed: float, horizon: Array
) -> tuple[Taylor, Taylor]:
    """Enclose all paths on which the loose coordinates stay within `speed`."""
    reach = jnp.where(loose, jnp.maximum(jnp.abs(v), speed), 0)
    known, waist = jnp.where(loose, 0, v), _WAIST * horizon
    position = Taylor(x, known, rad=reach * (0.25 / waist), slack=reach * waist)
    return position, Taylor(known, slack=reach)


def _estimated(bound: Any, process: LocalProcess, family: LocalClocks) -> LocalLimiter:
    def line(x: Array, v: Array, loose: Any, row: Any, horizon: Array) -> Any:
        grid = np.linspace(0, 1, bound.points, dtype=x.dtype) * horizon
        rates = jax.vmap(
            lambda t: family.rate(*process.flow(x, v, t), *arguments_of(row))
        )(grid).astype(x.dtype)
        slope = (rates[-1] - rates[0]) / horizon
        margin = bound.safety * jnp.max(jnp.abs(jnp.diff(rates, 2)))
        return jnp.max(rates - slope * grid) + margin, slope

    return LocalLimiter(line, bound.horizon or _CAUTIOUS, False, False, Unproven())
