"""The table that `Result.summary` returns."""

import html
import warnings
from collections.abc import Iterator, Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np

from pdmpjax.arguments import Layout
from pdmpjax.diagnostics import estimators
from pdmpjax.diagnostics.nested import MANY_CHAINS, nested_rhat
from pdmpjax.targets.axes import Axes

_MOST_ROWS = 100


class Summary(Mapping[str, dict[str, Any]]):
    """Statistics by parameter name, such as `summary["beta[0]"]["mean"]`.

    The name of a whole array, such as `"beta"`, gives arrays of its shape. A model's
    own labels take the place of numbers, as in `"mean[early]"`.
    """

    def __init__(
        self,
        draws: np.ndarray,
        layout: Layout,
        quantiles: Sequence[float],
        inclusion: bool = False,
        axes: Axes | None = None,
    ) -> None:
        if not all(0 <= q <= 1 for q in quantiles):
            raise ValueError(f"quantiles must lie between 0 and 1, not {quantiles}.")
        pooled = draws.reshape(-1, draws.shape[-1]).astype(float)
        columns = {"mean": pooled.mean(axis=0), "sd": pooled.std(axis=0)}
        columns |= {f"{100 * q:g}%": np.quantile(pooled, q, axis=0) for q in quantiles}
        if inclusion:
            columns["inclusion"] = np.mean(pooled != 0, axis=0)
        self.columns = columns | _diagnostics(draws)
        self._layout = layout
        labels = (axes or Axes()).labels(layout)
        self._rows = {label: i for i, label in enumerate(labels)}

    def __getitem__(self, name: str) -> dict[str, Any]:
        row = self._rows.get(name)
        if (row := self._by_number.get(name) if row is None else row) is not None:
            return {k: float(v[row]) for k, v in self.columns.items()}
        if name not in (names := self._layout.names()):
            raise KeyError(f"There is no parameter {name!r}, only {names}.")
        leaves = self._layout.tree.flatten_up_to
        return {
            k: leaves(self._layout.unflatten(v))[names.index(name)]
            for k, v in self.columns.items()
        }

    @cached_property
    def _by_number(self) -> dict[str, int]:
        """Numbers serve too, unless a variable's own labels could be taken for them."""
        rows = {label: i for i, label in enumerate(self._layout.labels())}
        moved = (label for label, i in rows.items() if self._rows.get(label, i) != i)
        unclear = {label.rpartition("[")[0] for label in moved}
        return {k: i for k, i in rows.items() if k.rpartition("[")[0] not in unclear}

    def __iter__(self) -> Iterator[str]:
        return iter(self._rows)

    def __len__(self) -> int:
        return len(self._rows)

    def to_pandas(self) -> Any:
        """The whole table as a data frame."""
        import pandas

        return pandas.DataFrame(self.columns, index=list(self._rows))

    def _cells(self) -> list[list[str]]:
        rows = [["", *self.columns]]
        for label in list(self._rows)[:_MOST_ROWS]:
            rows.append([label, *(_cell(k, v) for k, v in self[label].items())])
        return rows

    def _footer(self) -> str:
        hidden = len(self) - _MOST_ROWS
        return f"and {hidden} more rows: see to_pandas()" if hidden > 0 else ""

    def __repr__(self) -> str:
        rows = self._cells()
        first, *widths = (max(map(len, column)) for column in zip(*rows, strict=True))
        lines = [
            "  ".join([row[0].ljust(first), *map(str.rjust, row[1:], widths)])
            for row in rows
        ]
        return "\n".join([*lines, self._footer()]).rstrip()

    def _repr_html_(self) -> str:
        def line(row: list[str], tag: str) -> str:
            cells = "".join(f"<{tag}>{html.escape(cell)}</{tag}>" for cell in row[1:])
            return f"<tr><th>{html.escape(row[0])}</th>{cells}</tr>"

        head, *body = self._cells()
        rows = "".join(line(row, "td") for row in body)
        table = f"<thead>{line(head, 'th')}</thead><tbody>{rows}</tbody>"
        return f"<table>{table}</table>{self._footer()}"


def _diagnostics(draws: np.ndarray) -> dict[str, np.ndarray]:
    names = "mcse", "ess_bulk", "ess_tail", "r_hat"
    has_superchains = len(draws) >= MANY_CHAINS
    if draws.shape[1] < 8:
        unknown = dict.fromkeys(names, np.full(draws.shape[-1], np.nan))
        return unknown | ({"r_hat": nested_rhat(draws)} if has_superchains else {})
    from arviz_stats.base import array_stats  # It takes long to import.

    columns = np.ascontiguousarray(np.moveaxis(draws, -1, 0), float)
    with np.errstate(all="ignore"), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        values = (
            array_stats.mcse(columns, method="mean"),
            array_stats.ess(columns, method="bulk"),
            array_stats.ess(columns, method="tail", prob=(0.05, 0.95)),
            (nested_rhat if has_superchains else estimators.rhat)(draws),
        )
    # A coordinate that has never moved shows nothing of how well it would mix.
    is_still = np.ptp(columns, axis=(1, 2)) == 0
    return dict(zip(names, np.where(is_still, np.nan, values), strict=True))


def _cell(column: str, value: float) -> str:
    if column.startswith("ess"):
        return f"{value:.0f}"
    if column in ("r_hat", "inclusion"):
        return f"{value:.3f}"
    return f"{value:.2g}" if column == "mcse" else f"{value:.4g}"
