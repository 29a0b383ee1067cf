"""A result's way back to running chains, in a form that survives `pickle`."""

import pickle
from collections.abc import Callable
from dataclasses import dataclass, replace

import jax

from pdmpjax.driver.record import Record
from pdmpjax.driver.runner import Runner

# Compiles chains for a record as a file holds it. It carries the user's own code.
Reopen = Callable[[Record], tuple[Runner, Record]]


@dataclass(frozen=True)
class _Sealed:
    """A pickled `Reopen`. It is opened late, so the draws load without the code."""

    data: bytes

    def __call__(self, record: Record) -> tuple[Runner, Record]:
        try:
            reopen = pickle.loads(self.data)
        except Exception as error:
            raise ValueError(
                f"The model that was pickled with this result cannot be loaded here "
                f"({error}). Save the result and give the model again: "
                "pdmp.load(path, target)."
            ) from error
        leaves = jax.tree.leaves(record.collection.state)
        run = replace(record.collection, state=leaves)
        return reopen(replace(record, collection=run))


def sealed(reopen: Reopen | None) -> Reopen | None:
    """The same, fit to be pickled, or None if the user's code cannot be."""
    if reopen is None or isinstance(reopen, _Sealed):
        return reopen
    try:
        from cloudpickle import dumps  # It also takes lambdas and closures.
    except ImportError:
        dumps = pickle.dumps
    try:
        return _Sealed(dumps(reopen))
    except Exception:  # noqa: BLE001
        # A closure can hold anything, and the draws matter more than the code.
        return None
