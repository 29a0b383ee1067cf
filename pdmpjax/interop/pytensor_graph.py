"""A PyTensor graph as a JAX function that the samplers can bound tightly.

`pymc.sampling.jax` is not used: importing it changes XLA_FLAGS, and it drops the
parameter checks, which would leave mass where the model has none.
"""

import importlib
import warnings
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import cache, partial, reduce
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pytensor.tensor as pt
from jax.scipy import special
from pytensor.compile import mode
from pytensor.graph.basic import Apply, Constant
from pytensor.graph.fg import FunctionGraph
from pytensor.graph.op import Op
from pytensor.graph.replace import clone_replace
from pytensor.link.utils import fgraph_to_python
from pytensor.raise_op import CheckAndRaise
from pytensor.tensor.elemwise import Elemwise
from scipy.special import logsumexp

from pdmpjax.interop.pytensor_callbacks import (
    CalledBack,
    has_derivative,
    may_lack_a_derivative,
)
from pdmpjax.interop.pytensor_checks import with_checks_resolved
from pdmpjax.interop.pytensor_ranges import is_real, name_of, ranges, reached, settled

_COMPARISONS = ("LT", "LE", "GT", "GE", "EQ", "NEQ")
# PyTensor spells the first two piecewise, which hides that they are smooth, and takes
# the others from TensorFlow Probability.
_OWN_SPELLING: dict[str, Callable[[Any], Any]] = {
    "Softplus": jax.nn.softplus,
    "Sigmoid": jax.nn.sigmoid,
    "Erfcx": special.erfcx,
    "Erfcinv": lambda x: -special.ndtri(x / 2) / 2**0.5,
}
# PyTensor would stack three or more operands, which copies each at full size.
_CHAINED = {"Add": jnp.add, "Mul": jnp.multiply}


class JaxGraph:
    """`outputs` as a function of `inputs`, with some variables set to `data`."""

    def __init__(
        self,
        inputs: Sequence[Any],
        outputs: Sequence[Any],
        data: Mapping[Any, Any],
        check_bounds: bool,
        checks_in_loops: bool = True,
    ) -> None:
        constants = {x: x.type.filter_variable(value) for x, value in data.items()}
        outputs = clone_replace(list(outputs), constants)
        graph = with_checks_resolved(inputs, outputs, check_bounds, checks_in_loops)
        self._graph = graph
        # Fused operations would hide their parts from the steps below.
        optimizer = mode.JAX.excluding("fusion", "inplace").optimizer
        optimizer.rewrite(graph)
        while _settle_comparisons(graph):
            optimizer.rewrite(graph)
        _merge_softplus_branches(graph)
        # Data that come as arguments say whether they are finite.
        position = [x for x in graph.inputs if not hasattr(x.tag, "is_finite")]
        self._moving = reached(graph.toposort(), position)
        self._called_back = cache(lambda node: CalledBack(node, self._moving))

    def __call__(self, *values: Any) -> Sequence[Any]:
        with warnings.catch_warnings():
            # PyTensor asks for 64 bits by name, whatever precision JAX is in.
            warnings.filterwarnings("ignore", "Explicitly requested dtype")
            # Converted at each trace, so that constants have the precision of the day.
            with jax.ensure_compile_time_eval():
                function = fgraph_to_python(
                    self._graph, self._operation, type_conversion_fn=as_jax
                )
            return function(*map(jnp.asarray, values))

    def _operation(self, op: Any, node: Any, **options: Any) -> Callable[..., Any]:
        """The node in JAX, with the numbers in its formula written as literals.

        PyTensor holds the 0.1 of `exp(x) + 0.1` as an array. That would be taken for
        data, whose sign is unknown.
        """
        try:
            function = _in_jax(op, node, **options)
        except (NotImplementedError, AttributeError):  # JAX lacks the name, say.
            return lambda *values: self._called_back(node)(*values)
        if may_lack_a_derivative(op):
            function = partial(self._differentiable, function, node)
        if not isinstance(op, Elemwise):
            return function
        return lambda *values: function(*map(_as_literal, node.inputs, values))

    def _differentiable(self, function: Any, node: Any, *values: Any) -> Any:
        moves = [x in self._moving and is_real(x) for x in node.inputs]
        if any(moves) and not has_derivative(function, values, moves):
            function = self._called_back(node)
        return function(*values)


class _LogSumExp(Op):
    """Kept whole, since PyTensor would shift it by a maximum, and then once more."""

    __props__ = ("axis",)

    def __init__(self, axis: Any) -> None:
        self.axis = axis

    def make_node(self, x: Any) -> Apply:  # type: ignore[override]
        return Apply(self, [x], [pt.sum(x, self.axis).type()])

    def infer_shape(self, *arguments: Any) -> list[Any]:
        (shape,) = arguments[-1]
        return [[n for i, n in enumerate(shape) if i not in self.axis]]

    def perform(self, node: Any, inputs: Any, outputs: Any) -> None:  # type: ignore[override]
        total = logsumexp(inputs[0], self.axis)
        outputs[0][0] = np.asarray(total, node.outputs[0].dtype)


def keep_logsumexp_whole(graph: FunctionGraph) -> None:
    node: Any
    for node in graph.toposort():
        # PyTensor 2 spells it out.
        total = _argument(node.outputs[0], "Log")
        if name_of(node) == "LogSumExp":
            x, axis = node.inputs[0], node.op.axis
        elif (x := _argument(_argument(total, "Sum"), "Exp")) is not None:
            axis = total.owner.op.axis
        else:
            continue
        if x.dtype == node.outputs[0].dtype and x.ndim and axis != ():
            axes = np.atleast_1d(np.arange(x.ndim) if axis is None else axis) % x.ndim
            whole: Any = _LogSumExp(tuple(axes.tolist()))(x)
            graph.replace(node.outputs[0], whole)


def _settle_comparisons(graph: FunctionGraph) -> bool:
    """Replace each comparison whose outcome is known. Return whether there was one."""
    nodes, changed = graph.toposort(), False
    known = ranges(nodes)
    outcomes = {
        node: settled(name_of(node), *(known[x] for x in node.inputs))
        for node in nodes
        if name_of(node) in _COMPARISONS
    }
    for node, outcome in outcomes.items():
        old = node.outputs[0]
        if outcome is not None and node in graph.apply_nodes:
            if None in old.type.shape:
                shape = pt.broadcast_shape(*node.inputs)
                new = pt.alloc(np.array(outcome), *shape)
            else:
                new = pt.constant(np.full(old.type.shape, outcome))
            graph.replace(old, old.type.filter_variable(new))
            changed = True
    return changed


def _merge_softplus_branches(graph: FunctionGraph) -> None:
    """A Bernoulli likelihood picks `softplus(-x)` or `softplus(x)`. Compute one."""
    for node in graph.toposort():
        if name_of(node) != "Switch":
            continue
        which, *branches = node.inputs
        yes, no = (_argument(_argument(x, "Neg"), "Softplus") for x in branches)
        if yes is None or no is None or which.owner is not None:
            continue
        if _argument(yes, "Neg") is no or _argument(no, "Neg") is yes:
            if isinstance(which, Constant):
                signs = np.where(which.data, -1, 1).astype(no.dtype)
            else:
                signs = pt.switch(which, -1, 1).astype(no.dtype)
            old = node.outputs[0]
            graph.replace(old, old.type.filter_variable(-pt.softplus(signs * no)))


def _argument(variable: Any, function: str) -> Any:
    """`x` if the variable is `function(x)`, and otherwise None."""
    node = getattr(variable, "owner", None)
    return node.inputs[0] if node and name_of(node) == function else None


@cache
def _dispatch() -> Any:
    """PyTensor's JAX back end. Its import sets JAX's precision, which is put back."""
    # A new thread sees the global setting, and not that of a `with` block.
    with ThreadPoolExecutor(1) as pool:
        before = pool.submit(lambda: jax.config.jax_enable_x64).result()  # type: ignore[attr-defined]
    try:
        return importlib.import_module("pytensor.link.jax.dispatch")
    finally:
        jax.config.update("jax_enable_x64", before)


def _as_literal(variable: Any, value: Any) -> Any:
    if not isinstance(variable, Constant) or variable.data.dtype.kind != "f":
        return value
    if variable.data.ndim and variable.data.size == 1:
        return jnp.full_like(value, variable.data.item())
    return value


def _in_jax(op: Any, node: Any, **options: Any) -> Callable[..., Any]:
    if function := _OWN_SPELLING.get(name_of(node)):
        return lambda x: function(jnp.asarray(x, jnp.result_type(x, float)))
    if (binary := _CHAINED.get(name_of(node))) and len(node.inputs) > 2:
        return lambda *terms: reduce(binary, terms)
    if isinstance(op, _LogSumExp):
        return lambda x: jax.nn.logsumexp(x, op.axis)
    if isinstance(op, CheckAndRaise):
        return _checked(op, node)
    if type(op).__name__ == "PosDefMatrix":
        return lambda x: ~jnp.isnan(jnp.linalg.cholesky(x)).any(axis=(-2, -1))
    return _dispatch().jax_funcify(op, node=node, **options)


def _checked(op: Any, node: Any) -> Callable[..., Any]:
    """JAX cannot raise in compiled code, so a failed assertion gives NaN."""
    if any(isinstance(x, Constant) and not x.data for x in node.inputs[1:]):
        raise op.exc_type(op.msg)
    if not node.outputs[0].dtype.startswith("float"):
        return lambda value, *_: value
    return lambda value, *holds: jnp.where(jnp.all(jnp.array(holds)), value, jnp.nan)


def as_jax(data: Any, **options: Any) -> Any:
    """A constant as PyTensor hands it to JAX, unless that would change it."""
    if isinstance(data, np.ndarray) and data.dtype.kind in "iu" and data.ndim:
        narrowed = data.astype(jax.dtypes.canonicalize_dtype(data.dtype))
        if np.any(narrowed != data):
            raise ValueError(
                "The model holds integers that do not fit in 32 bits. Run it in "
                "float64, or rescale the data."
            )
    return _dispatch().jax_typify(data, **options)
