"""A progress bar for a terminal or a notebook, and silence anywhere else."""

import sys
import warnings
from typing import Any


def progress_bar(wanted: bool | None, label: str, total: int | None) -> Any:
    """A tqdm bar. Unless told, it shows only where a person is likely to watch."""
    if wanted is None:
        terminal = getattr(sys.stderr, "isatty", lambda: False)()
        wanted = terminal or _in_notebook()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # Without ipywidgets a text bar does as well.
        from tqdm.auto import tqdm

    unit = " draws" if label == "sampling" else " rounds"
    leave = label == "sampling"
    return tqdm(desc=label, total=total, unit=unit, leave=leave, disable=not wanted)


def _in_notebook() -> bool:
    ipython = sys.modules.get("IPython")
    return hasattr(ipython and ipython.get_ipython(), "kernel")
