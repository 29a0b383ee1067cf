"""A density or a rate as a sum of terms, each with a bound of its own."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import reduce
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from pdmpjax.arguments import is_traced
from pdmpjax.bounds.automatic import Automatic
from pdmpjax.bounds.view import View, Written, require_function
from pdmpjax.envelope import Envelope, added, superposed
from pdmpjax.process import Bound, Limiter, Problem, Query
from pdmpjax.process.horizon import UNLIMITED, AdaptiveHorizon, Horizon
from pdmpjax.program import trace
from pdmpjax.program.compiling.compiled import run_compiled
from pdmpjax.targets import Potential, Target
from pdmpjax.targets.model import trace_density


@dataclass(frozen=True, eq=False)
class Summand(Written):
    """One term or several. They add with `+`, and are a bound for their own sum."""

    def __add__(self, other: Any) -> Sum:
        if not isinstance(other, Summand):
            raise TypeError(
                f"Only terms add, not {other!r:.60}. Say what it is a part of with "
                "pdmp.bounds.Term(logdensity, bound)."
            )
        return Sum((self, other))

    def __radd__(self, other: Any) -> Summand:
        return self if isinstance(other, int) and other == 0 else self + other

    def logdensity(self, position: Any) -> Array:
        """The log density, up to a constant."""
        raise NotImplementedError

    def rate(self, x: Array, v: Array) -> Array:
        """The rate, for a clock of one's own."""
        raise ValueError(
            f"{type(self).__name__} is part of a log density, and this clock has a "
            "plain rate. Use pdmp.bounds.Term(rate=..., bound=...)."
        )

    def _singles(self) -> list[Summand]:
        return [self]

    def _policies(self) -> set[Horizon]:
        """The horizons that the user has asked for."""
        return {self.horizon} if self.horizon else set()

    def _limiter(self, problem: Problem) -> Limiter:
        """The bound on a rate that comes from this one term."""
        raise NotImplementedError

    def _joined(self, envelopes: list[Envelope], problem: Problem) -> Envelope:
        return reduce(added, envelopes)

    def prepare(self, problem: Problem) -> Limiter:
        view, singles = View(problem, self), self._singles()
        problems = [_share(term, view) for term in singles]
        limiters = [t._limiter(p) for t, p in zip(singles, problems, strict=True)]
        exact = _is_made_of(singles, view)
        checked = exact or _checked_now(self, view)

        def envelope(query: Query) -> tuple[Envelope, Any]:
            found = [
                limiter.envelope(query._replace(memory=memory))
                for limiter, memory in zip(limiters, query.memory, strict=True)
            ]
            whole = self._joined([envelope for envelope, _ in found], problem)
            if not checked:
                # No bound at all is how a run that cannot raise comes to fail.
                parts = [p.rate(query.x, query.v) for p in problems]
                wrong = _differ(parts, problem.rate(query.x, query.v))
                whole = whole._replace(heights=jnp.where(wrong, jnp.nan, whole.heights))
            return whole, tuple(memory for _, memory in found)

        unlimited = all(limiter.horizon == UNLIMITED for limiter in limiters)
        default = UNLIMITED if unlimited else AdaptiveHorizon()
        return Limiter(
            envelope,
            next(iter(self._policies()), default),
            exact and all(limiter.certified for limiter in limiters),
            tuple(limiter.memory for limiter in limiters),
            next(filter(None, (b.unproven for b in limiters)), None),
        )


def _share(term: Summand, view: View) -> Problem:
    """The part of the problem that one term has to bound."""
    rate: Any = term.rate
    if view.potential is not None:
        part = view.potential.of(_potential_of(term, view.potential))
        rate = replace(view.problem.rate, potential=part)  # type: ignore[type-var]
    return view.problem._replace(rate=rate, signed=True)


def _potential_of(term: Summand, potential: Potential) -> Callable[[Array], Array]:
    def function(x: Array) -> Array:
        value = jnp.asarray(term.logdensity(potential.model.layout.unflatten(x)))
        if value.shape:
            raise ValueError(
                f"A term's log density must be a scalar, not of shape {value.shape}. "
                "Sum it."
            )
        return -value

    return trace_density(function, potential.model.start)


def _is_made_of(singles: list[Summand], view: View) -> bool:
    """Whether the target's function is the very sum of these terms."""
    function: Any = view.problem.rate
    if view.potential is not None:
        target = view.potential.model.target
        plain = isinstance(target, Target) and not target._is_potential
        function = target._function if plain else None  # type: ignore[attr-defined]
    owner = getattr(function, "__self__", None)
    return isinstance(owner, Summand) and owner._singles() == singles


def _differ(parts: list[Any], whole: Any) -> Array:
    """Whether the parts miss the whole by more than rounding."""
    size = 1 + sum(jnp.max(jnp.abs(part)) for part in parts)
    eps = jnp.finfo(jnp.result_type(whole, 0.0)).eps
    return jnp.any(jnp.abs(sum(parts) - whole) > eps**0.35 * size)


def _checked_now(terms: Summand, view: View) -> bool:
    """Refuse terms that miss the target near its start. False if tracing hides them."""
    potential = view.potential
    if potential is None or is_traced(potential.model.start, potential.model.domain):
        return False
    start = potential.model.start
    parts = [_potential_of(term, potential) for term in terms._singles()]
    functions = list(map(jax.grad, [*parts, potential._function]))
    program = trace(lambda x: [f(x) for f in functions], start)
    if is_traced(program):
        return False

    def missed(points: Array) -> Array:
        def one(x: Array) -> Array:
            *parts, whole = program(x)
            return _differ(parts, whole)

        return jnp.any(jax.vmap(one)(points))

    noise = np.random.default_rng(0).normal(size=(4, start.size))
    points = np.asarray(start) + np.array([[0], [0.01], [0.1], [1]]) * noise
    if (domain := potential.model.domain) is not None:
        inside = np.all(domain.gaps(points) > 0, axis=-1, keepdims=True)
        points = np.where(inside, points, np.asarray(start))
    with jax.core.eval_context():  # Now, though the loop is being traced.
        wrong = bool(run_compiled(missed, points.astype(view.dtype)))
    if wrong:
        raise ValueError(
            "The terms do not add up to the target: their gradients differ near init. "
            "Add what is missing as a pdmp.bounds.Term, or give `terms.logdensity` as "
            "the target."
        )
    return True


@dataclass(frozen=True, eq=False, init=False)
class Term(Summand):
    """A part of a log density, or of a clock's rate, with a bound on that part alone.

    Args:
        logdensity: a function of the position.
        bound: from `pdmp.bounds`. By default the automatic one.
        rate: instead of `logdensity`, a function `(x, v)`.
        horizon: a policy. By default that of `bound`.
    """

    bound: Bound
    _logdensity: Any = field(repr=False)
    _rate: Any = field(repr=False)

    def __init__(
        self,
        logdensity: Callable[[Any], Any] | None = None,
        bound: Bound | None = None,
        *,
        rate: Callable[[Array, Array], Any] | None = None,
        horizon: Horizon | None = None,
    ) -> None:
        if (logdensity is None) == (rate is None):
            raise TypeError("A Term needs either a log density or `rate`.")
        if rate is None:
            require_function("logdensity", logdensity, "the position")
        else:
            require_function("rate", rate, "(x, v)")
        if not isinstance(bound, Bound | None):
            raise TypeError(f"bound must be one from pdmp.bounds, not {bound!r:.60}.")
        vars(self).update(
            bound=bound or Automatic(),
            _logdensity=logdensity,
            _rate=rate,
            horizon=horizon or getattr(bound, "horizon", None),
        )
        self.__post_init__()

    @property
    def needs_axes(self) -> bool:  # type: ignore[override]
        return self.bound.needs_axes

    def logdensity(self, position: Any) -> Array:
        if self._logdensity is None:
            raise ValueError(
                "This Term is part of a plain rate. A sampler needs "
                "pdmp.bounds.Term(logdensity, bound)."
            )
        return self._logdensity(position)

    def rate(self, x: Array, v: Array) -> Array:
        return (self._rate or super().rate)(x, v)

    def _limiter(self, problem: Problem) -> Limiter:
        return self.bound.prepare(problem)


@dataclass(frozen=True, eq=False)
class Sum(Summand):
    """What `+` makes of terms. Their envelopes add, so one that is negative helps.

    Args:
        terms: a list of terms, or their sum.
        horizon: one policy for all. By default that which a term has, or it adapts.
    """

    terms: Any

    def __post_init__(self) -> None:
        super().__post_init__()
        terms = [self.terms] if isinstance(self.terms, Summand) else self.terms
        listed = isinstance(terms, Sequence) and terms
        if not listed or not all(isinstance(term, Summand) for term in terms):
            raise TypeError(
                "terms must be a list of terms such as pdmp.bounds.Term(logdensity), "
                f"not {self.terms!r:.60}."
            )
        if any(isinstance(term, Superposition) for term in terms):
            raise TypeError("A Superposition does not add. Put all terms inside it.")
        object.__setattr__(self, "terms", tuple(terms))
        if len(self._policies()) > 1:
            raise ValueError(
                "The terms share one horizon, but ask for several. Give it once, "
                "as in pdmp.bounds.Sum([a, b], horizon=...)."
            )

    @property
    def needs_axes(self) -> bool:  # type: ignore[override]
        return any(term.needs_axes for term in self.terms)

    def logdensity(self, position: Any) -> Array:
        return reduce(jnp.add, (term.logdensity(position) for term in self.terms))

    def rate(self, x: Array, v: Array) -> Array:
        return reduce(jnp.add, (term.rate(x, v) for term in self.terms))

    def _singles(self) -> list[Summand]:
        return [single for term in self.terms for single in term._singles()]

    def _policies(self) -> set[Horizon]:
        return super()._policies() or {p for t in self.terms for p in t._policies()}


@dataclass(frozen=True, eq=False)
class Superposition(Sum):
    """Each term proposes alone, so nothing cancels. It is the baseline for `Sum`."""

    def _joined(self, envelopes: list[Envelope], problem: Problem) -> Envelope:
        if problem.signed:
            raise ValueError("A Superposition cannot bound a Term. Make it outermost.")
        return superposed(envelopes)
