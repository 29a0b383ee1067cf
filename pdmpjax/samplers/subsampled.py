"""Zig-Zag with exact subsampling (Bierkens, Fearnhead and Roberts 2019, section 4)."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from pdmpjax.arguments import as_count, flatten_like, is_traced
from pdmpjax.arrays import branchless
from pdmpjax.bounds import Automatic, Certified, FixedHorizon
from pdmpjax.bounds.rows import (
    RADII,
    Expansion,
    RowGradient,
    RowTables,
    Watch,
    expansion,
    limits_along,
    row_tables,
)
from pdmpjax.envelope import Envelope
from pdmpjax.errors import NoRowsError
from pdmpjax.preconditioners import Affine, Frame
from pdmpjax.process import Bound, Clock, Limiter, LinearFlow, Problem, Process, Query
from pdmpjax.process.lanes import only_if
from pdmpjax.program import REWRITES, trace
from pdmpjax.program.compiling.compiled import run_compiled
from pdmpjax.program.graphs.affine import with_affine_maps_joined
from pdmpjax.program.rewrites.rows.row_split import Rows
from pdmpjax.samplers.base import Sampler, walls
from pdmpjax.samplers.zigzag import flip, flip_against
from pdmpjax.targets import BaseTarget, Model, Potential
from pdmpjax.targets.mode import find_mode
from pdmpjax.targets.model import trace_density


@dataclass(frozen=True)
class SubsampledZigZag(Sampler):
    """Zig-Zag that reads a few random rows an iteration, and is still exact.

    Args:
        control_variates: correct each row by its expansion about a reference point. The
            cost of an effective draw then does not grow with the number of rows.
        reference: that point, as a position. By default it is the mode. A poor one
            costs time, not accuracy.
        batch_size: the rows that an iteration reads.
    """

    control_variates: bool = True
    reference: Any = None
    batch_size: int = 4
    _tables: RowTables | None = field(default=None, repr=False, kw_only=True)

    reads_all_data: ClassVar[bool] = False
    allows_refit: ClassVar[bool] = False

    def __post_init__(self) -> None:
        as_count("batch_size", self.batch_size)

    def supports_target(self, target: BaseTarget) -> bool:
        return not target.has_atoms

    def check_bound(self, bound: Bound) -> None:
        if not isinstance(bound, Automatic | Certified):
            raise ValueError(
                "SubsampledZigZag derives its bound from the rows. Leave out `bound`."
            )

    def epochs_per_iteration(self, model: Model) -> float:
        return self.batch_size / model.rows.num_rows

    def prepared_for(
        self, model: Model, frame: Affine, watch: Watch = lambda rate: None
    ) -> "SubsampledZigZag":
        """The sampler with its bounds."""
        rows, given = required_rows(model), self.reference
        if given is not None:
            given = flatten_like(given, model.layout, "reference", model.start.dtype)

        def reference(frame: Affine) -> Array:
            if given is not None:
                return frame.inverse(given)
            if frame.centre is None:
                return frame.inverse(find_mode(model.potential, model.start))
            # A solve here would keep the whole pass from compiling as one function.
            return jnp.zeros_like(model.start)

        def expanded(frame: Affine) -> tuple[Expansion, Array]:
            y = reference(frame)
            prior, row_gradient = _parts(model, frame)
            found = expansion(
                row_gradient, rows.data, y, jnp.diag(jax.jacfwd(prior)(y))
            )
            plain = not self.control_variates
            return found, jnp.asarray(plain and _grows_without_limit(model))

        about, unbounded = run_compiled(expanded, frame)
        watch(0.0)
        gradient = _parts(model, frame)[1]
        found = row_tables(gradient, rows.data, about, self.control_variates, watch)
        if not is_traced(found):
            _require_usable(found, unbounded)
        return replace(self, _tables=found)

    def process(self, potential: Potential) -> Process:
        model, tables = potential.model, self._tables
        assert tables is not None
        prior, row_gradient = _parts(model, potential.frame)

        def known(y: Array, v: Array) -> Array:
            return v * (prior(y) + tables.expansion(y))

        def noise(key: Array) -> tuple[Any, Array]:
            rows = tables.lots[
                jax.random.randint(key, (self.batch_size,), 0, tables.total)
            ]
            weights = tables.total / (
                self.batch_size * tables.shares[rows].astype(potential.dtype)
            )
            chosen = jax.tree.map(lambda x: jnp.asarray(x)[rows], model.rows.data)
            return chosen, weights

        def rate(y: Array, v: Array, drawn: tuple[Any, Array]) -> Array:
            rests = jax.vmap(lambda row: tables.rest(row_gradient, y, row))(drawn[0])
            return known(y, v) + v * jnp.sum(drawn[1][:, None] * rests, axis=0)

        def velocity(key: Array, y: Array) -> Array:
            return jax.random.rademacher(key, y.shape, y.dtype)

        def valid(y: Array) -> Array:
            return jnp.isfinite(model.rows.rest(potential.frame.forward(y)))

        along = None
        if tables.is_near_pole:
            along = limits_along(tables, row_gradient, model.rows.data)
        clock = Clock(
            rate, flip, _AnyRows(known, tables, along), noise=noise, noisy=True
        )
        limits = walls(potential, LinearFlow(), flip_against)
        return Process([clock, *limits], velocity, valid=valid)


@dataclass(frozen=True)
class _AnyRows(Bound):
    """An enclosure of the known part of the rate, plus the most that rows can add."""

    known: Callable[[Array, Array], Array]
    tables: RowTables
    along: Callable[[Array, Array, Array], Array] | None

    def prepare(self, problem: Problem) -> Limiter:
        known = Certified(2).prepare(problem._replace(rate=self.known, signed=True))
        tables, radii = self.tables, RADII.astype(problem.x.dtype)

        def envelope(query: Query) -> tuple[Envelope, Any]:
            distance = jnp.max(jnp.abs(query.x - tables.reference) / tables.unit)
            speed = jnp.max(jnp.abs(query.v) / tables.unit)
            box = jnp.minimum(jnp.sum(radii < 1.1 * distance + 0.7), len(radii) - 1)
            if self.along:
                box = jnp.minimum(box, jnp.isfinite(tables.limits).all(1).sum() - 1)
            room = jnp.asarray(radii)[box] - distance
            is_inside = (room > 0.1) & (box >= 0)
            reach = jnp.where(is_inside, jnp.minimum(room, 2 + distance / 4), 0.25)
            horizon = jnp.minimum(query.horizon, reach / speed)
            knots, heights, slopes = known.envelope(query._replace(horizon=horizon))[0]
            if self.along:
                along = partial(self.along, query.x, query.v, horizon)
                with branchless(False):  # It reads all the rows.
                    heights += only_if(~is_inside, along, 0 * query.x)[:, None]
            limits = jnp.where(
                is_inside, tables.limits[box], 0 if self.along else jnp.inf
            )
            limits = (jnp.abs(query.v) * limits)[:, None]
            if tables.hessian is None:
                return Envelope(knots, heights + limits, slopes), ()
            heights += limits * (distance + speed * knots[:-1])
            return Envelope(knots, heights, slopes + limits * speed), ()

        return Limiter(envelope, FixedHorizon(1e4), certified=True)


def required_rows(model: Model) -> Rows:
    """The model's rows, or an error that says what to do."""
    try:
        return model.rows
    except NoRowsError as error:
        raise ValueError(
            f"This density cannot be subsampled: {error}. Write it as a sum of one "
            "term per row or as a pdmp.DataTarget, or use all the data."
        ) from None


def _parts(model: Model, frame: Affine) -> tuple[Callable[[Array], Array], RowGradient]:
    """The gradients of the prior's potential and of one row's, in the frame."""
    rows, y = model.rows, model.start
    row = jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape[1:], x.dtype), rows.data)
    prior = trace_density(lambda y: rows.rest(frame.forward(y)), y)
    one_row = trace_density(lambda y, row: rows.term(frame.forward(y), row), y, row)
    return (
        trace(jax.grad(prior), y, rewrites=REWRITES),
        trace(jax.grad(with_affine_maps_joined(one_row)), y, row, rewrites=REWRITES),
    )


def _grows_without_limit(model: Model) -> Array:
    """Whether rows' gradients are still growing a very long way from the start."""
    x, step = model.start, max(1, model.rows.num_rows // 64)
    rows = jax.tree.map(lambda a: a[::step], model.rows.data)
    directions = np.random.default_rng(0).normal(size=(8, x.size)).astype(x.dtype)
    gradient = jax.vmap(jax.vmap(_parts(model, Frame())[1], (None, 0)), (0, None))
    near, far = (
        jnp.max(jnp.abs(gradient(x + r * directions, rows))) for r in (1e3, 1e6)
    )
    return ~(far <= 10 * near) | jnp.isinf(far)


def _require_usable(tables: RowTables, unbounded: Array) -> None:
    if unbounded:
        raise ValueError(
            "This likelihood has no plain bound: a row's gradient grows without limit. "
            "Use control variates: SubsampledZigZag(control_variates=True)."
        )
    if not np.isfinite(np.asarray(tables.limits)[0]).all():
        raise ValueError(
            "A row's gradient has no finite bound near the reference point: there is a "
            "pole, an overflow or NaN there. Give a reference near the mode, sample "
            "unconstrained parameters, or use pdmp.ForwardEventChain() on all the data."
        )
