"""Regret at the horizon over the grid's axes: lines for one axis, heat maps for two."""

import itertools
from collections.abc import Iterator
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.figure import Figure

from jaxcomb.report import statistics, style
from jaxcomb.report.labels import describe, literal

_REGRET, _RATIO = "regret at the horizon", "regret / (c(θ) log T)"
_MOST_AXES = 4
_MOST_WRITTEN_CELLS = 120


def grid_figures(summary: xr.Dataset) -> Iterator[tuple[str, str, Figure]]:
    """Each figure with its file name and caption."""
    final = statistics.at_horizon(summary, statistics.pooled(summary["regret"]))
    axes = [axis for axis in statistics.grid_axes(final) if final.sizes[axis] > 1][:_MOST_AXES]
    for number, axis in enumerate(axes, 1):
        yield (
            f"line-{number}",
            f"Regret at the horizon against {axis}.",
            _lines(summary, final, axis),
        )
    maps = {"heatmap": (_REGRET, final.sel(statistic="mean"))}
    if (floor := _floor(summary)) is not None and (floor > 0).any():
        maps["ratio"] = (_RATIO, maps["heatmap"][1] / floor.where(floor > 0))
    for number, pair in enumerate(itertools.combinations(axes, 2), 1):
        labels = [
            label
            for label in summary["policy"].values
            if all(statistics.concerns(summary, label, axis) for axis in pair)
        ]
        for name, (quantity, values) in maps.items() if labels else ():
            figure = _heat_maps(values.sel(policy=labels), pair, quantity)
            caption = f"{quantity.replace('regret', 'Mean regret')}, over {pair[0]} and {pair[1]}."
            yield f"{name}-{number}", caption, figure


def _floor(summary: xr.Dataset) -> Any:
    bound = statistics.mean_bound(summary, "lower_bound")
    return None if bound is None else bound * np.log(statistics.horizons(summary))


def _section(data: xr.DataArray, free: tuple[str, ...]) -> tuple[xr.DataArray, str]:
    """Sort the free axes, and hold each other one at its middle value, which the text names."""
    others = [axis for axis in statistics.grid_axes(data) if axis not in free]
    data = data.isel({axis: data.sizes[axis] // 2 for axis in others})
    data = data.sortby([axis for axis in free if data[axis].dtype.kind in "if"])
    return data, describe({axis: data[axis].item() for axis in others})


def _lines(summary: xr.Dataset, final: xr.DataArray, axis: str) -> Figure:
    figure = Figure()
    (ax,) = style.panels(figure, 1)
    if (floor := _floor(summary)) is not None:
        floor = floor.broadcast_like(final.isel(policy=0, statistic=0, drop=True))
        floor = _section(floor, (axis,))[0]
    final, held = _section(final, (axis,))
    values, is_numeric = final[axis].values, final[axis].dtype.kind in "if"
    places = values if is_numeric else np.arange(len(values))
    for number, label in enumerate(final["policy"].values):
        mean, _, low, high = final.sel(policy=label).transpose("statistic", axis).values
        look = style.line_style(number)
        ax.plot(places, mean, label=literal(label), markevery=1 + len(mean) // 25, **look)
        ax.fill_between(places, low, high, color=look["color"], alpha=0.18, lw=0)
    if floor is not None and floor.notnull().any():
        ax.plot(places, floor, label="c(θ) log T", color="black", linestyle=":")
    if not is_numeric:
        _name_ticks(ax.xaxis, values)
    elif values[0] > 0 and values[-1] > 20 * values[0] and np.median(values) < values[-1] / 4:
        ax.set_xscale("log")
    elif values.dtype.kind == "i":
        ax.xaxis.get_major_locator().set_params(integer=True)
    style.finish(ax, axis, _REGRET, held)
    style.legend(ax)
    return figure


def _heat_maps(data: xr.DataArray, pair: tuple[str, str], quantity: str) -> Figure:
    figure = Figure()
    data, held = _section(data, pair)
    data = data.transpose("policy", pair[1], pair[0])[: style.MOST_PANELS]
    for ax, cells in zip(style.panels(figure, len(data)), data, strict=True):
        # Cividis grows lighter steadily, so it reads in grey too.
        image = ax.imshow(cells.values, origin="lower", aspect="auto", cmap="cividis")
        figure.colorbar(image, label=quantity)
        _name_ticks(ax.xaxis, cells[pair[0]].values)
        _name_ticks(ax.yaxis, cells[pair[1]].values)
        title = ", ".join(filter(None, [cells["policy"].item(), held]))
        style.finish(ax, *pair, title)
        ax.grid(False)
        if cells.size <= _MOST_WRITTEN_CELLS and cells.shape[1] <= 12:
            _write_cells(ax, cells.values, image.norm)
    return figure


def _write_cells(ax: Any, values: np.ndarray, norm: Any) -> None:
    for (row, column), value in np.ndenumerate(values):
        if np.isfinite(value):
            text = f"{value:.0f}" if 100 <= abs(value) < 1e5 else f"{value:.3g}"
            colour = "white" if norm(value) < 0.55 else "black"
            ax.text(column, row, text, ha="center", va="center", color=colour, fontsize=7)


def _name_ticks(axis: Any, values: np.ndarray) -> None:
    places = range(0, len(values), 1 + len(values) // 11)
    names = [f"{v:.3g}" if isinstance(v, float) else literal(v) for v in values[list(places)]]
    axis.set_ticks(places, [n if len(n) <= 24 else f"{n[:10]}…{n[-13:]}" for n in names], size=8)
