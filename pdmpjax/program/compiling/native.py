"""The marks that make XLA compile a program, or its loops, as one native function.

From JAX 0.12 on, with several cores, XLA ignores a mark around two independent kernels
that each take a large array, hoping to run them in parallel. It does so even if they
touch one row each, and the loop is then several times as slow. It does not count a
kernel that is in a call of its own, so such accesses are set apart. It also ignores a
mark around any product of two matrices, so small ones are written out as sums.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax.experimental.xla_metadata import set_xla_metadata
from jax.extend import core
from jax.interpreters import mlir

from pdmpjax.program.graphs import compat

_ACCESSES = "dynamic_slice", "dynamic_update_slice", "gather", "scatter"
# XLA counts a kernel from so many bytes in all. Several smaller tables may add up.
_LARGE_TABLE, _SMALL_TABLE = 2**18, 2**15
# Up to so many multiplications, a library gains less than its call costs the loop.
_SMALL_PRODUCT = 2**11


def as_one_function(jaxpr: Any) -> Callable[..., Any]:
    """The jaxpr as a function that is marked to be compiled as one."""
    if jax.__version_info__ < (0, 12):
        return _whole(core.jaxpr_as_fun(jaxpr))
    jaxpr = compat.with_equations(jaxpr, _written_out)
    # Setting apart lengthens compilation, so only large tables call for it. XLA also
    # ignores the mark on a tiny model's draws, but a call of the default length saves
    # more in compiling than it then loses in drawing.
    if any(map(_loops_over_tables, compat.equations(jaxpr))):
        jaxpr = compat.with_equations(jaxpr, _set_apart)
    return _whole(core.jaxpr_as_fun(jaxpr))


def jitted(function: Callable[..., Any]) -> Any:
    """The function under `jit`, which is to drop no argument.

    The cache knows code by its text, which must therefore show them all. With
    `keep_unused`, JAX 0.12 would never free the program or its executable.
    """

    def call(*args: Any) -> list[Any]:
        outputs = function(*args)
        return _reading.bind(*outputs, *args, count=len(outputs))

    return jax.jit(call)


def product_size(equation: Any) -> int:
    """The multiplications in a matrix product, or zero for any other equation."""
    if equation.primitive.name != "dot_general":
        return 0
    return _terms(equation) * equation.outvars[0].aval.size


def _terms(product: Any) -> int:
    (contracted, _), _ = product.params["dimension_numbers"]
    return math.prod(product.invars[0].aval.shape[axis] for axis in contracted)


def _whole(function: Callable[..., Any]) -> Callable[..., Any]:
    """The function, marked to be compiled as one.

    XLA aborts if that native function has an unused argument. So it only hands all its
    arguments on to a second function, and none is empty, which XLA would replace.
    """

    def call(*args: Any) -> Any:
        def inner(*filled: Any) -> Any:
            given = iter(filled)
            return function(
                *(next(given) if a.size else jnp.zeros(a.shape, a.dtype) for a in args)
            )

        outer = _marked(_marked(inner), xla_cpu_small_call="true")
        return outer(*(a for a in args if a.size))

    return call


def _marked(function: Callable[..., Any], **attributes: str) -> Callable[..., Any]:
    def call(*args: Any) -> Any:
        outputs = jitted(function)(*args)
        return set_xla_metadata(outputs, inlineable="false", **attributes)

    return call


def _table_bytes(equation: Any) -> int:
    """The size of the array of which the equation reads or writes a part, if any."""
    if not equation.primitive.name.startswith(_ACCESSES):
        return 0
    table = equation.invars[0].aval
    return table.size * table.dtype.itemsize


def _loops_over_tables(equation: Any) -> bool:
    if equation.primitive.name != "while":
        return False
    inner = compat.equations(equation.params["body_jaxpr"])
    large = (each for each in inner if _table_bytes(each) >= _LARGE_TABLE)
    # A batch has enough work in each kernel, and only loses by more of them.
    return sum(not _is_batched(each) for each in large) > 1


def _is_batched(access: Any) -> bool:
    numbers = access.params.get("dimension_numbers")
    return bool(numbers and numbers.operand_batching_dims)


def _set_apart(equation: Any) -> Any:
    """A loop gets a mark of its own, which holds even if an outer one is ignored."""
    is_loop = equation.primitive.name == "while"
    if equation.effects or not (is_loop or _table_bytes(equation) >= _SMALL_TABLE):
        return equation
    operands = equation.invars

    def alone(*args: Any) -> list[Any]:
        given = iter(args)
        full = [x.val if isinstance(x, core.Literal) else next(given) for x in operands]
        found = compat.bind(equation.primitive, full, equation.params)
        return found if equation.primitive.multiple_results else [found]

    variables = [x for x in operands if not isinstance(x, core.Literal)]
    wrapped = _whole(alone) if is_loop else _marked(alone)
    return _computed_by(wrapped, equation.replace(invars=variables))


def _written_out(equation: Any) -> Any:
    if equation.primitive.name != "dot_general":
        return equation
    numbers = equation.params["dimension_numbers"]
    left, right, out = (x.aval for x in (*equation.invars, *equation.outvars))
    has_no_vector = _terms(equation) < min(left.size, right.size)
    is_small = product_size(equation) <= _SMALL_PRODUCT
    is_plain = left.dtype == right.dtype == out.dtype and out.dtype in ("f4", "f8")
    if not (has_no_vector and is_small and is_plain):
        return equation
    return _computed_by(partial(_sum_of_products, *numbers), equation)


def _sum_of_products(contracted: Any, batch: Any, *operands: Any) -> list[Any]:
    """`dot_general`, by broadcasting."""
    first, last = len(batch[0]), len(contracted[0])
    left, right = (
        jnp.moveaxis(x, (*b, *c), (*range(first), *range(-last, 0)))
        for x, b, c in zip(operands, batch, contracted, strict=True)
    )
    middle, end = left.ndim - last, left.ndim + right.ndim - first - 2 * last
    left = jnp.expand_dims(left, tuple(range(middle, end)))
    right = jnp.expand_dims(right, tuple(range(first, middle)))
    return [jnp.sum(left * right, axis=tuple(range(-last, 0)))]


def _computed_by(function: Callable[..., Any], equation: Any) -> Any:
    avals = tuple(x.aval for x in equation.outvars)
    return equation.replace(
        primitive=_stand_in, params={"function": function, "avals": avals}
    )


# It returns its first operands, and makes the others count as used.
_reading = core.Primitive("reading")
_reading.multiple_results = True
_reading.def_impl(lambda *values, count: values[:count])
_reading.def_abstract_eval(lambda *avals, count: avals[:count])
mlir.register_lowering(_reading, lambda context, *values, count: values[:count])

# It stands for a function in a jaxpr that is about to be lowered.
_stand_in = core.Primitive("stand_in")
_stand_in.multiple_results = True
_stand_in.def_abstract_eval(lambda *_, function, avals: avals)
mlir.register_lowering(
    _stand_in, mlir.lower_fun(lambda *args, function, avals: function(*args), True)
)
