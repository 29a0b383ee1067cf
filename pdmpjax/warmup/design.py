"""What the user asked `sample` to run."""

from dataclasses import dataclass

import jax

from pdmpjax.driver.placement import Placement
from pdmpjax.observers.group import Observers
from pdmpjax.process import Bound
from pdmpjax.samplers import Sampler
from pdmpjax.targets import Model

# An observer costs O(d) per event. Above this d that swamps a local sampler's work.
_LARGEST_OBSERVED = 2000


@dataclass(frozen=True)
class Design:
    """What is run, as opposed to how it is tuned."""

    model: Model
    sampler: Sampler
    bound: Bound
    observers: Observers
    placement: Placement
    patience: int

    def __post_init__(self) -> None:
        large = self.model.layout.size > _LARGEST_OBSERVED
        if large and self.sampler.is_local and self.has_own_observers:
            raise ValueError(
                "Observers follow every coordinate at every event, which a local "
                f"sampler cannot afford above {_LARGEST_OBSERVED:,} coordinates. "
                "Compute the statistic from the draws. Stop(ess=...) works at any size."
            )

    @property
    def has_own_observers(self) -> bool:
        """Whether the user gave any. The other one of the pair is `Stop.ess`'s."""
        return bool(jax.tree.leaves(self.observers.given[0]))
