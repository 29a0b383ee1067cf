"""All that depends on the JAX version: how jaxprs nest, and what they remember."""

import os
import sysconfig
from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import jax
import numpy as np
from jax.extend import core
from jax.interpreters import batching

from pdmpjax.arguments import is_traced

_JAX = str(Path(jax.__file__).parent) + os.sep
_LIBRARIES = (
    _JAX,
    str(Path(__file__).parents[2]) + os.sep,
    sysconfig.get_path("purelib"),
    sysconfig.get_path("stdlib"),
    "<frozen",
)

PLAIN_CALLS = frozenset({"jit", "closed_call", "call", "remat2", "eval_jaxpr"})
CUSTOM_DERIVATIVES = frozenset({"custom_jvp_call", "custom_vjp_call"})

# For each name that rules and rewrites may know, the primitives that truly have it.
_BY_NAME: dict[str, set[core.Primitive]] = {}


def vouch_for(primitive: core.Primitive) -> None:
    """Record that a primitive does what rules and rewrites take its name to mean."""
    _BY_NAME.setdefault(primitive.name, set()).add(primitive)


for _module in (core.primitives, jax.lax, jax.lax.linalg):
    for _value in vars(_module).values():
        if isinstance(_value, core.Primitive):
            vouch_for(_value)


def vouched() -> frozenset[core.Primitive]:
    return frozenset().union(*_BY_NAME.values())


def name_of(primitive: core.Primitive) -> str:
    """Its name, marked if it is another library's primitive with a name of ours."""
    borrowed = primitive not in _BY_NAME.get(primitive.name, (primitive,))
    return f"custom {primitive.name}" if borrowed else primitive.name


def define_batching(primitive: core.Primitive, rule: Callable[..., Any]) -> None:
    """`rule(operands, axes, **params)` is called only if some operand is batched."""

    def batched(_: Any, operands: Sequence[Any], axes: Any, /, **params: Any) -> Any:
        if any(axis is not None for axis in axes):
            return rule(operands, axes, **params)
        outputs = primitive.bind(*operands, **params)
        return outputs, [None] * len(outputs) if primitive.multiple_results else None

    batching.fancy_primitive_batchers[primitive] = batched


def is_jaxpr(value: Any) -> bool:
    """Whether `value` is a jaxpr, open or closed."""
    return isinstance(value, core.Jaxpr | core.ClosedJaxpr)


def opened(jaxpr: Any) -> tuple[Any, Sequence[Any]]:
    """A jaxpr and its constants. JAX 0.12 has one class where 0.10 has two."""
    return getattr(jaxpr, "jaxpr", jaxpr), getattr(jaxpr, "consts", ())


def equations(jaxpr: Any) -> Iterable[Any]:
    """Every equation of a jaxpr, those of its calls and loops too."""
    jaxpr = opened(jaxpr)[0]
    yield from jaxpr.eqns
    for inner in core.subjaxprs(jaxpr):
        yield from equations(inner)


def bodies(equation: Any) -> list[Any]:
    """The jaxprs that an equation or a node holds, as a call or a loop does."""
    return list(filter(is_jaxpr, jax.tree.leaves(list(equation.params.values()))))


def with_equations(jaxpr: Any, replaced: Callable[[Any], Any]) -> Any:
    """The jaxpr with each equation `replaced`, those of its calls and loops first."""
    done: dict[int, Any] = {}

    def equation(old: Any) -> Any:
        holders = (name for name, p in old.params.items() if _holds_jaxpr(p))
        new = {name: jax.tree.map(walk, old.params[name]) for name in holders}
        return replaced(old.replace(params=old.params | new) if new else old)

    def walk(old: Any) -> Any:
        # A body that two calls share is to be compiled once.
        if id(old) not in done:
            inner = opened(old)[0]
            new = inner.replace(eqns=list(map(equation, inner.eqns)))
            done[id(old)] = new if inner is old else old.replace(jaxpr=new)
        return done[id(old)]

    return walk(jaxpr)


def _holds_jaxpr(param: Any) -> bool:
    return is_jaxpr(param[0] if type(param) is tuple and param else param)


def is_staging() -> bool:
    """Whether a `jit` or a loop is being traced, so that nothing can run now."""
    return isinstance(jax.device_put(np.zeros(())), jax.core.Tracer)


def as_numpy(array: Any) -> np.ndarray:
    """The numbers in an array, which may be one of random keys."""
    is_key = jax.dtypes.issubdtype(array.dtype, jax.dtypes.prng_key)
    return np.asarray(jax.random.key_data(array) if is_key else array)


def callee(params: Mapping[str, Any]) -> Any:
    """The jaxpr that a call runs."""
    return params["call_jaxpr"] if "call_jaxpr" in params else params["jaxpr"]


def library_name(jaxpr: Any) -> str | None:
    """The name of the traced function, if it is one of JAX's own."""
    source = opened(jaxpr)[0].debug_info.func_src_info or ""
    name, _, place = source.partition(" at ")
    return name if place.startswith(_JAX) else None


def scan_arity(params: Mapping[str, Any]) -> tuple[int, int]:
    """How many of a scan's operands are constants, and how many are carried."""
    if "num_consts" in params:
        return params["num_consts"], params["num_carry"]
    consts, carry, _ = params["ft_in"].unpack()
    return len(consts), len(carry)


def portable_branch(params: Mapping[str, Any], branches: Sequence[Any]) -> Any:
    """The branch of `lax.platform_dependent` that serves any platform, if one does."""
    platforms = list(params["platforms"])
    return branches[platforms.index(None)] if None in platforms else None


def bind(primitive: core.Primitive, args: Sequence[Any], params: Any) -> Any:
    """Apply a primitive with the parameters that its equation holds."""
    return primitive.bind(*args, **primitive.get_bind_params(params))


def with_custom_derivative(primitive: Any, args: Sequence[Any], params: Any) -> Any:
    """As `bind`, for a call that has a derivative of its own."""
    call = partial(primitive.bind, **primitive.get_bind_params(params))
    if is_traced(args) and "bwd" in params and library_name(callee(params)):
        # The rules of `odeint` know only JAX's lines. A call around has the user's,
        # and passes it on only if what it calls is JAX's own, which our `bind` is not.
        return jax.jit(call)(*args)
    return call(*args)


def user_line(traceback: Any) -> str:
    """The innermost line of a traceback that the user wrote."""
    frames = traceback.frames if traceback is not None else []
    own = [f for f in frames if not f.file_name.startswith(_LIBRARIES)]
    frames = own or [f for f in frames if not f.file_name.startswith(_JAX)]
    if not frames:
        return "an unknown line"
    return f"{frames[0].file_name}:{frames[0].line_num} ({frames[0].function_name})"
