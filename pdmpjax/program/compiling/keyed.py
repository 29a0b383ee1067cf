"""A function that a key describes in full, and that is traced only if that is new."""

import threading
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax

from pdmpjax.program.compiling import cache, executables
from pdmpjax.program.compiling.compiled import Compiled
from pdmpjax.program.compiling.executables import Executable
from pdmpjax.program.graphs.structure import structure_of


class _Entry(NamedTuple):
    """The function's results as shapes, its own constants, and its code."""

    shapes: Any
    consts: list[Any]
    executable: Executable


def keyed(
    key: str | None,
    function: Callable[..., Any],
    data: Any,
    *args: Any,
    **options: Any,
) -> "Keyed | Compiled":
    """`function(data, *args)` as a function of `args`. `options` are `Compiled`'s.

    The caller promises that the function reads nothing but its arguments and what the
    key stands for. With no key, or an option that cannot be keyed, it is traced anew.
    """
    whole = None
    if key is not None and options.get("mesh") is None:
        leaves, tree = jax.tree.flatten((data, args))
        kinds = [(x.shape, str(x.dtype)) for x in leaves]
        whole = structure_of(key, str(tree), kinds, options, cache.settings())
    if whole is None:
        return Compiled(partial(function, data), *args, **options)
    return Keyed(whole, function, data, args, options)


class Keyed:
    """It has `Compiled`'s `shapes`, `compile` and call."""

    def __init__(
        self,
        key: str,
        function: Callable[..., Any],
        data: Any,
        args: tuple[Any, ...],
        options: dict[str, Any],
    ) -> None:
        self._name = executables.name_for(key)
        self._data, self._lock = jax.tree.leaves(data), threading.Lock()
        self._entry: _Entry | None = cache.recalled(self._name) or self._from_disk()
        if self._entry is None:
            data, args = jax.tree.map(
                lambda x: jax.ShapeDtypeStruct(x.shape, x.dtype), (data, args)
            )
            self._new = Compiled(function, data, *args, **options)
        self.shapes = (self._entry or self._new).shapes
        self._tree: Any = jax.tree.structure(self.shapes)

    def __call__(self, *args: Any) -> Any:
        _, consts, executable = self._entry or self.compile()
        outputs = executable.run(*consts, *self._data, *jax.tree.leaves(args))
        return self._tree.unflatten(outputs)

    def compile(self) -> _Entry:
        with self._lock:
            if self._entry is None:
                executable = self._new.compile()
                self._entry = _Entry(self.shapes, self._new.consts, executable)
                del self._new
                cache.keep(self._name, self._entry)
                if executable.name:
                    consts = jax.device_get(self._entry.consts)
                    executables.note(self._name, (self.shapes, consts, executable.name))
        return self._entry

    def _from_disk(self) -> _Entry | None:
        if (found := executables.noted(self._name)) is None:
            return None
        shapes, consts, name = found
        if (executable := executables.loaded(name)) is None:
            return None
        cache.keep(
            self._name, entry := _Entry(shapes, jax.device_put(consts), executable)
        )
        return entry
