"""One replica's move: a transition of the adjusted loop, in a frame of its own."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from pdmpjax.engines.adjusted.loop import AdjustedLoop
from pdmpjax.engines.adjusted.timing import MOST_LEGS
from pdmpjax.engines.base import Tuning
from pdmpjax.engines.multimodal.ladder import Ladder
from pdmpjax.engines.runs import ENDLESS, Pace, Tally, begin_at_seed, seeded_key
from pdmpjax.preconditioners import Frame
from pdmpjax.preconditioners.mixture import Mixture
from pdmpjax.process.lanes import only_if, select
from pdmpjax.program import Program
from pdmpjax.targets import Model
from pdmpjax.targets.potential import differentiated, for_a_loop

# A tempered replica's transition. Swaps, not moves, limit how fast it forgets.
_HOT_STEPS, _HOT_STEPS_PER_LEG = 4, 2


class _Potential(NamedTuple):
    value: Callable[[Array], Array]
    gradient: Callable[[Array], Array]

    @staticmethod
    def of(both: Program, model: Model, platform: str) -> "_Potential":
        value = for_a_loop(model, platform, lambda x: both(x)[0], model.start)
        gradient = for_a_loop(model, platform, lambda x: both(x)[1], model.start)
        return _Potential(value, gradient)

    @staticmethod
    def normal(centre: Array, widths: Array) -> "_Potential":
        return _Potential(
            lambda x: jnp.sum(((x - centre) / widths) ** 2) / 2,
            lambda x: (x - centre) / widths / widths,
        )


class Moved(NamedTuple):
    """A replica after a transition, with the potentials of both ends of the ladder."""

    x: Array
    potential: Array
    reference: Array
    rejections: Array
    status: Array
    tally: Tally


class Replicas:
    """Moves the replicas of one chain. Without a ladder there is only rung 0."""

    def __init__(
        self, model: Model, prior: Program | None, tuning: Tuning, platform: str
    ) -> None:
        self.model = model
        self.mixture: Mixture = tuning.settings["modes"]
        self.ladder: Ladder | None = tuning.settings.get("ladder")
        self.target = _Potential.of(differentiated(model), model, platform)
        self.reference = None
        if prior is not None:
            self.reference = _Potential.of(prior, model, platform)
        elif self.ladder is not None:
            self.reference = _Potential.normal(self.ladder.centre, self.ladder.widths)

    def potential(self, x: Array) -> Array:
        """The target's, and infinite wherever it is not a finite number."""
        value = self.target.value(x)
        return jnp.where(jnp.isfinite(value), value, np.inf)

    def moved(
        self,
        rung: Any,
        x: Array,
        mode: Array,
        settings: dict[str, Any],
        seed: Array,
        rejections: Array,
        live: Array,
    ) -> Moved:
        """`mode`, `settings` and the count of `rejections` are those of rung 0."""
        scale = self.mixture.scales[mode]
        if (ladder := self.ladder) is not None:
            hot = {
                "step_size": ladder.step_sizes[rung],
                "num_steps": _HOT_STEPS,
                "steps_per_leg": _HOT_STEPS_PER_LEG,
            }
            scale, settings = select(
                rung == 0, (scale, settings), (ladder.scale(rung), hot)
            )
        frame, time = Frame(x, scale), settings["step_size"] * settings["num_steps"]
        density: Any = _Density(self, frame, rung, mode)
        loop = AdjustedLoop(
            self.model, density, Tuning(frame, settings, time), MOST_LEGS
        )
        particle = loop.start(seeded_key(seed[:2]), jnp.zeros_like(x))
        particle = particle._replace(rejections=jnp.where(rung == 0, rejections, 0))
        run = begin_at_seed(seed[2:], particle, time, live, ENDLESS)
        run, tally, _ = loop.advance(run, Pace(time, ENDLESS, 2**30))
        end = run.particle
        x = jnp.where(tally.events > 0, end.point.x, x)
        reference = self.reference.value(x) if self.reference else jnp.zeros_like(time)
        return Moved(x, self.potential(x), reference, end.rejections, end.status, tally)


class _Density:
    """A rung's law, with the methods of the adjusted engine's `Density`."""

    def __init__(
        self, replicas: Replicas, frame: Frame, rung: Any, mode: Array
    ) -> None:
        self._replicas, self._frame = replicas, frame
        self._rung, self._mode = rung, mode

    def at(self, y: Array) -> tuple[Array, Array]:
        x, mixture = self._frame.forward(y), self._replicas.mixture
        # The frame depends on the mode, so the move must keep the law given that mode.
        log_share = only_if(
            (mixture.number > 1) & (self._rung == 0),
            lambda: mixture.log_shares(x)[self._mode],
            jnp.zeros((), y.dtype),
        )
        return x, self._tempered(lambda part: part.value(x)) - log_share

    def gradient(self, y: Array, step_size: Array) -> Array:
        x = self._frame.forward(y)
        gradient = self._frame.pull(self._tempered(lambda part: part.gradient(x)))
        # What stands in for one that is not finite must not depend on the start.
        return jnp.where(jnp.isfinite(gradient), gradient, 0)

    def _tempered(self, read: Callable[[_Potential], Array]) -> Array:
        replicas = self._replicas
        own = read(replicas.target)
        if replicas.ladder is None or replicas.reference is None:
            return own
        beta = replicas.ladder.betas[self._rung]
        rest = jnp.where(beta < 1, (1 - beta) * read(replicas.reference), 0)
        return jnp.where(beta > 0, beta * own, 0) + rest
