"""The engine, sampler and bound that a call asks for, checked against one another."""

from typing import Any, NamedTuple

from pdmpjax.bounds import Automatic
from pdmpjax.process import Bound
from pdmpjax.samplers import ForwardEventChain, Sampler, SubsampledZigZag, as_sampler
from pdmpjax.targets import BaseTarget

ENGINES = ("auto", "thinning", "adjusted")


class Request(NamedTuple):
    """What may run.

    Attributes:
        engine: one of `ENGINES`.
        sampler, bound: what thinning would use.
        needs_thinning: why the adjusted engine is ruled out, or "" if it is not.
        has_own_sampler: whether the target came with a sampler made for it.
        gave_sampler: whether the user named the sampler.
    """

    engine: str
    sampler: Sampler
    bound: Bound
    needs_thinning: str
    has_own_sampler: bool
    gave_sampler: bool

    @property
    def subsamples(self) -> bool:
        return isinstance(self.sampler, SubsampledZigZag)

    def with_subsampling(self, wanted: bool) -> "Request":
        """The request with thinning's sampler changed to do so, or not to."""
        if wanted == self.subsamples:
            return self
        sampler = SubsampledZigZag() if wanted else ForwardEventChain()
        return self._replace(sampler=sampler, has_own_sampler=wanted)


def as_request(
    engine: Any,
    target: BaseTarget,
    sampler: Any,
    bound: Any,
    general: Sampler,
    has_observers: bool = False,
) -> Request:
    """The user's arguments as a request. `general` is the sampler if none is given."""
    require_engine(engine)
    chosen = as_sampler(sampler, target, general)
    checked = as_bound(bound, chosen)
    obstacle, remedy = "", ""
    if target.has_atoms:
        obstacle = "a target with point masses at zero needs exact arrival times"
    elif has_observers:
        obstacle = "`observers` integrate a continuous path, which only thinning has"
        remedy = "Compute the statistic from the draws"
    elif bound is not None:
        obstacle, remedy = (
            "a `bound` is given, which only thinning uses",
            "Leave it out",
        )
    elif sampler is not None and not chosen.has_adjusted_form:
        obstacle = f"{type(chosen).__name__} has no adjusted form with these options"
        remedy = "Leave out `sampler`"
    if obstacle and engine == "adjusted":
        advice = (
            f'{remedy}, or use engine="thinning"' if remedy else "Leave out `engine`"
        )
        raise ValueError(f'engine="adjusted" cannot be used: {obstacle}. {advice}.')
    if engine == "thinning":
        obstacle = 'engine="thinning" was asked for'
    has_own = sampler is None and chosen is not general
    return Request(engine, chosen, checked, obstacle, has_own, sampler is not None)


def require_engine(engine: Any) -> None:
    """Refuse what names no engine."""
    if not isinstance(engine, str) or engine not in ENGINES:
        raise ValueError(f"engine must be one of {ENGINES}, not {engine!r:.60}.")


def as_bound(bound: Any, sampler: Sampler | None = None) -> Bound:
    """The user's bound, or the automatic one."""
    if bound is not None and not isinstance(bound, Bound):
        raise TypeError(
            "bound must be None or one from pdmp.bounds, such as "
            f"pdmp.bounds.Certified(), not {bound!r:.60}."
        )
    if sampler is not None and bound is not None:
        sampler.check_bound(bound)
    return bound or Automatic()
