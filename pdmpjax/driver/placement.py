"""Where chains run: on threads, under `vmap`, or sharded over devices."""

import os
from collections.abc import Callable, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from functools import partial
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh

from pdmpjax.diagnostics.nested import MANY_CHAINS, SUPERCHAINS
from pdmpjax.program.compiling.fusion import for_accelerator, on_cpu
from pdmpjax.settings import with_callers_settings
from pdmpjax.targets import Model
from pdmpjax.targets.potential import for_model

# With more chains per core than this, `vmap` costs less than a call for each.
_MOST_CALLS = 32
# The most chains under one `vmap` on a CPU. More would only leave the cache, and wait
# for one another.
_LARGEST_BATCH = SUPERCHAINS
# Of many chains that do not share a `vmap`, so many take turns in one call.
_IN_TURN = 4
# Every call copies so many numbers in less time than `device_put` takes to do it once.
_QUICK_TO_COPY = 2**12


def cores() -> int:
    """How many cores this process may use."""
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


def in_background(function: Callable[[], Any]) -> Future:
    """Start a function on a thread of its own."""
    pool = ThreadPoolExecutor(1)
    future = pool.submit(with_callers_settings(function))
    pool.shutdown(wait=False)
    return future


class Placement:
    """Chains in groups of `batch_size`. A group is one call, or one device's share.

    Attributes:
        pilots: how many chains warm-up tunes on. Any others follow them.
        takes_turns: whether a group's chains run one after another, and not in `vmap`.
    """

    def __init__(self, chains: int, devices: Any, vectorize: bool | None) -> None:
        if devices is None:
            chosen = jax.default_device.value
            one = chosen is not None and not isinstance(chosen, str)
            devices = [chosen] if one else jax.devices(chosen)
            if jax.process_count() == 1:
                devices = devices[:chains]
            sharded = len(devices) > 1
        else:
            devices, sharded = _as_devices(devices), True
        self.chains = chains
        self.pilots = SUPERCHAINS if chains >= MANY_CHAINS else chains
        self.mesh = Mesh(np.array(devices), ("chains",)) if sharded else None
        if vectorize is None:
            vectorize = for_accelerator() or chains > _MOST_CALLS * cores()
        self.takes_turns = not (sharded or vectorize)
        if sharded:
            self.groups = len(devices)
        elif not vectorize:
            self.groups = chains if chains < MANY_CHAINS else -(-chains // _IN_TURN)
        elif on_cpu():
            lanes = 1 if for_accelerator() else cores()
            self.groups = min(chains, lanes * -(-chains // (_LARGEST_BATCH * lanes)))
        else:
            self.groups = 1
        self.batch_size = -(-chains // self.groups)

    @property
    def is_vmapped(self) -> bool:
        return self.batch_size > 1 and not self.takes_turns

    @staticmethod
    def in_trace(chains: int, vectorize: bool | None = None) -> "Placement":
        """Within the caller's own program: one after another, or all in one batch."""
        placement = Placement(chains, jax.devices()[:1], True)
        if vectorize is False or (vectorize is None and not for_accelerator()):
            placement.groups, placement.batch_size = chains, 1
        placement.mesh = None
        return placement


def _as_devices(devices: Any) -> Sequence[Any]:
    listed = isinstance(devices, Sequence) and len(devices) > 0
    if not listed or not all(isinstance(device, jax.Device) for device in devices):
        raise TypeError(
            f"devices must be a list such as jax.devices(), not {devices!r:.60}."
        )
    return devices


def _put_if_large(array: Any) -> Any:
    return jax.device_put(array) if np.size(array) > _QUICK_TO_COPY else array


class Spread:
    """`function(model, shared, one chain's argument)`, for all chains at once.

    It takes and returns NumPy pytrees whose first axis is the chain. `role` is that of
    `for_model`.
    """

    def __init__(
        self,
        placement: Placement,
        model: Model,
        role: Any,
        function: Callable[..., Any],
        shared: Any,
        one: Any,
    ) -> None:
        self._placement, batch_size = placement, placement.batch_size

        def group(model: Model, shared: Any, each: Any) -> Any:
            if placement.is_vmapped:
                return jax.vmap(partial(function, model, shared))(each)
            if batch_size > 1:
                return jax.lax.map(partial(function, model, shared), each)
            # Without `vmap`, a branch that is not taken costs nothing.
            alone = function(model, shared, jax.tree.map(lambda x: x[0], each))
            return jax.tree.map(lambda x: x[None], alone)

        each = jax.tree.map(
            lambda x: jax.ShapeDtypeStruct((batch_size, *x.shape), x.dtype), one
        )
        role = role and (role, placement.is_vmapped)
        self.compiled = for_model(model, role, group, shared, each, mesh=placement.mesh)
        self.shapes = jax.tree.map(
            lambda x: jax.ShapeDtypeStruct(x.shape[1:], x.dtype), self.compiled.shapes
        )

    def on_device(self, shared: Any, each: Any) -> Any:
        """The same, but one batch on an accelerator leaves its arrays there."""
        place, count = self._placement, len(jax.tree.leaves(each)[0])
        if for_accelerator() and place.mesh is None and count == place.batch_size:
            return self.compiled(shared, each)
        return self(shared, each)

    def __call__(self, shared: Any, each: Any) -> Any:
        place, count = self._placement, len(jax.tree.leaves(each)[0])
        groups = place.groups if place.mesh else -(-count // place.batch_size)
        # Spare places repeat the last chain, and are dropped.
        rows = np.minimum(np.arange(groups * place.batch_size), count - 1)
        calls = rows.reshape(1 if place.mesh else groups, -1)

        each = jax.device_get(each)
        if len(calls) > 1:
            shared = jax.tree.map(_put_if_large, shared)

        def call(rows: np.ndarray) -> Any:
            found = self.compiled(shared, jax.tree.map(lambda x: x[rows], each))
            return jax.tree.map(np.asarray, found)

        if len(calls) == 1 or cores() == 1:
            parts = list(map(call, calls))
        else:
            # Chains that share a core finish together if all of them start together.
            with ThreadPoolExecutor(min(len(calls), 2 * cores())) as pool:
                parts = list(pool.map(with_callers_settings(call), calls))
        return jax.tree.map(lambda *xs: np.concatenate(xs)[:count], *parts)
