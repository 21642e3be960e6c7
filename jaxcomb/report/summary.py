"""The table of regret at the horizon: as rows, as CSV, and as text to show."""

import math
import re
from typing import Any

import pandas as pd
import xarray as xr

from jaxcomb.experiment.grid import INSTANCE
from jaxcomb.report import statistics
from jaxcomb.report.labels import printable

_COLUMNS = {"mean": "regret_mean", "stderr": "regret_stderr", "low": "ci_low", "high": "ci_high"}


def summary_csv(summary: xr.Dataset) -> str:
    """A row for each policy and grid point."""
    frame = _rows(summary, summary["regret"], summary["seeds"])
    for name in frame.select_dtypes(exclude=["number", "bool"]):
        frame[name] = frame[name].map(_as_text)
    return frame.to_csv(index=False, lineterminator="\r\n")


def _as_text(cell: str) -> str:
    """Put ' wherever a spreadsheet could start a formula. Some also split cells at ; or a tab."""
    return re.sub(r"(^|[;\t\r\n])(?=[\s\"]*[=+\-@])", r"\1'", cell)


def _rows(summary: xr.Dataset, regret: xr.DataArray, seeds: xr.DataArray) -> pd.DataFrame:
    final = statistics.at_horizon(summary, regret)
    columns = final.to_dataset("statistic").rename(_COLUMNS).assign(seeds=seeds.astype(int))
    return columns.to_dataframe(list(seeds.dims)).reset_index()


def display_rows(summary: xr.Dataset, most: int) -> tuple[list[str], list[list[str]], str]:
    """Headings, at most `most` rows of text, and a caption. No row repeats another's runs."""
    seeds, caption = summary["seeds"], "Regret at the horizon"
    if "horizon" not in summary.coords:
        caption = f"Regret after {statistics.horizons(summary):,} rounds"
    if INSTANCE in seeds.dims:
        count = seeds.sizes[INSTANCE]
        caption += f", over {count:,} random instances" if count > 1 else ""
        seeds = seeds.min(INSTANCE)
    frame = _rows(summary, statistics.pooled(summary["regret"]), seeds)
    axes = statistics.grid_axes(seeds)
    for axis in axes:
        unmoved = [p for p in summary["policy"].values if not statistics.concerns(summary, p, axis)]
        frame[axis] = frame[axis].astype(object).mask(frame["policy"].isin(unmoved), "")
    frame = frame.drop_duplicates(["policy", *axes])
    if len(frame) > most:
        caption += f": the first {most:,} of {len(frame):,} rows; summary.csv has them all"
    rows = [
        [*map(printable, names), *map(_number, (mean, stderr)), _span(low, high), f"{n:,}"]
        for *names, mean, stderr, low, high, n in frame[:most].itertuples(index=False)
    ]
    return ["policy", *axes, "mean", "std. error", "95% interval", "seeds"], rows, caption


def _span(low: float, high: float) -> str:
    return f"{_number(low)} to {_number(high)}" if math.isfinite(low) else "-"


def _number(value: Any) -> str:
    if not math.isfinite(value):
        return "-"
    return f"{value:,.1f}" if abs(value) >= 10 else f"{value:.3g}"
