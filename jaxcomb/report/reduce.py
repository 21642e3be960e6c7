"""Reduce a sweep to what its report shows, a shard at a time and a policy at a time."""

from dataclasses import dataclass, field

import numpy as np
import xarray as xr

from jaxcomb.report import statistics
from jaxcomb.sweep.gather import Notes, by_round
from jaxcomb.sweep.load import assemble, coordinates
from jaxcomb.sweep.manifest import DIAGNOSTIC, Series, Spans
from jaxcomb.sweep.store import Store


@dataclass
class Summary:
    """A sweep in which each policy has only the axes that concern it.

    Attributes:
        shared: The values of all the axes, the bounds, and the notes.
        curves: By label, the regret and the diagnostics: runs, or their `statistics.pooled`.
        finals: By label, each run's regret at its horizon, or NaN if it is not done.
    """

    shared: xr.Dataset
    curves: dict[str, xr.Dataset] = field(default_factory=dict)
    finals: dict[str, xr.DataArray] = field(default_factory=dict)


def of_dataset(dataset: xr.Dataset) -> Summary:
    """Take apart what `load` or `Result.to_xarray` gave."""
    if "policy" not in dataset.coords:
        dataset = dataset.assign_coords(policy=dataset.attrs.get("policy", ""))
    names = [k for k, v in dataset.items() if "round" in v.dims and k != "upper_bound"]
    summary, runs = Summary(dataset), dataset[names]
    for number, label in enumerate(np.atleast_1d(dataset["policy"].values).tolist()):
        own = runs.isel(policy=number, missing_dims="ignore")
        axes = statistics.grid_axes(own)
        others = {axis: 0 for axis in axes if not statistics.concerns(dataset, label, axis)}
        summary.curves[label] = own = own.isel(others, drop=True)
        if "regret" in own:
            summary.finals[label] = statistics.at_horizon(dataset, own["regret"])
    return summary


def summarise(store: Store) -> Summary:
    manifest, notes = store.manifest, Notes()
    bounds = assemble(store, [series for series in manifest.series if series.policy is None], {})
    summary = Summary(xr.Dataset(coords=coordinates(manifest)).assign(bounds.data_vars))
    for series in manifest.policies:
        summary.curves[series.label], summary.finals[series.label] = _reduce(store, series, notes)
    found = notes.attributes()
    found["notes"] = "\n".join(filter(None, [found["notes"], bounds.attrs["notes"]]))
    summary.shared.attrs |= found
    return summary


class _Moments:
    """Each point's count of seeds, mean and sum of squared deviations, by Chan's update."""

    def __init__(self, points: int, rounds: int) -> None:
        self.count = np.zeros((points, 1))
        self.mean, self.squares = np.zeros((points, rounds)), np.zeros((points, rounds))

    def add(self, points: np.ndarray, values: np.ndarray) -> None:
        old, new, mean = self.count[points], values.shape[1], values.mean(1)
        step = mean - self.mean[points]
        self.squares[points] += new * values.var(1) + step**2 * old * new / (old + new)
        self.mean[points] += step * (new / (old + new))
        self.count[points] += new


def _reduce(store: Store, series: Series, notes: Notes) -> tuple[xr.Dataset, xr.DataArray]:
    manifest = store.manifest
    points, rounds = manifest.count_points(series), len(manifest.rounds)
    finals = np.full((points, len(manifest.seed_values)), np.nan)
    moments = {"regret": _Moments(points, rounds)}
    for piece in manifest.pieces(series):
        if (arrays := store.read_result(piece.shard)) is None:
            notes.miss(series, piece.runs)
            continue
        notes.add(series, arrays)
        runs = np.ix_(piece.rows, piece.columns)
        finals[np.ix_(piece.points, piece.seeds)] = arrays["regret"][..., -1][runs]
        for name in arrays:
            if name == "regret" or name.startswith(DIAGNOSTIC):
                if name not in moments:
                    moments[name] = _Moments(points, rounds)
                moments[name].add(piece.points, by_round(manifest, piece, arrays[name][runs]))
    values = coordinates(manifest) | {"seed": Spans.of(manifest.seed_values).take()}

    def labelled(array: np.ndarray, last: str) -> xr.DataArray:
        shaped = array.reshape(*manifest.shape(series.axes), -1)
        data = xr.DataArray(shaped, [(name, values[name]) for name in (*series.axes, last)])
        return data.transpose(*(axis for axis in manifest.grid if axis in series.axes), last)

    curves = {}
    for name, found in moments.items():
        count = found.count
        found.mean[count[:, 0] == 0] = np.nan
        mean = labelled(found.mean, "round")
        if statistics.has_instances(mean):
            curves[name] = statistics.pooled(mean)
        else:
            parts = statistics.student(count, found.mean, found.squares)
            stacked = xr.concat([labelled(part, "round") for part in parts], "statistic")
            curves[name] = statistics.pooled(stacked.assign_coords(statistic=statistics.STATISTICS))
    return xr.Dataset(curves), labelled(finals, "seed")
