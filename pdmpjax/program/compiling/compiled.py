"""Compile a function once for each structure, and hand it its data as arguments.

A function is traced anew each time, so it reads whatever its globals hold by then. Only
if the trace differs from all earlier ones is anything compiled.
"""

import threading
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from jax.custom_batching import sequential_vmap
from jax.extend import core
from jax.sharding import Mesh, NamedSharding
from jax.sharding import PartitionSpec as P

from pdmpjax.arguments import is_traced
from pdmpjax.program.compiling import fusion
from pdmpjax.program.compiling.cache import cached
from pdmpjax.program.compiling.ownership import owned
from pdmpjax.program.graphs import compat
from pdmpjax.program.graphs.compat import is_staging

Guard = Callable[[list[Any]], list[Any]]


class Compiled:
    """`function` for arguments shaped like `args`. It compiles when first called.

    Given a `mesh`, each of its devices runs the function on one share of the last
    argument. The shares lie along the first axis of that argument and of the results.

    It keeps copies of the data that the function reads, unless told to `borrow` them.
    If `quick`, it is compiled without optimisation, for only a few calls.
    """

    def __init__(
        self,
        function: Callable[..., Any],
        *args: Any,
        mesh: Mesh | None = None,
        borrow: bool = False,
        quick: bool = False,
    ) -> None:
        self._quick = quick
        self._mesh, self._shared_out = mesh, len(jax.tree.leaves(args[-1]))
        traced = jax.make_jaxpr(lambda *xs: function(*xs), return_shape=True)(*args)
        jaxpr, consts = compat.opened(traced[0])
        self.consts = list(consts) if borrow else owned(list(consts))
        # Once more with the data as arguments, so that no cache holds on to them.
        self._specs = [_specs(jaxpr.constvars), _specs(jaxpr.invars)]
        self._jaxpr = jax.make_jaxpr(
            lambda consts, leaves: jax.core.eval_jaxpr(jaxpr, consts, *leaves)
        )(*self._specs)
        self.shapes = traced[1]
        self._executable: Any = None
        self._lock = threading.Lock()

    def __call__(self, *args: Any) -> Any:
        executable = self.compile()
        leaves = jax.tree.leaves(args)
        if self._mesh is not None:
            leaves = self._placed(leaves)
        return self._shaped(executable(*self.consts, *leaves))

    def anywhere(
        self,
        *args: Any,
        guard: Guard | None = None,
        fuse: bool = False,
        is_long: bool = False,
    ) -> Any:
        """Run at once if nothing is being traced, or else within that trace.

        A `guard` sees all that the function reads, and must keep derivatives out. With
        one, or with `fuse`, a CPU gets the function as one native function if it can.
        If it `is_long`, the lanes of a `vmap` then take turns.
        """
        leaves = [*self.consts, *jax.tree.leaves(args)]
        leaves = guard(leaves) if guard else leaves
        if not (is_traced(leaves) or is_staging()):
            return self._shaped(self._from_cache(jax.tree.leaves(self._specs))(*leaves))
        if guard or fuse:
            return self._shaped(
                fusion.call_whole(self._jaxpr, *leaves, in_turn=is_long)
            )
        return self._shaped(core.jaxpr_as_fun(self._jaxpr)(*leaves))

    def in_turn(self, *args: Any, guard: Guard, vectorize: bool) -> Any:
        """Like `anywhere`, but a `vmap` around it is a loop, unless `vectorize`."""

        def mapped() -> Any:
            function = core.jaxpr_as_fun(self._jaxpr)
            return jax.jit(function if vectorize else sequential_vmap(function))

        leaves = guard([*self.consts, *jax.tree.leaves(args)])
        return self._shaped(
            cached(self._jaxpr, ("in turn", vectorize), mapped)(*leaves)
        )

    def compile(self) -> Any:
        """The executable, from the cache if this structure has been seen."""
        with self._lock:
            if self._executable is None:
                self.consts = self._placed(self.consts)
                self._executable = self._from_cache(jax.tree.leaves(self._specs))
        return self._executable

    def _from_cache(self, specs: list[jax.ShapeDtypeStruct]) -> Any:
        if self._quick:
            return cached(
                self._jaxpr, "quick", lambda: fusion.compile_quickly(self._jaxpr, specs)
            )
        lower = self._mesh and (lambda function: self._sharded(function, specs))
        sharding = self._mesh and (self._mesh, self._shared_out)
        return cached(
            self._jaxpr,
            sharding,
            lambda: fusion.compile_whole(self._jaxpr, specs, lower),
        )

    def _sharded(self, function: Callable[..., Any], specs: list[Any]) -> Any:
        mesh, common = self._mesh, len(specs) - self._shared_out
        assert mesh is not None
        split, everywhere = P(mesh.axis_names), NamedSharding(mesh, P())
        in_specs = (P(),) * common + (split,) * self._shared_out
        mapped = jax.shard_map(
            function, mesh=mesh, in_specs=in_specs, out_specs=split, check_vma=False
        )
        whole = [
            jax.ShapeDtypeStruct((s.shape[0] * mesh.size, *s.shape[1:]), s.dtype)
            for s in specs[common:]
        ]
        # Every process gets all the results, so that all of them go on alike.
        jitted = jax.jit(mapped, in_shardings=everywhere, out_shardings=everywhere)
        return jitted.lower(*specs[:common], *whole)

    def _placed(self, values: list[Any]) -> list[Any]:
        if self._mesh is None:
            return jax.device_put(values)
        everywhere = NamedSharding(self._mesh, P())
        return [
            jax.make_array_from_callback(x.shape, everywhere, x.__getitem__)
            for x in map(np.asarray, values)
        ]

    def _shaped(self, outputs: Sequence[Any]) -> Any:
        return jax.tree.unflatten(jax.tree.structure(self.shapes), outputs)


def run_compiled(
    function: Callable[..., Any],
    *args: Any,
    guard: Guard | None = None,
    fuse: bool = False,
) -> Any:
    """`function(*args)`, as `Compiled.anywhere` runs it."""
    return Compiled(function, *args, borrow=True).anywhere(
        *args, guard=guard, fuse=fuse
    )


def without_derivatives(leaves: list[Any]) -> list[Any]:
    """The `Guard` that refuses to be differentiated."""
    return [
        _no_derivative(x)
        if is_traced(x) and jax.dtypes.issubdtype(x.dtype, np.inexact)
        else x
        for x in leaves
    ]


@jax.custom_jvp
def _no_derivative(x: Any) -> Any:
    return x


@_no_derivative.defjvp
def _refuse_derivative(primals: Any, tangents: Any) -> Any:
    raise TypeError(
        "Draws and simulated paths cannot be differentiated: the result would miss how "
        "the events depend on the parameters, and so be wrong. Use pdmp.expectation "
        "for the gradient of an expectation, or jax.lax.stop_gradient on what goes in."
    )


def _specs(variables: Sequence[Any]) -> list[jax.ShapeDtypeStruct]:
    return [
        jax.ShapeDtypeStruct(v.aval.shape, v.aval.dtype, weak_type=v.aval.weak_type)
        for v in variables
    ]
