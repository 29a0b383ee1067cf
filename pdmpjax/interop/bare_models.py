"""Models of other libraries that reach `sample` without their adapter."""

import functools
import inspect
import sys
from typing import Any

from pdmpjax.interop.pymc_model import from_pymc, is_model_of
from pdmpjax.process import Process
from pdmpjax.targets import BaseTarget, Model, as_model


def adapted_target(target: Any) -> Any:
    """The target, in its adapter if it is a bare model."""
    if isinstance(target, Process):
        raise TypeError(
            "sample needs a density to warm up on. Run a Process with pdmp.simulate, "
            "or build it in a subclass of pdmp.Sampler."
        )
    if is_model_of("pymc", target) or is_model_of("bambi", target):
        target = from_pymc(target)
    return target


def adapted_model(
    target: Any,
    init: Any,
    is_position: bool = False,
    fallback: Any = None,
    dtype: Any = None,
) -> Model:
    """`as_model`, which also runs a bare model or names its adapter.

    `fallback` is the position if neither `init` nor the target has one.
    """
    target = adapted_target(target)
    if init is None and not (isinstance(target, BaseTarget) and target.init):
        init, is_position = fallback, True
    try:
        return as_model(target, init, is_position, dtype)
    except Exception as error:
        # It is not run as it is: without its arguments it may well be only the prior.
        if not _calls_numpyro(target):
            raise
        raise TypeError(
            "The target looks like a NumPyro model, not a log density. Wrap it with "
            "its arguments: pdmp.sample(pdmp.from_numpyro(model, *args, **kwargs), "
            "key=0)."
        ) from error


def _calls_numpyro(function: Any) -> bool:
    """Whether its own code names `numpyro.sample`, or it is a NumPyro handler."""
    numpyro = sys.modules.get("numpyro")
    if numpyro is None or not callable(function):
        return False
    while isinstance(function, functools.partial):
        function = function.func
    if isinstance(function, numpyro.primitives.Messenger):
        return True
    if not inspect.isroutine(function):
        function = function.__call__
    if not hasattr(function, "__code__"):
        return False
    seen, names = inspect.getclosurevars(function), function.__code__.co_names
    values = [*seen.globals.values(), *seen.nonlocals.values()]
    if any(value is numpyro.sample for value in values):
        return True
    return "sample" in names and (
        "numpyro" in names or any(v is numpyro for v in values)
    )
