"""What the benchmarks share: options, ESS, timing and tables."""

import argparse
import os
import platform
import time
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import jax
import numpy as np
from arviz_stats.base import array_stats
from scipy.stats import norm, rankdata

from pdmpjax.driver.placement import cores


def parser(description: str | None) -> argparse.ArgumentParser:
    """A parser with the options that every benchmark has."""
    options = argparse.ArgumentParser(description=description)
    options.add_argument("--quick", action="store_true", help="a small run, as a check")
    options.add_argument("--device", default="cpu", help="cpu or gpu")
    return options


def posterior_parser(description: str | None) -> argparse.ArgumentParser:
    """A parser for the benchmarks on posteriordb."""
    options = parser(description)
    options.add_argument("posteriordb", help="posteriordb's posterior_database folder")
    options.add_argument("names", nargs="*", help="parts of the posteriors' names")
    options.add_argument("--seed", type=int, default=0)
    return options


def chosen(names: Sequence[str], args: argparse.Namespace) -> list[str]:
    """The posteriors that the options ask for."""
    found = [n for n in names if any(part in n for part in args.names or [""])]
    if not found:
        raise SystemExit(f"No posterior has such a name. There are: {', '.join(names)}")
    return found[:1] if args.quick else found


def set_up(options: argparse.ArgumentParser) -> argparse.Namespace:
    """Read the options, choose float64 and the device, and name the machine."""
    args = options.parse_args()
    os.environ["PDMPJAX_CACHE"] = "off"  # Or a second run would not start cold.
    jax.config.update("jax_enable_x64", True)
    jax.config.update(
        "jax_platforms", "cuda,cpu" if args.device == "gpu" else args.device
    )
    print(
        f"JAX {jax.__version__}, Python {platform.python_version()}, "
        f"{jax.devices()[0].device_kind}, {cores()} cores, float64\n"
    )
    return args


def timed(function: Callable[[], Any]) -> tuple[Any, float]:
    """The function's result, once it is ready, and the seconds that took."""
    began = time.perf_counter()
    result = jax.block_until_ready(function())
    return result, time.perf_counter() - began


def worst_ess(draws: Any, columns: int = 200) -> float:
    """The least ESS of a mean or a variance, for leaves shaped (chains, draws, ...).

    Of more than `columns` coordinates, so many evenly spread ones are looked at.
    """
    leaves = [np.asarray(x) for x in jax.tree.leaves(draws)]
    x = np.concatenate([a.reshape(*a.shape[:2], -1) for a in leaves], axis=-1)
    x = np.moveaxis(x[..., :: -(-x.shape[-1] // columns)], -1, 0).astype(float)
    both = np.concatenate([x, (x - x.mean(axis=(1, 2), keepdims=True)) ** 2])
    return float(np.min(array_stats.ess(both, method="mean")))


def ranked(draws: Any) -> np.ndarray:
    """The normal quantile of each draw's rank, as (chains, draws, coordinates)."""
    leaves = [np.asarray(x) for x in jax.tree.leaves(draws)]
    x = np.concatenate([a.reshape(*a.shape[:2], -1) for a in leaves], axis=-1)
    pooled = x.reshape(-1, x.shape[-1])
    scores = norm.ppf((rankdata(pooled, axis=0) - 0.5) / len(pooled))
    return scores.reshape(x.shape)[..., np.ptp(pooled, axis=0) > 0]


def geometric_mean(values: Iterable[float]) -> float:
    """The geometric mean."""
    return float(np.exp(np.mean(np.log(list(values)))))


def log_log_slope(x: Sequence[float], y: Sequence[float]) -> float:
    """The least-squares slope of log y against log x."""
    return float(np.polyfit(np.log(x), np.log(y), 1)[0])


def row(*cells: Any) -> None:
    """Print a row of a Markdown table, with numbers to three digits."""
    print("|", " | ".join(map(_cell, cells)), "|", flush=True)


def header(*names: str) -> None:
    """Start a Markdown table."""
    row(*names)
    row(*["---"] * len(names))


def _cell(value: Any) -> str:
    if isinstance(value, str):
        return value
    rounded = float(f"{float(value):.3g}")
    return f"{rounded:,.0f}" if abs(rounded) >= 1000 else f"{rounded:g}"
