"""A target, traced for one shape of position."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from pdmpjax.arguments import Layout, as_position, is_traced
from pdmpjax.program import REWRITES, Program, Rewrites, trace
from pdmpjax.program.compiling.ownership import owned
from pdmpjax.program.graphs.conversions import traced_afresh
from pdmpjax.program.graphs.program import Traced
from pdmpjax.program.graphs.structure import structure_of
from pdmpjax.program.rewrites import continuity
from pdmpjax.program.rewrites.alike import with_alike_batched
from pdmpjax.program.rewrites.lifting import with_numbers_lifted
from pdmpjax.program.rewrites.loops import with_loops_trimmed
from pdmpjax.program.rewrites.rows.repeats import with_repeats_counted
from pdmpjax.program.rewrites.rows.row_split import Rows, split_by_rows
from pdmpjax.program.rewrites.rows.sufficient import with_sums_folded
from pdmpjax.targets.domain import Domain
from pdmpjax.targets.indices import require_indices_in_range
from pdmpjax.targets.target import BaseTarget, Target


@dataclass(frozen=True, eq=False)
class Model:
    """A target and its potential, which is minus the log density at a flat position.

    Attributes:
        potential: the program to sample. It owns its data, and its numbers are data.
        recorded: the one trace of the user's function, as JAX made it.
        written: the same function with nothing rewritten, folded or trimmed.
        unfolded: the potential with its sums over data still whole.
        unlifted: the potential with its numbers still in its graph.
        rewrites: those to apply to derivatives of `potential`, or None for none.
        may_jump: True unless each operation on the position is known to be continuous.
        structure: a digest of all that a loop reads beside `args`, if there can be one.
    """

    target: BaseTarget
    layout: Layout
    start: Array
    potential: Program
    domain: Domain | None
    recorded: Program
    written: Program
    unfolded: Program
    unlifted: Program
    rewrites: Rewrites | None
    may_jump: bool
    structure: str | None = None

    @cached_property
    def as_written(self) -> "Model":
        """The same model, to be sampled exactly as the user wrote it."""
        changes: Any = {"potential": self.written, "rewrites": None, "structure": None}
        return replace(
            self, may_jump=continuity.may_jump(self.written.graph), **changes
        )

    @property
    def args(self) -> Any:
        """The arrays that a loop reads."""
        return self.potential.consts, self.domain

    def with_args(self, args: Any) -> "Model":
        """The model for a loop. It has no other data, so none can go stale."""
        consts, domain = args
        gone: Any = dict.fromkeys(
            ("target", "recorded", "written", "unfolded", "unlifted")
        )
        potential = replace(self.potential, consts=consts)
        start: Any = np.zeros(self.start.shape, self.start.dtype)
        return replace(self, potential=potential, domain=domain, start=start, **gone)

    @cached_property
    def rows(self) -> Rows:
        """The potential as a sum over rows. If it is none, a `NoRowsError` says why."""
        if (declared := self.target.declared_rows(self.layout)) is not None:
            return declared._replace(data=owned(declared.data))
        # A custom derivative would hide its rows, so the function's own code stands in.
        return split_by_rows(owned(trace(self.unfolded, self.start, rewrites=REWRITES)))

    @cached_property
    def in_float64(self) -> Program | None:
        """`recorded` for a model of float32, traced again in JAX's 64-bit mode.

        That brings back the digits of its data, and moves a library's own thresholds.
        It is None if the function does not run there, or would be another one.
        """
        has_noise = any("random" in name for name in self.recorded.graph.operations)
        if self.start.dtype == np.float64 or has_noise:
            return None
        function = partial(_flat_potential, self.target, self.layout)
        try:
            with jax.enable_x64(True), warnings.catch_warnings(action="ignore"):
                traced = traced_afresh(function, np.zeros(self.layout.size))
                return owned(traced.verbatim())
        except Exception:  # noqa: BLE001
            # A loop's carry may be declared as float32, say.
            return None

    @cached_property
    def cost(self) -> int:
        """About how many numbers one evaluation computes."""
        return self.potential.size


def _flat_potential(target: BaseTarget, layout: Layout, x: Array) -> Array:
    return target.potential_at(layout.unflatten(x)).astype(x.dtype)


def as_target(target: Any) -> BaseTarget:
    """A target, from a target or a log density."""
    return target if isinstance(target, BaseTarget) else Target(target)


def as_model(
    target: Any, init: Any, is_position: bool = False, dtype: Any = None
) -> Model:
    """Trace a target at `init`, refusing what cannot be sampled."""
    target = as_target(target)
    if init is not None and not is_position:
        init = target.position_of(init)
    if init is None and (init := target.init) is None:
        raise TypeError(
            "This target needs `init`: one position, such as jnp.zeros(3) or "
            "{'mu': 0.0}."
        )
    start, layout = as_position(init, dtype=dtype)
    traced = _traced(lambda x: _flat_potential(target, layout, x), start)
    # Data are copied first, so that no later step sees the user's own arrays.
    written = owned(traced.program(keep_custom_derivatives=True))
    batched = _improved(with_alike_batched, owned(_rewritten(traced)), start)
    potential = unfolded = _trimmed(owned(batched), start)
    for improve in (with_sums_folded, with_repeats_counted):
        potential = owned(_improved(improve, potential, start))
    domain = owned(target.domain(layout, start.dtype))
    may_jump, lifted = (
        continuity.may_jump(potential.graph),
        with_numbers_lifted(potential),
    )
    structure = None
    if lifted is not potential:
        shapes = str(layout.tree), layout.shapes, start.dtype
        structure = structure_of(lifted.graph, shapes, may_jump)
    parts = owned(traced.verbatim()), written, unfolded, potential
    model = Model(
        target, layout, start, lifted, domain, *parts, REWRITES, may_jump, structure
    )
    if not is_traced(start, model.domain):
        _require_inside(model)
        require_indices_in_range(model.recorded, start)
    return model


def trace_density(function: Callable[..., Array], x: Array, *others: Any) -> Program:
    """Trace and rewrite a user's density, with errors that say what JAX needs of it."""
    return _trimmed(_rewritten(_traced(function, x, *others)), x, *others)


def _rewritten(traced: Traced) -> Program:
    return traced.program(REWRITES, keep_custom_derivatives=True)


def _trimmed(program: Program, *args: Any) -> Program:
    return _improved(with_loops_trimmed, program, *args)


def _improved(
    improve: Callable[[Program], Callable[..., Array] | None],
    program: Program,
    *args: Any,
) -> Program:
    """The program that `improve` makes of this one, or this one if it makes none."""
    try:
        function = improve(program)
        if function is None:
            return program
        return _rewritten(Traced(_in_type_of_position(function), *args))
    except Exception:  # noqa: BLE001
        # A primitive may lack `vmap`, say. The program is right as it is.
        return program


def _in_type_of_position(function: Callable[..., Array]) -> Callable[..., Array]:
    return lambda x, *others: function(x, *others).astype(x.dtype)


def _traced(function: Callable[..., Array], x: Array, *others: Any) -> Traced:
    try:
        return traced_afresh(_in_type_of_position(function), x, *others)
    except jax.errors.TracerBoolConversionError as error:
        raise TypeError(
            "The log density uses a Python `if`, `while`, `and`, `or`, `min` or `max` "
            "on the position. Use jnp.where, jnp.maximum or lax.cond instead, and "
            "declare limits with pdmp.Target(logdensity, lower=..., upper=...)."
        ) from error
    except (
        jax.errors.TracerArrayConversionError,
        jax.errors.TracerIntegerConversionError,
        jax.errors.ConcretizationTypeError,
    ) as error:
        raise TypeError(
            "The log density passes the position to NumPy, SciPy, pandas, `math` or "
            "`float`, which JAX cannot follow. Use jax.numpy and jax.scipy on it "
            "instead, and turn data into arrays with jnp.asarray."
        ) from error


def _require_inside(model: Model) -> None:
    start = np.asarray(model.start)
    if not np.isfinite(start).all():
        label = model.layout.labels()[np.flatnonzero(~np.isfinite(start))[0]]
        raise ValueError(f"init must be finite, but {label} is not.")
    if model.domain is not None and np.any(model.domain.gaps(start) < 0):
        raise ValueError(
            "init lies outside the target's limits. Give a position with lower <= init "
            "<= upper that meets any inequalities."
        )


def require_finite_start(model: Model, value: Any, gradient: Any) -> None:
    """Refuse a start at which the potential or its gradient is not finite."""
    bad = np.flatnonzero(~np.isfinite(gradient))
    if np.isfinite(value) and not bad.size:
        return
    if np.isfinite(value):
        what = f"gradient with respect to {model.layout.labels()[bad[0]]} is not finite"
    else:
        what = f"log density is {-float(value)}"
        what += _culprits(model)
    if reads_nan(model):
        raise ValueError(
            f"The {what} at init, and the data that it reads hold NaN. Drop or fill in "
            "the missing values: masking them with jnp.where does not protect the "
            "gradient."
        )
    raise ValueError(
        f"The {what} at init. Start strictly inside the support, where the density is "
        "smooth, and look for an overflow, a log or root of zero, or infinite data."
    )


def _culprits(model: Model) -> str:
    """The variables whose own terms are not finite at the start, in brackets."""
    position = model.layout.unflatten(model.start)
    try:
        with warnings.catch_warnings(action="ignore"):
            terms = model.target.log_terms(position)
    except Exception:  # noqa: BLE001 - The message can do without them.
        return ""
    places = {name: np.argwhere(~np.isfinite(term)) for name, term in terms.items()}
    found = [
        f"{name}{bad[0].tolist() or ''}" + f" and {len(bad) - 1} more" * (len(bad) > 1)
        for name, bad in places.items()
        if len(bad)
    ]
    return f" (through the term of {', '.join(found[:5])})" if found else ""


def reads_nan(model: Model) -> Any:
    """Whether the data hold NaN."""
    consts = model.written.consts
    xp = jnp if is_traced(consts) else np
    reals = [c for c in consts if jnp.issubdtype(c.dtype, jnp.floating)]
    return xp.asarray([xp.isnan(xp.asarray(c)).any() for c in reals]).any()
