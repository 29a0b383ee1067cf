"""On the CPU, compile a whole event loop as one native function.

XLA otherwise dispatches each fused operation from its runtime, which for a small model
costs many times the arithmetic. It does the same by itself, but only for tiny loops.
This changes the speed alone.

It rests on XLA attributes that JAX marks as experimental. On JAX 0.10, `vmap` and large
sums inside a caller's own `jit` rule it out.
"""

import contextlib
import os
import re
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax.extend import core
from jax.interpreters import mlir

from pdmpjax.program.compiling.barrier import computed_once
from pdmpjax.program.compiling.cache import cached
from pdmpjax.program.compiling.executables import Executable, compiled
from pdmpjax.program.compiling.native import as_one_function, jitted, product_size
from pdmpjax.program.graphs import compat

# Library calls, collectives and I/O need XLA's runtime.
_NEEDS_RUNTIME = re.compile(
    r"manual_computation|chlo\.top_k|stablehlo\.(custom_call|sort|fft|conv(?!ert)|rng"
    r"|cholesky|triangular_solve|all_|collective|partition|replica|infeed|outfeed)"
)
# For a larger matrix product, XLA's library beats its inline code.
_LARGEST_PRODUCT = 2**22
# From about this size XLA hands a reduction to a library, unless told not to.
_LIBRARY_REDUCTION = 4000

_VERSION = jax.__version_info__[:2]
# Each turns off a way of compiling that the one function cannot hold.
_OPTIONS: dict[str, Any] = {"xla_cpu_experimental_ynn_fusion_type": ""}
_OPTIONS["xla_cpu_prefer_vector_width"] = 512  # Where the processor has it.
if _VERSION == (0, 10):
    _OPTIONS["xla_cpu_use_fusion_emitters"] = False


def compile_quickly(jaxpr: Any, specs: Sequence[jax.ShapeDtypeStruct]) -> Executable:
    """For code that runs a few times, where optimising costs more than it saves."""
    lowered = jitted(core.jaxpr_as_fun(jaxpr)).lower(*specs)
    options = {**(_OPTIONS if on_cpu() else {}), "xla_backend_optimization_level": 0}
    with contextlib.suppress(jax.errors.JaxRuntimeError):
        return compiled(lowered, options)
    return compiled(lowered)


def compile_whole(
    jaxpr: Any,
    specs: Sequence[jax.ShapeDtypeStruct],
    lower: Callable[[Callable[..., Any]], Any] | None = None,
) -> Executable:
    """An executable for a jaxpr without constants.

    `lower` takes the function to its lowered form, if plain `jit` is not to do that.
    Such code is for several devices, and is not kept on disk.
    """
    jaxpr = _with_plain_products(jaxpr) if on_cpu() else jaxpr
    function = core.jaxpr_as_fun(jaxpr)

    def built(lowered: Any, options: Any = None) -> Executable:
        return (
            Executable(lowered.compile(options))
            if lower
            else compiled(lowered, options)
        )

    if on_cpu() and (lowered := _lowered_whole(jaxpr, specs)):
        # XLA's options come and go.
        with contextlib.suppress(jax.errors.JaxRuntimeError):
            return built(lower(as_one_function(jaxpr)) if lower else lowered, _OPTIONS)
    return built(lower(function) if lower else jitted(function).lower(*specs))


def call_whole(jaxpr: Any, *args: Any, in_turn: bool = False) -> list[Any]:
    """Run a jaxpr without constants inside the caller's trace.

    Whether it can be one function is decided on lowering, when any `vmap` is known.
    With `in_turn`, a `vmap` becomes a loop inside that function, if there can be one.
    Any nest of them then compiles as fast as none, and no lane waits for another.
    """
    # JAX 0.12 expands some operations, such as `searchsorted`, in a pass of its own,
    # which cannot see inside a primitive of ours.
    if jaxpr.effects or getattr(jaxpr, "is_high", False):
        return core.jaxpr_as_fun(jaxpr)(*args)
    return _call.bind(*args, body=jaxpr, in_turn=in_turn and on_cpu())


def default_platform() -> str:
    """The kind of device that loops are shaped for: by default, the one they run on."""
    asked = os.environ.get("PDMPJAX_PLATFORM", "")
    if asked not in ("", "cpu", "gpu"):
        raise ValueError(f'PDMPJAX_PLATFORM must be "cpu" or "gpu", not {asked!r}.')
    return asked or _device_platform()


def _device_platform() -> str:
    device = jax.default_device.value or jax.default_backend()
    return getattr(device, "platform", device)


def on_cpu() -> bool:
    """Whether computations run on a CPU, whatever they are shaped for."""
    return _device_platform() == "cpu"


def for_accelerator() -> bool:
    return default_platform() != "cpu"


def _with_plain_products(jaxpr: Any) -> Any:
    """The jaxpr without the requests for full precision that are meant for a GPU.

    A CPU always gives that. But asked for it, JAX 0.12 takes up to nine times as long
    over a matrix times a vector.
    """

    def plain(equation: Any) -> Any:
        is_product = equation.primitive is jax.lax.dot_general_p
        asks = is_product and isinstance(equation.params["precision"], tuple)
        if not asks:
            return equation
        return equation.replace(params=equation.params | {"precision": None})

    return compat.with_equations(jaxpr, plain)


def _lowered_whole(jaxpr: Any, specs: Sequence[Any]) -> Any:
    if any(product_size(eqn) > _LARGEST_PRODUCT for eqn in compat.equations(jaxpr)):
        return None
    lowered = jitted(as_one_function(jaxpr)).trace(*specs)
    lowered = lowered.lower(lowering_platforms=("cpu",))
    return None if _NEEDS_RUNTIME.search(lowered.as_text()) else lowered


def _needs_options(equation: Any) -> bool:
    """Whether JAX 0.10 would fail on this in one function, with no options set."""
    name = equation.primitive.name
    if name.startswith(("reduce", "cum", "arg")):
        return equation.invars[0].aval.size >= _LIBRARY_REDUCTION
    if name != "dot_general":
        return "scatter" in name
    low, high = sorted(var.aval.ndim for var in equation.invars)
    if low > 1 or high > 2 or any(equation.params["dimension_numbers"][1]):
        return True
    is_inner = equation.outvars[0].aval.size == 1
    return is_inner and product_size(equation) >= _LIBRARY_REDUCTION


def _plain(*args: Any, body: Any, in_turn: bool = False) -> list[Any]:
    return core.jaxpr_as_fun(body)(*args)


def _fuses_in_any_program(body: Any) -> bool:
    # The caller's compilation takes no options from here and cannot be tried again.
    # From JAX 0.12 on, XLA itself backs off where it must.
    safe = _VERSION >= (0, 12) or (
        _VERSION == (0, 10) and not any(map(_needs_options, compat.equations(body)))
    )
    specs = [jax.ShapeDtypeStruct(a.shape, a.dtype) for a in body.in_avals]
    return safe and bool(_lowered_whole(body, specs))


def _on_cpu(*args: Any, body: Any, in_turn: bool) -> list[Any]:
    body = _with_plain_products(body)
    if _fuses_in_any_program(body):
        # XLA would move the caller's constants inside, and leave arguments unused.
        return as_one_function(body)(*computed_once(args))
    return _plain(*args, body=body)


def _batched(
    args: Sequence[Any], axes: Sequence[Any], body: Any, in_turn: bool
) -> tuple[list, list]:
    function = core.jaxpr_as_fun(body)

    def one_by_one(*args: Any) -> Any:
        def one(rows: dict[int, Any]) -> Any:
            return function(*(rows.get(i, arg) for i, arg in enumerate(args)))

        moved = ((i, axis) for i, axis in enumerate(axes) if axis is not None)
        return jax.lax.map(one, {i: jnp.moveaxis(args[i], a, 0) for i, a in moved})

    # Operation by operation, only a batch makes up for XLA's dispatch.
    in_turn = in_turn and _fuses_in_any_program(body)
    each = one_by_one if in_turn else jax.vmap(function, tuple(axes))
    mapped = jax.make_jaxpr(each)(*args)
    inner, consts = compat.opened(mapped)
    if consts:
        mapped = jax.make_jaxpr(lambda cs, xs: jax.core.eval_jaxpr(inner, cs, *xs))(
            list(consts), list(args)
        )
    outputs = _call.bind(*map(jnp.asarray, consts), *args, body=mapped, in_turn=in_turn)
    return outputs, [0] * len(outputs)


def _at_once(*args: Any, body: Any, in_turn: bool) -> list[Any]:
    specs = [jax.ShapeDtypeStruct(a.shape, a.dtype) for a in body.in_avals]
    return cached(body, None, lambda: compile_whole(body, specs))(*args)


_call = core.Primitive("whole_call")
_call.multiple_results = True
_call.def_impl(_at_once)
_call.def_abstract_eval(lambda *avals, body, in_turn: body.out_avals)
compat.define_batching(_call, _batched)
mlir.register_lowering(_call, mlir.lower_fun(_plain, multiple_results=True))
mlir.register_lowering(_call, mlir.lower_fun(_on_cpu, multiple_results=True), "cpu")
