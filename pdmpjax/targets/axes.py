"""The names and labels of a model's axes, as plain data that a saved run can keep."""

import datetime
import itertools
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from pdmpjax.arguments import Layout


class Axes(NamedTuple):
    """Those of the variables that a target reports.

    Attributes:
        dims: the names of each variable's axes. None leaves an axis unnamed.
        coords: the labels along each named axis.
    """

    dims: Mapping[str, Sequence[str | None]] = {}
    coords: Mapping[str, Any] = {}

    def as_traits(self) -> dict[str, Any]:
        """What JSON can hold. A label that is no number, date or text becomes text."""
        dims = {name: list(axes) for name, axes in self.dims.items() if any(axes)}
        used = {axis for axes in dims.values() for axis in axes}
        coords = {k: _plain(labels) for k, labels in self.coords.items() if k in used}
        return {"dims": dims, "coords": coords} if dims else {}

    @staticmethod
    def from_traits(traits: Mapping[str, Any]) -> "Axes":
        coords = traits.get("coords", {})
        arrays = {axis: np.array(*both) for axis, both in coords.items()}
        return Axes(traits.get("dims", {}), arrays)

    def labels(self, layout: Layout) -> list[str]:
        """A name for each coordinate, such as `mean[early]`."""
        found = []
        for name, shape in zip(layout.names(), layout.shapes, strict=True):
            axes = [*self.dims.get(name, ()), *[None] * len(shape)]
            indices = itertools.product(*map(self._along, axes, shape))
            found += [f"{name}[{', '.join(i)}]" if shape else name for i in indices]
        return found

    def _along(self, axis: Any, size: int) -> list[str]:
        labels = np.asarray(self.coords.get(axis, ()))
        if labels.dtype.kind == "M":
            labels = np.datetime_as_string(labels, "auto")
        words = list(map(str, labels))
        is_usable = len(words) == len(set(words)) == size
        return words if is_usable else list(map(str, range(size)))


def _plain(labels: Any) -> list[Any]:
    """The labels as a list, and the type of their array."""
    array = np.asarray(labels)
    if array.ndim == 1 and array.dtype.kind == "O":
        is_date = all(isinstance(x, datetime.date) for x in array)
        if is_date and not any(getattr(x, "tzinfo", None) for x in array):
            array = array.astype("datetime64[ns]")
    if array.ndim == 1 and array.dtype.kind in "iufb":
        return [array.tolist(), array.dtype.name]
    is_time = array.dtype.kind == "M"
    return [list(map(str, array)), array.dtype.name if is_time else "str"]
