"""Operations that JAX cannot run or cannot differentiate, left to PyTensor itself."""

import contextlib
import math
import threading
import warnings
from collections.abc import Callable, Collection, Sequence
from functools import cached_property, partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pytensor
import pytensor.tensor as pt
from jax import Array, lax
from pytensor.compile import mode
from pytensor.graph.basic import Constant
from pytensor.tensor.elemwise import Elemwise

from pdmpjax.arguments import is_traced
from pdmpjax.interop.pytensor_checks import all_variables
from pdmpjax.interop.pytensor_ranges import is_real, name_of

# The relative step that gives a central difference the most digits.
_STEP = np.finfo(float).eps ** (1 / 3)
# A PyTensor function keeps its values in place, and chains run on several threads.
_one_at_a_time = threading.Lock()


class CalledBack:
    """One node as a JAX function, differentiable in its inputs that are `moving`."""

    def __init__(self, node: Any, moving: Collection[Any]) -> None:
        self._places = [
            i for i, x in enumerate(node.inputs) if not isinstance(x, Constant)
        ]
        given = [node.inputs[i] for i in self._places]
        if not all(map(_is_dense, [*given, *node.outputs])):
            raise TypeError(
                f"The model uses the operation {node.op}, which has no JAX form and "
                "does not work on plain arrays. Write that step with other operations."
            )
        self._op, self._inputs = node.op, [x.type() for x in given]
        own = dict(zip(self._places, self._inputs, strict=True))
        operands = [own.get(i, x) for i, x in enumerate(node.inputs)]
        self._outputs = node.clone_with_new_inputs(operands).outputs
        self._moving = [i for i, x in enumerate(given) if x in moving and is_real(x)]
        self._reals = [i for i, y in enumerate(self._outputs) if is_real(y)]
        self._value = self._compiled(self._inputs, self._outputs)
        self._less_one = None
        if name_of(node) == "BetaInc":
            a, b, x = operands
            self._less_one = self._compiled(self._inputs, [-pt.betainc(b, a, 1 - x)])
        warnings.warn(
            f"JAX cannot run or differentiate the model's operation {node.op}, so "
            "PyTensor is called for it at each step. The draws are still exact, but "
            "sampling is much slower.",
            stacklevel=2,
        )

    def __call__(self, *operands: Any) -> Any:
        values = [jnp.asarray(operands[i]) for i in self._places]
        shapes = self._shapes(values)
        slopes = [jax.ShapeDtypeStruct(x.shape, x.dtype) for x in self._of(values)]
        pull_back = partial(self._pulled_back, self._derivatives)

        @jax.custom_vjp
        def function(*xs: Array) -> list[Array]:
            return _on_host(self._value, shapes, xs)

        def backward(xs: Sequence[Array], weights: Sequence[Array]) -> tuple:
            found = _on_host(
                pull_back, slopes, [*xs, *(weights[i] for i in self._reals)]
            )
            by_place = dict(zip(self._moving, found, strict=True))
            return tuple(by_place.get(i) for i in range(len(xs)))

        function.defvjp(lambda *xs: (_on_host(self._value, shapes, xs), xs), backward)
        results = function(*values)
        return results if len(results) > 1 else results[0]

    def _of(self, values: Sequence[Any]) -> list[Any]:
        return [values[i] for i in self._moving]

    def _compiled(self, inputs: list[Any], outputs: list[Any]) -> Callable[..., Any]:
        # Only a loop gains from a compiler. The rest is NumPy's or the user's code.
        is_loop = hasattr(self._op, "inner_outputs")
        how = None if is_loop else mode.Mode("py", "fast_compile")
        function = pytensor.function(inputs, outputs, how, on_unused_input="ignore")
        return lambda *xs: function(*map(_typed, inputs, xs))

    def _shapes(self, values: Sequence[Array]) -> list[jax.ShapeDtypeStruct]:
        shapes = [getattr(y.type, "shape", ()) for y in self._outputs]
        if any(None in shape for shape in shapes):
            examples = [np.ones(x.shape) if is_traced(x) else x for x in values]
            sizes = pytensor.function(
                self._inputs,
                [y.shape for y in self._outputs],
                mode.Mode("py", "fast_run").excluding("fusion", "cxx_only"),
                on_unused_input="ignore",
            )(*map(_typed, self._inputs, examples))
            shapes = [tuple(size.tolist()) for size in sizes]
        dtypes = (jax.dtypes.canonicalize_dtype(y.dtype) for y in self._outputs)
        return list(map(jax.ShapeDtypeStruct, shapes, dtypes))

    @cached_property
    def _derivatives(self) -> list[Callable[..., Any] | None]:
        return list(map(self._derivative, self._of(self._inputs)))

    def _derivative(self, operand: Any) -> Callable[..., Any] | None:
        """PyTensor's own, unless it has none, or one that loops over each entry."""
        weights = {self._outputs[i]: self._outputs[i].type() for i in self._reals}
        try:
            with warnings.catch_warnings(action="ignore", category=FutureWarning):
                found: Any = pytensor.grad(
                    None, [operand], known_grads=weights, disconnected_inputs="ignore"
                )
        except (NotImplementedError, TypeError, AttributeError, ValueError):
            return None
        ops = (x.owner.op for x in all_variables(found) if x.owner)
        if any(
            type(getattr(op, "scalar_op", 0)).__name__ == "ScalarLoop" for op in ops
        ):
            return None
        return self._compiled([*self._inputs, *weights.values()], found)

    def _pulled_back(self, derivatives: Any, *arrays: np.ndarray) -> list[np.ndarray]:
        count = len(self._inputs)
        values, weights = list(arrays[:count]), arrays[count:]
        return [
            own(*arrays)[0] if own else self._differences(values, weights, place)
            for own, place in zip(derivatives, self._moving, strict=True)
        ]

    def _differences(self, values: list[Any], weights: Any, place: int) -> np.ndarray:
        """They only steer: the Metropolis test reads the values themselves."""
        x = np.asarray(values[place], float)
        steps = _STEP * np.where(x == 0, 1, np.abs(x))

        def changes(shift: np.ndarray) -> list[np.ndarray]:
            ends = [
                [*values[:place], y, *values[place + 1 :]]
                for y in (x + shift, x - shift)
            ]
            up, down = (self._value(*end) for end in ends)
            rises = [up[i] - down[i] for i in self._reals]
            if self._less_one:  # A probability near one has lost its last digits.
                high, low = (self._less_one(*end)[0] for end in ends)
                rises = [np.where(up[0] > 0.5, high - low, rises[0])]
            pairs = zip(weights, rises, strict=True)
            return [np.where(w == 0, 0, w * rise) for w, rise in pairs]

        if isinstance(self._op, Elemwise):
            spread = tuple(axis for axis, size in enumerate(x.shape) if size == 1)
            return np.sum(sum(changes(steps)), spread, keepdims=True) / (2 * steps)
        found = np.zeros(x.shape)
        for index in np.ndindex(x.shape):
            shift = np.zeros(x.shape)
            shift[index] = steps[index]
            found[index] = sum(map(np.sum, changes(shift))) / (2 * steps[index])
        return found


def _is_dense(variable: Any) -> bool:
    return hasattr(variable, "dtype") and not hasattr(variable.type, "format")


def _typed(variable: Any, value: Any) -> np.ndarray:
    return np.asarray(value, variable.dtype)


def _on_host(
    function: Callable[..., Any], results: Sequence[Any], operands: Sequence[Array]
) -> list[Array]:
    """`jax.pure_callback`, with all the numbers packed into one array of 32-bit words.

    A callback runs on a thread that does not see `jax.enable_x64`, where JAX would
    round each float64 on its way in and out.
    """
    given = [jax.ShapeDtypeStruct(x.shape, x.dtype) for x in operands]

    def packed(words: Any) -> np.ndarray:
        values = _unpacked(np.asarray(words), given)
        found: Any = [np.full(y.shape, np.nan) for y in results]
        with _one_at_a_time, np.errstate(all="ignore"):
            # Where the operation refuses its operands, the model has no density.
            with contextlib.suppress(ArithmeticError, ValueError):
                found = function(*values)
            parts = [
                np.asarray(x).astype(_wide(y))
                for x, y in zip(found, results, strict=True)
            ]
        return np.concatenate([x.ravel().view(np.uint32) for x in parts])

    words = [lax.bitcast_convert_type(x.astype(_wide(x)), np.uint32) for x in operands]
    shape = jax.ShapeDtypeStruct((sum(map(_length, results)),), np.uint32)
    joined = jnp.concatenate([x.ravel() for x in words])
    found = jax.pure_callback(packed, shape, joined, vmap_method="sequential")
    return _unpacked(found, results)


def _wide(spec: Any) -> np.dtype:
    return np.dtype(spec.dtype if spec.dtype.itemsize >= 4 else np.int32)


def _length(spec: Any) -> int:
    return math.prod(spec.shape) * _wide(spec).itemsize // 4


def _unpacked(words: Any, specs: Sequence[Any]) -> list[Any]:
    ends = np.cumsum(list(map(_length, specs)))
    return [
        words[end - _length(x) : end].view(_wide(x)).reshape(x.shape).astype(x.dtype)
        for x, end in zip(specs, ends.tolist(), strict=True)
    ]


def may_lack_a_derivative(op: Any) -> bool:
    """Special functions of several arguments and factorisations, also inside a loop."""
    inner = (
        x.owner.op for x in all_variables(getattr(op, "inner_outputs", ())) if x.owner
    )
    own = [getattr(o, "scalar_op", getattr(o, "core_op", o)) for o in (op, *inner)]
    return any(
        "linalg" in type(o).__module__
        or (type(o).__module__ == "pytensor.scalar.math" and o.nin > 1)
        for o in own
    )


def has_derivative(function: Callable[..., Any], operands: Any, moves: Any) -> bool:
    """Whether JAX can differentiate `function` in the operands that move."""

    def of_moving(*given: Array) -> list[Array]:
        rest, pairs = iter(given), zip(operands, moves, strict=True)
        found = function(*(next(rest) if is_moving else x for x, is_moving in pairs))
        return jax.tree.leaves(found)

    moving = [x for x, is_moving in zip(operands, moves, strict=True) if is_moving]
    try:
        jax.eval_shape(lambda *xs: jax.vjp(of_moving, *xs)[0], *moving)
    except (ValueError, NotImplementedError):
        return False
    return True
