"""What is sampled."""

import copy
from collections.abc import Callable, Mapping, Sequence
from types import MappingProxyType
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from pdmpjax.arguments import Layout, as_position, flatten_like, is_traced
from pdmpjax.program.rewrites.rows.row_split import Rows
from pdmpjax.targets.axes import Axes
from pdmpjax.targets.constraints import Constraints, path_name
from pdmpjax.targets.domain import Domain
from pdmpjax.targets.integers import Support


class Annotations(NamedTuple):
    """What a modelling language knows of its variables, besides their density.

    Attributes:
        dims: the names of each variable's axes. None leaves an axis unnamed.
        coords: the labels along each named axis.
        observed_data: the values of the observed variables.
        constant_data: the other data that the model knows by name.
    """

    dims: Mapping[str, Sequence[str | None]]
    coords: Mapping[str, Any]
    observed_data: Mapping[str, Any]
    constant_data: Mapping[str, Any] = {}


class BaseTarget:
    """What every kind of target tells a sampler."""

    # A position to start from, if the target knows one.
    init: Any = None
    # Turns a position into what `sample` reports, if that is not the position itself.
    report: Callable[[Any], Any] | None = None
    # Whether coordinates are exactly zero with a positive probability.
    has_atoms: bool = False
    # "float64" if float32 is known to be too coarse before anything is run.
    precision: str | None = None
    # The discrete unknowns, by their names in a position that is a dict.
    integers: Mapping[str, Support] = MappingProxyType({})

    def position_of(self, init: Any) -> Any:
        """The position that a user's `init` stands for."""
        return init

    def parameters_at(self, position: Any) -> Any:
        """A position on the scale on which the user's own functions take it."""
        return position

    def position_at(self, parameters: Any) -> Any:
        """The inverse of `parameters_at`."""
        return parameters

    def settings(self) -> Any:
        """Whatever else defines the target, besides its potential and domain."""
        return None

    def potential_at(self, position: Any) -> Any:
        """Minus the log density, up to a constant."""
        raise NotImplementedError

    def domain(self, layout: Layout, dtype: Any) -> Domain | None:
        """The support, if it is restricted."""
        return None

    def declared_rows(self, layout: Layout) -> Rows | None:
        """The potential at a flat position by rows, if the user gave it that way."""
        return None

    def up_to_date(self) -> "BaseTarget":
        """The target for a new run: itself, unless it copied data that have changed."""
        return self

    def as_released(self) -> "BaseTarget":
        """The target as earlier releases traced it, which their saved runs know."""
        return self

    def comparable(self, draws: Any, layout: Layout) -> Any:
        """Flat draws in the form in which chains should agree, for diagnostics."""
        return draws

    def improper_priors(self) -> list[str]:
        """The variables whose prior has no finite integral, as far as is known."""
        return []

    def has_proper_prior(self) -> bool:
        """Whether `prior_potential_at` is known, and that of a law of positions."""
        return False

    def prior_potential_at(self, position: Any) -> Any:
        """`potential_at` with no observation."""
        raise NotImplementedError

    def log_normaliser(self) -> float:
        """What to add to minus the potential, for the log density as written."""
        return 0.0

    def annotations(self) -> Annotations:
        """Dimension names, labels and data, for the export to ArviZ."""
        return Annotations({}, {}, {})

    def axes(self) -> Axes:
        """The names and labels in `annotations`, found without reading any data."""
        return Axes()

    def log_terms(self, position: Any) -> dict[str, Any]:
        """The log density's terms by variable, if it has such. They serve messages."""
        return {}

    def awaits_comparison(self) -> bool:
        """Whether it is a translation that has yet to be held against its original."""
        return False

    def library_potentials(self, positions: Sequence[Any], stabilised: bool) -> Any:
        """The original's potentials. To guard them against overflow takes longer."""
        raise NotImplementedError

    def note_agreement(self) -> None:
        """Spare later runs of the same model the comparison."""

    def pointwise_log_likelihood(self, position: Any) -> dict[str, Any]:
        """The log likelihood of each observation, by the name of its variable."""
        raise ValueError(
            "log_likelihood=True needs a target from pdmp.from_numpyro or "
            "pdmp.from_pymc. A log density alone does not say which of its terms "
            "belong to which observation."
        )


class Target(BaseTarget):
    """A density given by its logarithm or by its potential, perhaps within limits.

    Paths reflect off the limits exactly, so the density need not vanish there.

    Args:
        logdensity: `position -> scalar`, up to a constant.
        lower, upper: numbers, or pytrees like the position. Infinite entries are free.
        potential: minus the log density, in its place.
        inequalities: a pair `(A, b)` for `A @ x <= b`, where x is the position's leaves
            joined into one vector, in the order of `jax.tree.leaves`.
        constraints: by parameter name, one of NumPyro's constraints or its name. The
            density, `init` and the draws are on the constrained scale, and the Jacobian
            is added. It takes the place of limits.
        derived: `parameters -> dict` of more quantities to report. The draws are then
            one dict of the parameters and these.

    >>> exponential = Target(lambda x: -x, lower=0.0)
    >>> on_log_scale = Target(lambda p: -p["s"], constraints={"s": "positive"})
    """

    _constraints: Constraints | None = None
    _derived: Callable[[Any], Any] | None = None

    def __init__(
        self,
        logdensity: Callable[..., Any] | None = None,
        lower: Any = None,
        upper: Any = None,
        *,
        potential: Callable[..., Any] | None = None,
        inequalities: tuple[Any, Any] | None = None,
        constraints: Any = None,
        derived: Callable[[Any], Mapping[str, Any]] | None = None,
    ) -> None:
        if (logdensity is None) == (potential is None):
            raise TypeError("Give Target either a logdensity or a potential, not both.")
        function = potential if logdensity is None else logdensity
        if not callable(function):
            raise TypeError(
                "The target must be a function from a position to its log density, or "
                f"a target such as pdmp.Target, not {function!r:.60}. Wrap a PyMC "
                "model in pdmp.from_pymc."
            )
        self._function, self._is_potential = function, logdensity is None
        self._lower, self._upper, self._inequalities = lower, upper, inequalities
        if not (derived is None or callable(derived)):
            raise TypeError(
                "derived must be one function that returns a dict, such as "
                f'lambda p: {{"twice": 2 * p["s"]}}, not {derived!r:.60}.'
            )
        self._derived = derived
        if constraints is not None and constraints != {}:
            if any(limit is not None for limit in (lower, upper, inequalities)):
                raise ValueError(
                    "Give constraints or limits, not both. Write a limit as a "
                    "constraint, such as NumPyro's constraints.interval(0, 5)."
                )
            self._constraints = Constraints(constraints)

    def given(self, params: Any) -> "Target":
        """For a function of `(position, params)`, the target at these `params`."""
        target = copy.copy(self)
        target._function = lambda position: self._function(position, params)
        target._derived = None
        return target

    def potential_at(self, position: Any) -> Any:
        if self._constraints is None:
            return self._potential_of(position)
        parameters, log_det = self._constraints.forward(position)
        return self._potential_of(parameters) - log_det

    def _potential_of(self, parameters: Any) -> Array:
        value = as_scalar(self._function(parameters), "The log density")
        return value if self._is_potential else -value

    def parameters_at(self, position: Any) -> Any:
        return self._constraints.forward(position)[0] if self._constraints else position

    def position_at(self, parameters: Any) -> Any:
        return (
            self._constraints.inverse(parameters) if self._constraints else parameters
        )

    def position_of(self, init: Any) -> Any:
        position = self.position_at(init)
        if self._derived:  # A mistake in it should not wait for warm-up to end.
            flat, layout = as_position(position)
            jax.eval_shape(lambda x: self._with_derived(layout.unflatten(x)), flat)
        return position

    @property
    def report(self) -> Callable[[Any], Any] | None:  # type: ignore[override]
        if self._derived:
            return self._with_derived
        return self.parameters_at if self._constraints else None

    def _with_derived(self, position: Any) -> dict[str, Any]:
        assert self._derived is not None
        parameters = self.parameters_at(position)
        derived, named = self._derived(parameters), _by_name(parameters)
        if not isinstance(derived, Mapping):
            raise TypeError(
                "derived must return a dict of quantities by name, not "
                f"{type(derived).__name__}."
            )
        if both := sorted(set(named) & set(derived)):
            raise ValueError(f"derived names {both}, as does init. Choose other names.")
        return named | jax.tree.map(jnp.asarray, dict(derived))

    def domain(self, layout: Layout, dtype: Any) -> Domain | None:
        lower, upper = (
            None if side is None else flatten_like(side, layout, name, dtype)
            for name, side in (("lower", self._lower), ("upper", self._upper))
        )
        if not is_traced(lower, upper):
            _require_room(lower, upper, layout)
        domain = Domain(lower, upper, *self._rows(layout.size, dtype))
        return None if all(part is None for part in domain) else domain

    def _rows(self, size: int, dtype: Any) -> tuple[Array | None, Array | None]:
        if self._inequalities is None:
            return None, None
        problem = ValueError(
            "inequalities must be a pair (A, b) of finite numbers for A @ x <= b, "
            f"where A has {size} columns, one a coordinate, and b has one entry a row."
        )
        try:
            matrix, limits = (jnp.asarray(p, dtype) for p in self._inequalities)
        except (TypeError, ValueError):
            raise problem from None
        matrix, limits = jnp.atleast_2d(matrix), jnp.atleast_1d(limits)
        if limits.ndim != 1 or matrix.shape != (len(limits), size):
            raise problem
        if not is_traced(matrix, limits) and not np.isfinite(matrix.T + limits).all():
            raise problem
        return matrix, limits


def _by_name(parameters: Any) -> dict[str, Any]:
    """The entries of a dict, or the fields of a class. Anything else is called x."""
    if isinstance(parameters, Mapping):
        return dict(parameters)
    fields = jax.tree.leaves_with_path(parameters, lambda x: x is not parameters)
    if all(path and hasattr(path[0], "name") for path, _ in fields):
        return {path_name(path): value for path, value in fields}
    return {"x": parameters}


def _require_room(lower: Any, upper: Any, layout: Layout) -> None:
    low = -np.inf if lower is None else np.asarray(lower)
    high = np.inf if upper is None else np.asarray(upper)
    empty = np.flatnonzero(~np.less(low, high))
    if empty.size:
        raise ValueError(
            f"lower must be below upper, but is not for {layout.labels()[empty[0]]}. "
            "Use an infinite limit for a free side, and leave a fixed value out of the "
            "position."
        )


def as_scalar(value: Any, name: str) -> Array:
    """What a user's density returned, which must be one real number."""
    if not isinstance(value, int | float) and not hasattr(value, "dtype"):
        raise TypeError(
            f"{name} must return one number, but returned {type(value).__name__}. "
            "Return the scalar alone."
        )
    value = jnp.asarray(value)
    if value.size != 1:
        raise ValueError(
            f"{name} must return a scalar, but returned shape {value.shape}. Add up "
            "its terms with jnp.sum."
        )
    if jnp.issubdtype(value.dtype, jnp.complexfloating) or value.dtype == jnp.bool_:
        raise TypeError(f"{name} must return a real number, not {value.dtype}.")
    return value.reshape(())
