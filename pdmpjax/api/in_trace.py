"""`sample` under `jit` or `vmap`: what it refuses there, and the one pure fit."""

from typing import Any

from jax import Array

from pdmpjax.api.resuming import settings_of
from pdmpjax.arguments import is_traced
from pdmpjax.driver.stopping import Stop
from pdmpjax.planning.call import Call, Goal
from pdmpjax.planning.traced_fit import plan_without_host, traced_fit
from pdmpjax.program.compiling.compiled import Guard, is_staging, without_derivatives
from pdmpjax.results.result import Result
from pdmpjax.targets import Model


def is_in_trace(model: Model, *arguments: Any) -> bool:
    """Whether a trace hides any number of the model's, or of these arguments'."""
    own = model.start, model.written, model.domain, model.target.settings()
    return is_known_to_be_in_trace(own, *arguments)


def is_known_to_be_in_trace(*arguments: Any) -> bool:
    """Whether the arguments show it. A density may also close over traced data."""
    fields = [getattr(each, "__dict__", None) for each in arguments]
    return is_staging() or is_traced(arguments, fields)


def refuse_needs_of_a_host(stop: Stop | None, **options: Any) -> None:
    """Each option is one that was given, unless it is None or False."""
    limits = vars(stop) if stop else {}
    needs = {
        "checkpoint": "Save each fit afterwards, with results[i].save(path)",
        "progress": "Leave it out",
        "devices": "Shard the batch of fits instead",
        "subsample": "Leave it out, and any SubsampledZigZag, to read all the rows",
    }
    names = [f"Stop({name}=)" for name, limit in limits.items() if limit is not None]
    names += [name for name, value in options.items() if value not in (None, False)]
    for name in names:
        remedy = needs.get(name, "Give num_draws, which fixes the shape of the draws")
        raise ValueError(
            f"{name} needs the host, so it cannot be used under jit or vmap. {remedy}, "
            "or call sample in a Python loop."
        )


def sampled_in_trace(
    call: Call,
    goal: Goal,
    key: Array,
    guard: Guard = without_derivatives,
    prefers_proof: bool = False,
) -> Result:
    if is_traced(call.effort):
        raise TypeError("warmup sets the shapes of arrays, so it cannot be traced.")
    plan = plan_without_host(call, prefers_proof)
    return Result.of(traced_fit(call, plan, goal, key, settings_of(call), guard))
