"""Draws, and what the model says about them, as the groups that ArviZ reads."""

import warnings
from collections.abc import Callable, Collection, Mapping, Sequence
from typing import Any

import jax
import numpy as np

from pdmpjax.driver.record import Record
from pdmpjax.results import format_1, sample_stats
from pdmpjax.results.fingerprint import fingerprint
from pdmpjax.targets import Model, as_model
from pdmpjax.targets.axes import Axes
from pdmpjax.targets.target import Annotations

_SAMPLE_DIMS = ("chain", "draw")
_DATA_GROUPS = ("observed_data", "constant_data")
Arrays = Mapping[str, Any]


def export(
    posterior: Arrays,
    model: Model | None,
    record: Record,
    log_likelihood: bool,
    coords: Mapping[str, Any] | None,
    dims: Mapping[str, Sequence[str]] | None,
) -> Any:
    """What `Result.to_arviz` returns."""
    try:
        import arviz
        import xarray
    except ImportError:
        raise ImportError("to_arviz needs ArviZ: pip install arviz") from None
    groups: dict[str, Arrays] = {"posterior": posterior}
    groups["sample_stats"] = stats = sample_stats.per_draw(record)
    own = Annotations(*Axes.from_traits(record.traits), {})
    if model is not None:
        target, unflatten = model.target, model.layout.unflatten
        positions, own = record.collection.draws, target.annotations()
        has_data = own.observed_data or own.constant_data
        if (log_likelihood or has_data) and _has_changed(model, record):
            change = "The model or its data have changed since these draws were made"
            if log_likelihood:
                raise ValueError(f"{change}. Restore them to get the log likelihood.")
            warnings.warn(f"{change}, so observed_data is left out.", stacklevel=3)
            own = own._replace(observed_data={}, constant_data={})
        if log_likelihood:
            groups["log_likelihood"] = _at_each_draw(
                lambda x: target.pointwise_log_likelihood(unflatten(x)), positions
            )
        stats["lp"] = -_at_each_draw(model.potential, positions)
        groups["observed_data"] = own.observed_data
        groups["constant_data"] = own.constant_data
    elif log_likelihood:
        raise ValueError(
            "log_likelihood=True needs the model, and this result was opened without "
            "it. Give it again: pdmp.load(path, target)."
        )
    labeller = _Labeller(own, _checked(dims, groups), coords or {})
    attributes = sample_stats.attributes(record)
    datasets = {
        group: xarray.Dataset(*labeller.labelled(group, arrays), attrs=attributes)
        for group, arrays in groups.items()
        if arrays
    }
    if arviz.__version__.startswith("0."):
        return arviz.InferenceData(**datasets)  # type: ignore[arg-type]
    return xarray.DataTree.from_dict(_without_slashes(datasets))


def _without_slashes(datasets: Mapping[str, Any]) -> dict[str, Any]:
    """A `DataTree` takes a name with a slash for a path, and loses the variable."""
    names = {name for dataset in datasets.values() for name in dataset.variables}
    new = {n: _unused(n.replace("/", "."), names) for n in sorted(names) if "/" in n}
    if new:
        old = next(iter(new))
        warnings.warn(
            f"ArviZ cannot hold a slash in a name, so it becomes a dot: {old!r} is "
            f"exported as {new[old]!r}.",
            stacklevel=4,
        )
    return {
        group: dataset.rename({n: new[n] for n in dataset.variables if n in new})
        for group, dataset in datasets.items()
    }


def _has_changed(model: Model, record: Record) -> bool:
    """Whether the user's code, which the export runs again, is now another model."""
    if format_1.MARK in record.identity:
        return False  # Its digest is of another kind, and `load` has compared it.
    now = as_model(model.target, model.layout.unflatten(model.start), is_position=True)
    return fingerprint(now) != record.identity["model"]


def _at_each_draw(function: Callable[[Any], Any], positions: np.ndarray) -> Any:
    """One draw at a time, so that memory does not grow with draws times data."""
    flat = positions.reshape(-1, positions.shape[-1])
    values = jax.lax.map(lambda x: function(x), flat)
    return jax.tree.map(
        lambda x: np.asarray(x).reshape(positions.shape[:2] + x.shape[1:]), values
    )


def _checked(dims: Any, groups: Mapping[str, Arrays]) -> dict[str, list[str]]:
    known = {name for arrays in groups.values() for name in arrays}
    if unknown := set(dims or ()) - known:
        warnings.warn(
            f"dims names {sorted(unknown)}, but the variables are {sorted(known)}.",
            stacklevel=4,
        )
    return {
        name: [axes] if isinstance(axes, str) else list(axes)
        for name, axes in (dims or {}).items()
    }


class _Labeller:
    """Names and labels for the axes of each variable. The user's come first."""

    def __init__(
        self, own: Annotations, dims: Mapping[str, list[str]], coords: Arrays
    ) -> None:
        self._own, self._dims = own.dims, dims
        self._coords = {**own.coords, **coords}

    def labelled(self, group: str, arrays: Arrays) -> tuple[Arrays, Arrays]:
        """The variables and the coordinates of one dataset."""
        leading = () if group in _DATA_GROUPS else _SAMPLE_DIMS
        variables: dict[str, Any] = {}
        labels: dict[str, Any] = {}
        for name, value in arrays.items():
            value = np.array(value, ndmin=int(group != "constant_data"))
            own = self._names(name, value.shape[len(leading) :], group)
            # A plate called "chain" is not the sampler's chain.
            axes = [*leading, *(_unused(axis, _SAMPLE_DIMS) for axis in own)]
            sources = [*[None] * len(leading), *own]
            for axis, source, size in zip(axes, sources, value.shape, strict=True):
                given = self._coords.get(source) if source else None
                labels.setdefault(axis, np.arange(size) if given is None else given)
                if len(labels[axis]) != size:
                    raise ValueError(
                        f"The dimension {axis!r} has length {len(labels[axis])}, but "
                        f"{name!r} has {size} entries along it. Correct coords or dims."
                    )
            variables[name] = axes, value
        # xarray would take a variable that is named like a dimension for its labels.
        for name in [name for name in variables if name in {*labels, *_SAMPLE_DIMS}]:
            free = _unused(name, {*labels, *variables})
            variables[free] = variables.pop(name)
            if group == "posterior":
                warnings.warn(
                    f"{name!r} is the name of a dimension in ArviZ, so the parameter "
                    f"is exported as {free!r}.",
                    stacklevel=4,
                )
        return variables, {
            axis: list(values) if isinstance(values, tuple) else values
            for axis, values in labels.items()
        }

    def _names(self, name: str, shape: tuple[int, ...], group: str) -> list[str]:
        given: Sequence[str | None] = self._dims.get(name, self._own.get(name, ()))
        if group == "sample_stats":
            given = ()
        elif len(given) > len(shape) and name in self._dims and group == "posterior":
            raise ValueError(
                f"dims gives {name!r} the dimensions {list(given)}, but one draw of it "
                f"has shape {shape}. Leave out chain and draw."
            )
        # A log likelihood has no event axes, and these come last.
        padded = [*given, *[None] * len(shape)][: len(shape)]
        return [axis or f"{name}_dim_{i}" for i, axis in enumerate(padded)]


def _unused(name: str, taken: Collection[str]) -> str:
    while name in taken:
        name += "_"
    return name
