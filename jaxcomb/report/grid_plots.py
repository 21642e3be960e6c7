"""Regret at the horizon over the grid's axes: lines for one axis, heat maps for two."""

import itertools
from collections.abc import Iterator
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.figure import Figure

from jaxcomb.experiment.grid import INSTANCE
from jaxcomb.report import statistics, style
from jaxcomb.report.labels import describe, literal
from jaxcomb.report.reduce import Summary
from jaxcomb.report.summary import grid_order

_REGRET, _RATIO = "regret at the horizon", "regret / (c(θ) log T)"
_MOST_AXES = 4
_MOST_WRITTEN_CELLS = 120


def grid_figures(summary: Summary) -> Iterator[tuple[str, str, Figure]]:
    """Each figure with its file name and caption."""
    shared, floor = summary.shared, _floor(summary.shared)
    finals = {label: statistics.pooled(runs) for label, runs in summary.finals.items()}
    axes = [a for a in grid_order(summary) if a != INSTANCE and shared.sizes[a] > 1][:_MOST_AXES]
    for number, axis in enumerate(axes, 1):
        caption = f"Regret at the horizon against {axis}."
        yield f"line-{number}", caption, _lines(shared, finals, axis)
    scales = {"heatmap": (_REGRET, 1)}
    if floor is not None and (floor > 0).any():
        scales["ratio"] = (_RATIO, floor.where(floor > 0))
    for number, pair in enumerate(itertools.combinations(axes, 2), 1):
        means = {k: v.sel(statistic="mean") for k, v in finals.items() if {*pair} <= {*v.dims}}
        for name, (quantity, scale) in scales.items() if means else ():
            figure = _heat_maps({k: v / scale for k, v in means.items()}, pair, quantity)
            caption = f"{quantity.replace('regret', 'Mean regret')}, over {pair[0]} and {pair[1]}."
            yield f"{name}-{number}", caption, figure


def _floor(summary: xr.Dataset) -> Any:
    bound = statistics.mean_bound(summary, "lower_bound")
    return None if bound is None else bound * np.log(statistics.horizons(summary))


def _section(data: xr.DataArray, free: tuple[str, ...]) -> tuple[xr.DataArray, dict[str, Any]]:
    """Sort the free axes, and hold each other one at its middle value, which is returned too."""
    others = [axis for axis in statistics.grid_axes(data) if axis not in free]
    data = data.isel({axis: data.sizes[axis] // 2 for axis in others})
    data = data.sortby([axis for axis in free if data[axis].dtype.kind in "if"])
    return data, {axis: data[axis].item() for axis in others}


def _lines(shared: xr.Dataset, finals: dict[str, xr.DataArray], axis: str) -> Figure:
    figure, held = Figure(), dict[str, Any]()
    (ax,) = style.panels(figure, 1)
    if (floor := _floor(shared)) is not None:
        floor = _section(floor.broadcast_like(shared[axis]), (axis,))[0]
    values, is_numeric = _section(shared[axis], (axis,))[0].values, shared[axis].dtype.kind in "if"
    places = values if is_numeric else np.arange(len(values))
    for number, (label, final) in enumerate(finals.items()):
        final, own = _section(final.broadcast_like(shared[axis]), (axis,))
        held |= own
        mean, _, low, high = final.transpose("statistic", axis).values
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
    style.finish(ax, axis, _REGRET, describe(held))
    style.legend(ax)
    return figure


def _heat_maps(means: dict[str, xr.DataArray], pair: tuple[str, str], quantity: str) -> Figure:
    figure, labels = Figure(), list(means)[: style.MOST_PANELS]
    for ax, label in zip(style.panels(figure, len(labels)), labels, strict=True):
        cells, held = _section(means[label], pair)
        cells = cells.transpose(pair[1], pair[0])
        # Cividis grows lighter steadily, so it reads in grey too.
        image = ax.imshow(cells.values, origin="lower", aspect="auto", cmap="cividis")
        figure.colorbar(image, label=quantity)
        _name_ticks(ax.xaxis, cells[pair[0]].values)
        _name_ticks(ax.yaxis, cells[pair[1]].values)
        title = ", ".join(filter(None, [label, describe(held)]))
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
