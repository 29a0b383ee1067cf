"""A finished run as a pytree of arrays, which `jit` can return and `vmap` can stack."""

import json
from dataclasses import dataclass, field
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from pdmpjax.arguments import Layout
from pdmpjax.diagnostics.findings import Findings
from pdmpjax.engines.base import Tuning

# The characters of a model's digest.
DIGEST_LENGTH = 32


@dataclass(frozen=True)
class Facts:
    """What all the fits of a batch share.

    Attributes:
        num_draws: per chain, whether or not they are kept.
        text: a `Record`'s `traits` and `identity` as JSON, so that they can be hashed.
    """

    layout: Layout
    num_draws: int
    keeps: bool
    text: str

    @staticmethod
    def of(
        layout: Layout, num_draws: int, keeps: bool, traits: dict, identity: dict
    ) -> "Facts":
        text = json.dumps([traits, identity], sort_keys=True)
        return Facts(layout, num_draws, keeps, text)

    @property
    def traits(self) -> dict[str, Any]:
        return json.loads(self.text)[0]

    @property
    def identity(self) -> dict[str, Any]:
        return json.loads(self.text)[1]


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Fit:
    """A batch puts its axes before those of each array. The names are a `Record`'s.

    Attributes:
        state: the leaves of the chains' state.
        ends: where each chain has got to, in the target's coordinates.
        digest: the model's, as bytes. It is zero where a trace has hidden the data.
        witness: the potential at `ends`, by which such a model is known again.
    """

    positions: Any
    reported: Any
    observed: Any
    counts: dict[str, Any]
    status: Any
    state: list[Any]
    start: Any
    ends: Any
    tuning: Tuning
    findings: Findings
    digest: Any
    witness: Any
    facts: Facts = field(metadata={"static": True})
    marks: Any = None


def typed(tree: Any, dtype: Any, xp: Any = jnp) -> Any:
    """The pytree with types that do not depend on how its numbers were computed."""
    kinds = {"b": bool, "i": np.int32}
    return jax.tree.map(
        lambda x: xp.asarray(x, kinds.get(jnp.result_type(x).kind, dtype)), tree
    )
