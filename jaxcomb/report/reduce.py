"""Reduce a sweep to what its report shows, a shard at a time and a policy at a time."""

from collections.abc import Iterator

import numpy as np
import xarray as xr

from jaxcomb.experiment.grid import INSTANCE
from jaxcomb.report import statistics, tuning
from jaxcomb.report.material import Place, Summary
from jaxcomb.sweep.gather import Notes, by_round
from jaxcomb.sweep.load import assemble, coordinates
from jaxcomb.sweep.manifest import DIAGNOSTIC, Series, Spans
from jaxcomb.sweep.store import Store

ENOUGH_SEEDS = 20


def summarise(store: Store) -> Summary:
    manifest, notes, values = store.manifest, Notes(), coordinates(store.manifest)
    theories = [series for series in manifest.series if series.policy is None]
    bounds = assemble(store, theories, {}, ["lower_bound", "upper_bound"])
    shared = xr.Dataset(coords=values, attrs=bounds.attrs).assign(bounds.data_vars)

    def runs_at(label: str, place: Place) -> xr.Dataset:
        (series,) = (series for series in manifest.policies if series.label == label)
        where = {axis: values[axis][i] for axis, i in place.items() if axis in series.axes}
        runs = assemble(store, [series, *theories], where, ["pulls", "item_rates", "best_arm"])
        return runs.isel(dict.fromkeys(["policy", *statistics.grid_axes(runs)], 0))

    summary = Summary(shared, list(manifest.grid), lambda: shared, runs_at)
    for series in manifest.policies:
        _reduce(store, series, notes, summary)
    found = notes.attributes()
    lines = found["notes"], bounds.attrs["notes"], *_doubts(summary, len(manifest.seed_values))
    shared.attrs |= found | {"notes": "\n".join(filter(None, lines))}
    return summary


def _doubts(summary: Summary, seeds: int) -> Iterator[str]:
    """Say what the intervals over random instances leave out."""
    instances = summary.shared.sizes.get(INSTANCE, 1)
    if instances > 1 and seeds < ENOUGH_SEEDS:
        yield (
            "All instances play the same seeds, and the intervals leave out the luck of those. "
            f"With only {seeds}, they can be much too narrow: use {ENOUGH_SEEDS} seeds or more."
        )
    if instances in (2, 3) and any(map(tuning.is_tuned, summary.finals.values())):
        yield "One instance scores the best settings, so the ranking's intervals are for it alone."


class _Moments:
    """Each grid point's count of seeds, mean, and sum of squared deviations.

    Chan's formula merges in one shard at a time, so that all the runs are never in memory at once.
    """

    def __init__(self, points: int, rounds: int) -> None:
        self.count = np.zeros((points, 1))
        self.mean, self.squares = np.zeros((points, rounds)), np.zeros((points, rounds))

    def add(self, points: np.ndarray, values: np.ndarray) -> None:
        old, new, mean = self.count[points], values.shape[1], values.mean(1)
        step = mean - self.mean[points]
        self.squares[points] += new * values.var(1) + step**2 * old * new / (old + new)
        self.mean[points] += step * (new / (old + new))
        self.count[points] += new


def _reduce(store: Store, series: Series, notes: Notes, summary: Summary) -> None:
    """Add a policy to the summary, from one pass over its shards."""
    manifest = store.manifest
    points, rounds = manifest.count_points(series), len(manifest.rounds)
    values = coordinates(manifest) | {"seed": Spans.of(manifest.seed_values).take()}

    def labelled(array: np.ndarray, last: str) -> xr.DataArray:
        shaped = array.reshape(*manifest.shape(series.axes), -1)
        data = xr.DataArray(shaped, [(name, values[name]) for name in (*series.axes, last)])
        return data.transpose(*(axis for axis in manifest.grid if axis in series.axes), last)

    finals = np.full((points, len(values["seed"])), np.nan)
    blank = labelled(finals, "seed")
    is_split = tuning.is_tuned(blank) and tuning.halved_along(blank) == "seed"
    is_scoring = np.zeros(len(values["seed"]), bool)
    is_scoring[np.argsort(values["seed"])[tuning.SCORING]] = is_split
    moments, scoring = {"regret": _Moments(points, rounds)}, _Moments(points * is_split, rounds)
    for piece in manifest.pieces(series):
        if (arrays := store.read_result(piece.shard)) is None:
            notes.miss(series, piece.runs)
            continue
        notes.add(series, arrays)
        runs = np.ix_(piece.rows, piece.columns)
        finals[np.ix_(piece.points, piece.seeds)] = arrays["regret"][..., -1][runs]
        for name in (name for name in arrays if name == "regret" or name.startswith(DIAGNOSTIC)):
            if name not in moments:
                moments[name] = _Moments(points, rounds)
            moments[name].add(piece.points, curves := by_round(manifest, piece, arrays[name][runs]))
            if name == "regret" and is_scoring[piece.seeds].any():
                scoring.add(piece.points, curves[:, is_scoring[piece.seeds]])

    def pooled(found: _Moments, instances: slice = slice(None)) -> xr.DataArray:
        found.mean[found.count[:, 0] == 0] = np.nan
        if statistics.has_instances(mean := labelled(found.mean, "round")):
            return statistics.pooled(mean.isel({INSTANCE: instances}))
        parts = statistics.student(found.count, found.mean, found.squares)
        stacked = xr.concat([labelled(part, "round") for part in parts], "statistic")
        return statistics.pooled(stacked.assign_coords(statistic=statistics.STATISTICS))

    summary.curves[series.label] = xr.Dataset({k: pooled(found) for k, found in moments.items()})
    summary.finals[series.label] = labelled(finals, "seed")
    if tuning.is_tuned(summary.finals[series.label]):
        scored = pooled(scoring) if is_split else pooled(moments["regret"], tuning.SCORING)
        summary.scored[series.label] = scored
