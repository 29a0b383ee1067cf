"""Zig-Zag with exact subsampling (Bierkens, Fearnhead and Roberts 2019, section 4)."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from pdmpjax.arguments import as_count, flatten_like, is_traced
from pdmpjax.bounds import Automatic, Certified, FixedHorizon
from pdmpjax.bounds.rows import RADII, RowGradient, RowTables, row_tables
from pdmpjax.envelope import Envelope
from pdmpjax.preconditioners import Affine, Frame
from pdmpjax.process import Bound, Clock, Limiter, Problem, Process, Query
from pdmpjax.program import REWRITES, trace
from pdmpjax.program.affine import with_affine_maps_joined
from pdmpjax.program.compiled import run_compiled
from pdmpjax.samplers.base import Sampler
from pdmpjax.samplers.zigzag import flip
from pdmpjax.targets import BaseTarget, DataTarget, Model, Potential
from pdmpjax.targets.mode import find_mode
from pdmpjax.targets.model import trace_density


@dataclass(frozen=True)
class SubsampledZigZag(Sampler):
    """Zig-Zag that reads a few random rows an iteration, and is still exact.

    Args:
        control_variates: correct each row by its expansion about a reference point. The
            cost of an effective draw then does not grow with the number of rows.
        reference: that point, as a position. By default L-BFGS looks for the mode. A
            poor one costs time, not accuracy.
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
        return isinstance(target, DataTarget)

    def check_bound(self, bound: Bound) -> None:
        if not isinstance(bound, Automatic | Certified):
            raise ValueError(
                "SubsampledZigZag derives its bound from the rows. Leave out `bound`."
            )

    def epochs_per_iteration(self, model: Model) -> float:
        return self.batch_size / _target(model).num_rows

    def prepared_for(self, model: Model, frame: Affine) -> "SubsampledZigZag":
        given = self.reference
        if given is not None:
            given = flatten_like(given, model.layout, "reference", model.start.dtype)

        def tables(frame: Affine) -> tuple[RowTables, Array]:
            x = frame.centre if given is None else given
            y = frame.inverse(
                find_mode(model.potential, model.start) if x is None else x
            )
            prior, row_gradient = _parts(model, frame)
            curvature = jnp.diag(jax.jacfwd(prior)(y))
            data = _target(model).data
            found = row_tables(row_gradient, data, y, curvature, self.control_variates)
            plain = not self.control_variates
            return found, jnp.asarray(plain and _grows_without_limit(model))

        found, unbounded = run_compiled(tables, frame)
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
            return jax.tree.map(
                lambda x: jnp.asarray(x)[rows], _target(model).data
            ), weights

        def rate(y: Array, v: Array, drawn: tuple[Any, Array]) -> Array:
            rests = jax.vmap(lambda row: tables.rest(row_gradient, y, row))(drawn[0])
            return known(y, v) + v * jnp.sum(drawn[1][:, None] * rests, axis=0)

        def velocity(key: Array, y: Array) -> Array:
            return jax.random.rademacher(key, y.shape, y.dtype)

        def valid(y: Array) -> Array:
            position = model.layout.unflatten(potential.frame.forward(y))
            return jnp.isfinite(_target(model).prior_potential(position))

        clock = Clock(rate, flip, _AnyRows(known, tables), noise=noise, noisy=True)
        return Process([clock], velocity, valid=valid)


@dataclass(frozen=True)
class _AnyRows(Bound):
    """An enclosure of the known part of the rate, plus the most that rows can add."""

    known: Callable[[Array, Array], Array]
    tables: RowTables

    def prepare(self, problem: Problem) -> Limiter:
        known = Certified(2).prepare(problem._replace(rate=self.known, signed=True))
        tables, radii = self.tables, RADII.astype(problem.x.dtype)

        def envelope(query: Query) -> tuple[Envelope, Any]:
            distance = jnp.max(jnp.abs(query.x - tables.reference) / tables.unit)
            speed = jnp.max(jnp.abs(query.v) / tables.unit)
            box = jnp.minimum(jnp.sum(radii < 1.1 * distance + 0.7), len(radii) - 1)
            room = jnp.asarray(radii)[box] - distance
            horizon = jnp.minimum(
                query.horizon, jnp.clip(room, 0.1, 2 + distance / 4) / speed
            )
            knots, heights, slopes = known.envelope(query._replace(horizon=horizon))[0]
            limits = jnp.where(room > 0.1, tables.limits[box], jnp.inf)
            limits = (jnp.abs(query.v) * limits)[:, None]
            if tables.hessian is None:
                return Envelope(knots, heights + limits, slopes), ()
            heights += limits * (distance + speed * knots[:-1])
            return Envelope(knots, heights, slopes + limits * speed), ()

        return Limiter(envelope, FixedHorizon(1e4), certified=True)


def _target(model: Model) -> DataTarget:
    assert isinstance(model.target, DataTarget)
    return model.target


def _parts(model: Model, frame: Affine) -> tuple[Callable[[Array], Array], RowGradient]:
    """The gradients of the prior's potential and of one row's, in the frame."""
    target, y = _target(model), model.start
    row = jax.tree.map(
        lambda x: jax.ShapeDtypeStruct(x.shape[1:], x.dtype), target.data
    )

    def position(y: Array) -> Any:
        return model.layout.unflatten(frame.forward(y))

    prior = trace_density(lambda y: target.prior_potential(position(y)), y)
    one_row = trace_density(
        lambda y, row: target.row_potential(position(y), row), y, row
    )
    return (
        trace(jax.grad(prior), y, rewrites=REWRITES),
        trace(jax.grad(with_affine_maps_joined(one_row)), y, row, rewrites=REWRITES),
    )


def _grows_without_limit(model: Model) -> Array:
    """Whether rows' gradients are still growing a very long way from the start."""
    target, x = _target(model), model.start
    rows = jax.tree.map(lambda a: a[:: max(1, target.num_rows // 64)], target.data)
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
    if not np.isfinite(tables.limits[0]).all():
        raise ValueError(
            "A row's gradient has no finite bound near the reference point: there is a "
            "pole, an overflow or NaN there. Give a reference near the mode, sample "
            "unconstrained parameters, or use pdmp.ForwardEventChain() on all the data."
        )
