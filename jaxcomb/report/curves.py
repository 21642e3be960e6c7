"""Regret, or a diagnostic, against the round."""

import itertools
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple, cast

import numpy as np
import xarray as xr
from matplotlib.figure import Figure

from jaxcomb.experiment import keys
from jaxcomb.experiment.build import Scenario, stack, structure
from jaxcomb.experiment.grid import INSTANCE
from jaxcomb.pytrees import batched_leaf
from jaxcomb.report import statistics, style
from jaxcomb.report.labels import describe, literal
from jaxcomb.report.reduce import Summary, of_dataset
from jaxcomb.report.summary import grid_order
from jaxcomb.simulation.result import Result, interval
from jaxcomb.sweep import theory
from jaxcomb.sweep.manifest import DIAGNOSTIC

MOST_CURVES = 36
LOWER, UPPER = "c(θ) log t", "CombEXP's bound (Theorem 6)"


class Curve(NamedTuple):
    label: str
    rounds: np.ndarray
    mean: np.ndarray
    low: np.ndarray
    high: np.ndarray


@dataclass
class Panel:
    title: str = ""
    curves: list[Curve] = field(default_factory=list)
    bounds: dict[str, tuple[np.ndarray, np.ndarray]] = field(default_factory=dict)


def plot(
    results: Result | Mapping[str, Result] | xr.Dataset,
    what: str = "regret",
    *,
    bounds: bool = True,
    ax: Any = None,
) -> Any:
    """Draw mean curves with their 95% intervals, and return the matplotlib axes.

    Args:
        results: A result of `simulate`, several by label, or a sweep from `load`. A sweep gets a
            panel for each point of its grid, and then an array of axes is returned.
        what: "regret", or a diagnostic such as "epochs".
        bounds: Whether to draw c(θ) log t, and Theorem 6's bound beside CombEXP, where they apply.
        ax: The axes to draw on. By default a new figure is made.
    """
    if isinstance(results, xr.Dataset):
        found = sweep_panels(of_dataset(results), what, bounds)
    elif isinstance(results, Result):
        found = [_results_panel({results.label: results}, what, bounds)]
    elif isinstance(results, Mapping) and all(isinstance(r, Result) for r in results.values()):
        found = [_results_panel(cast(Mapping[str, Result], results), what, bounds)]
    else:
        raise ValueError(
            f"plot takes a Result, a dict of them, or a loaded sweep, got {type(results).__name__}."
        )
    if ax is None:
        import matplotlib.pyplot as plt

        axes = draw(plt.figure(), found, what)
        return axes[0] if len(axes) == 1 else axes
    if len(found) > 1:
        raise ValueError("one `ax` cannot hold several grid points: choose one with `.sel`.")
    _draw_panel(ax, found[0], what)
    style.legend(ax)
    return ax


def draw(figure: Figure, panels: list[Panel], what: str) -> np.ndarray:
    axes = style.panels(figure, len(panels))
    shown = None
    for ax, panel in zip(axes, panels, strict=True):
        _draw_panel(ax, panel, what)
        if (labels := [line.get_label() for line in ax.get_lines()]) != shown:
            style.legend(ax)
            shown = labels
    return axes


def _draw_panel(ax: Any, panel: Panel, what: str) -> None:
    for number, curve in enumerate(panel.curves[:MOST_CURVES]):
        if np.isnan(curve.mean).all():
            continue  # Skipped here, so that a policy has one style in every figure.
        look = style.line_style(number)
        every = max(1, len(curve.rounds) // 8)
        marked = list(range(len(curve.rounds) - 1 - number % every, -1, -every))
        ax.plot(curve.rounds, curve.mean, label=literal(curve.label), markevery=marked, **look)
        ax.fill_between(curve.rounds, curve.low, curve.high, color=look["color"], alpha=0.18, lw=0)
    height = ax.dataLim.y1
    for label, (rounds, values) in panel.bounds.items():
        dashes = ":" if label == LOWER else (0, (10, 3))
        ax.plot(rounds, values, label=label, color="black", linestyle=dashes, linewidth=1.2)
    if ax.get_lines():
        ax.set_xscale("log")
    if UPPER in panel.bounds:
        # That bound is far above the curves, and a sequence's regret can be negative.
        lowest = min(np.nanmin(curve.mean, initial=0) for curve in panel.curves)
        ax.set_yscale("symlog", linthresh=1)
        ax.set_ylim(bottom=1.5 * lowest)
    elif 0 < 2.5 * height < ax.dataLim.y1:  # A tiny gap makes c(θ) huge, which would flatten all.
        ax.set_ylim(-0.1 * height, 2.5 * height)
    title = panel.title
    if len(panel.curves) > MOST_CURVES:
        title += f" (the first {MOST_CURVES} of {len(panel.curves):,} curves)"
    style.finish(ax, "round t", what, title)


def top_of_the_best(panel: Panel) -> float | None:
    """A height that shows the best curves well, if far worse ones flatten them."""
    finals = np.sort([curve.mean[-1] for curve in panel.curves if np.isfinite(curve.mean[-1])])
    if UPPER in panel.bounds or not len(finals) or not 0 < 5 * finals[0] < finals[-1]:
        return None
    return 1.3 * float(finals[finals < 2.5 * finals[0]].max())


def _results_panel(results: Mapping[str, Result], what: str, bounds: bool) -> Panel:
    known = {name: None for result in results.values() for name in result.diagnostics}
    what = keys.choose(what, ["regret", *known], "quantity", "plot")
    panel = Panel()
    for label, result in results.items():
        values = result.regret if what == "regret" else result.diagnostics.get(what)
        if values is None:
            continue
        mean, _, low, high = interval(values, -2)
        for index in np.ndindex(mean.shape[:-1]):
            name = f"{label} {list(index)}" if index else str(label)
            panel.curves.append(Curve(name, result.rounds, mean[index], low[index], high[index]))
    if bounds and what == "regret" and (setup := _one_instance(list(results.values()))):
        rounds = max((result.rounds for result in results.values()), key=max)
        with_combexp = any(
            theory.follows_theorem_6(type(r.policy).__name__, vars(r.policy))
            for r in results.values()
        )
        found = theory.for_plots(setup, list(rounds), with_combexp)[0]
        _add_bounds(panel, rounds, found["lower_bound"], found.get("upper_bound", np.nan))
    return panel


def _one_instance(results: list[Result]) -> Scenario | None:
    """The instance that all the results share, if there is just one."""
    setups = [Scenario(None, result.arms, result.env, 1, False, True) for result in results]
    if not setups or any(structure(setup) != structure(setups[0]) for setup in setups):
        return None
    shared = stack(setups)
    return None if batched_leaf(shared.env) else shared


def _add_bounds(panel: Panel, rounds: np.ndarray, lower: Any, upper: Any) -> None:
    if np.isfinite(lower):
        panel.bounds[LOWER] = (rounds, lower * np.log(rounds))
    if np.isfinite(upper).any():
        panel.bounds[UPPER] = (rounds[np.isfinite(upper)], upper[np.isfinite(upper)])


def quantities(summary: Summary) -> list[str]:
    return list({str(name): None for curves in summary.curves.values() for name in curves})


def sweep_panels(summary: Summary, what: str, bounds: bool = True) -> list[Panel]:
    """A panel for each grid point, or for some spread evenly. A policy's own axes give curves."""
    dataset, known = summary.shared, quantities(summary)
    if DIAGNOSTIC + what not in known:
        what = keys.choose(what, known, "quantity", "plot")
    name = what if what in known else DIAGNOSTIC + what
    axes = [axis for axis in grid_order(summary) if axis != INSTANCE]
    shared = [axis for axis in axes if not axis.startswith("policies.")]
    shape = [dataset.sizes[axis] for axis in shared]
    count = int(np.prod(shape))
    panels = []
    for number in np.linspace(0, count - 1, min(count, style.MOST_PANELS)).round().astype(int):
        place = dict(zip(shared, np.unravel_index(number, shape), strict=True))
        panels.append(_point_panel(summary, place, name, bounds and name == "regret"))
        title = [describe({axis: dataset[axis][i].item() for axis, i in place.items()})]
        if statistics.has_instances(dataset):
            title.append(f"mean of {dataset.sizes[INSTANCE]:,} instances")
        panels[-1].title = ", ".join(filter(None, title))
    return panels


def _point_panel(summary: Summary, place: dict[str, Any], name: str, bounds: bool) -> Panel:
    point = summary.shared.isel(place)
    point = point.sel(round=point["round"] <= statistics.horizons(point))
    rounds, panel = point["round"].values, Panel()
    for label, curves in summary.curves.items():
        own = curves.isel(place, missing_dims="ignore").sel(round=rounds)
        runs = statistics.pooled(own[name] if name in own else own["regret"] * np.nan)
        axes = statistics.grid_axes(runs)
        for index in itertools.product(*(range(runs.sizes[axis]) for axis in axes)):
            one = runs.isel(dict(zip(axes, index, strict=True)))
            detail = describe({axis.split(".")[-1]: one[axis].item() for axis in axes})
            mean, _, low, high = one.transpose("statistic", "round").values
            # Runs that were stored before a horizon was added have no value there.
            seen = ~np.isnan(mean) | np.isnan(mean).all()
            curve = (values[seen] for values in (rounds, mean, low, high))
            panel.curves.append(Curve(f"{label}, {detail}" if axes else label, *curve))
    if bounds:
        found = (statistics.mean_bound(point, key) for key in ("lower_bound", "upper_bound"))
        _add_bounds(panel, rounds, *(np.nan if bound is None else bound.values for bound in found))
    return panel
