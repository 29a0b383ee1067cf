"""Descriptions of a model and of settings that are the same in every process."""

import dataclasses
import hashlib
import re
from collections.abc import Mapping
from typing import Any

import jax
import numpy as np

from pdmpjax.targets import Model
from pdmpjax.targets.identity import model_digest

_ADDRESS = re.compile(r" at 0x[0-9a-f]+| at [^ ]+\.py:\d+")


def described(value: Any) -> str:
    """Like `repr`, but whole for arrays and free of addresses."""
    if isinstance(value, jax.core.Tracer):
        return "traced"
    if isinstance(value, np.ndarray | np.generic | jax.Array):
        array = np.asarray(value)
        if array.ndim == 0:
            return repr(array.item())
        return f"{array.dtype}{array.shape}:{_digest(array.tobytes())}"
    if isinstance(value, Mapping):
        return "{" + ", ".join(f"{k}: {described(value[k])}" for k in value) + "}"
    if isinstance(value, list | tuple):
        return "(" + ", ".join(map(described, value)) + ")"
    if dataclasses.is_dataclass(value) and not isinstance(value, type):
        fields = {f.name: getattr(value, f.name) for f in dataclasses.fields(value)}
        return type(value).__name__ + described(fields)
    return _ADDRESS.sub("", repr(value))


def fingerprint(model: Model) -> str:
    """A digest of the model's operations, its data and its limits."""
    return model_digest(model)


def _digest(data: bytes) -> str:
    return hashlib.sha256(data).hexdigest()[:32]
