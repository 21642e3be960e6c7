"""Open a results folder as labelled arrays. This imports none of the experiment's classes."""

import json
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from jaxcomb.simulation.result import interval
from jaxcomb.sweep.manifest import BOUNDS, DIAGNOSTIC, Manifest, Part, Shard, rows_of_shards
from jaxcomb.sweep.store import Arrays, Store

STATISTICS = ["mean", "stderr", "low", "high"]

# name -> (dimensions after the points' own, values)
Block = dict[str, tuple[tuple[str, ...], np.ndarray]]
Reader = Callable[[list[Shard], list[Arrays | None]], Block]


def load(folder: str | Path) -> xr.Dataset:
    """Open a sweep, with ``regret[policy, *grid axes, seed, round]``.

    The dataset also has ``pulls``, the policies' diagnostics, the bounds, and ``done``, which marks
    the finished runs. The others hold NaN, and a warning counts them.
    """
    store = Store.open(folder)
    manifest = store.manifest
    items: dict[tuple[str, int], int] = {}
    names: dict[str, np.ndarray] = {}
    dataset = _assemble(store, lambda row, found: _runs(manifest, items, names, row, found))
    dataset = dataset.assign_coords(seed=_numbers(manifest.seed_values))
    if items:
        dataset = dataset.assign_coords(item=[label for label, _ in items])
    dataset["done"] = dataset["done"] == 1
    if dataset.attrs["missing"]:
        message = f"{folder} is unfinished, and holds NaN for {dataset.attrs['missing']}."
        warnings.warn(message, stacklevel=2)
    short = {name: str(name).removeprefix(DIAGNOSTIC) for name in dataset.data_vars}
    return dataset.rename({old: new for old, new in short.items() if new not in dataset.variables})


def summarise(store: Store) -> xr.Dataset:
    """The statistics over seeds, read a block of points at a time to keep memory small."""
    summary = _assemble(store, lambda row, found: _statistics(store.manifest, row, found))
    return summary.assign_coords(statistic=STATISTICS)


def _assemble(store: Store, read: Reader) -> xr.Dataset:
    manifest = store.manifest
    variables: dict[str, tuple[tuple[str, ...], np.ndarray]] = {}
    missing, notes = dict[str, int](), dict[tuple[str, str], str]()
    for number, part in enumerate(manifest.parts):
        is_bounds = part.name == BOUNDS
        axes = [axis for axis in manifest.grid if not is_bounds or axis in part.axes]
        for row in rows_of_shards(part):
            found = [store.read_result(shard) for shard in row]
            for shard, arrays in zip(row, found, strict=True):
                if arrays is not None:
                    for note in arrays.get("notes", ()):  # One of each sort is enough.
                        notes.setdefault((part.name, note[:10]), _introduce(part) + note)
                elif not is_bounds:
                    missing[part.label] = missing.get(part.label, 0) + shard.runs
            block = _bounds(manifest, found[0]) if is_bounds else read(row, found)
            lead = {} if is_bounds else {"policy": len(manifest.policies)}
            sizes = lead | {axis: len(manifest.grid[axis]) for axis in axes}
            for name, (inner, values) in block.items():
                whole = _room(variables.get(name), tuple(sizes.values()), values.shape[1:])
                variables[name] = ((*sizes, *inner), whole)
                own = whole if is_bounds else whole[number, ...]
                _scatter(own, axes, manifest, part, row[0].points, values)
    coordinates = {axis: _coordinate(values) for axis, values in manifest.grid.items()}
    coordinates["policy"] = np.array([part.label for part in manifest.policies])
    coordinates["round"] = _numbers(manifest.rounds)
    attributes = {
        "name": manifest.name,
        "experiment": json.dumps(manifest.experiment),
        "policy_axes": json.dumps({part.label: part.axes for part in manifest.policies}),
        "missing": ", ".join(f"{runs:,} runs of {label}" for label, runs in missing.items()),
        "notes": "\n".join(notes.values()),
    }
    return xr.Dataset(variables, coordinates, attributes)


def _introduce(part: Part) -> str:
    if part.name != BOUNDS:
        return f"{part.label}: "
    return "At one point of the grid or more, " if part.axes else ""


def _room(old: Any, outer: tuple[int, ...], inner: tuple[int, ...]) -> np.ndarray:
    """The variable's array, made or widened: another arm set may bring more items."""
    if old is None:
        return np.full(outer + inner, np.nan)
    growth = [
        (0, max(0, new - size)) for new, size in zip(outer + inner, old[1].shape, strict=True)
    ]
    return np.pad(old[1], growth, constant_values=np.nan) if np.any(growth) else old[1]


def _scatter(
    whole: np.ndarray,
    axes: list[str],
    manifest: Manifest,
    part: Part,
    points: range,
    values: np.ndarray,
) -> None:
    """Put the points' values in place, repeated along the axes that do not concern the part."""
    own = [axes.index(axis) for axis in part.axes]
    view = np.moveaxis(whole, own, range(len(own)))[np.newaxis]
    places = np.unravel_index(np.array(points), (1, *manifest.shape(part)))
    others = len(axes) - len(own)
    index: Any = (*places, *[slice(None)] * others, *map(slice, values.shape[1:]))
    view[index] = np.expand_dims(values, tuple(range(1, 1 + others)))


def _over_seeds(
    name: str, width: int, row: list[Shard], found: list[Arrays | None], columns: Any = None
) -> np.ndarray:
    """One array of a row of shards, joined along the seeds and padded with NaN."""
    joined = np.full((len(row[0].points), row[-1].seeds.stop, width), np.nan)
    for shard, arrays in zip(row, found, strict=True):
        if arrays is not None and name in arrays:
            place = slice(arrays[name].shape[-1]) if columns is None else columns
            joined[:, shard.seeds.start : shard.seeds.stop, place] = arrays[name]
    return joined


def _done(row: list[Shard], found: list[Arrays | None]) -> np.ndarray:
    return np.repeat([arrays is not None for arrays in found], [len(s.seeds) for s in row])


def _curves(manifest: Manifest, row: list[Shard], found: list[Arrays | None]) -> Arrays:
    first = next(filter(None, found), {})
    names = ["regret", *(name for name in first if name.startswith(DIAGNOSTIC))]
    return {name: _over_seeds(name, len(manifest.rounds), row, found) for name in names}


def _runs(
    manifest: Manifest,
    items: dict[tuple[str, int], int],
    names: dict[str, np.ndarray],
    row: list[Shard],
    found: list[Arrays | None],
) -> Block:
    curves = _curves(manifest, row, found)
    block: Block = {name: (("seed", "round"), values) for name, values in curves.items()}
    block["done"] = (("seed",), np.tile(_done(row, found), (len(row[0].points), 1)))
    if first := next(filter(None, found), None):
        seen: dict[str, int] = {}
        columns = []
        # Releases differ in what they call some items, so an arm set's first shard names them.
        point = manifest.point(manifest.part(row[0].part), row[0].points[0])
        arms = [value for axis, value in sorted(point.items()) if axis.split(".")[0] == "arms"]
        for label in map(str, names.setdefault(json.dumps(arms), first["items"])):
            seen[label] = seen.get(label, 0) + 1  # Items that share a label stay apart.
            columns.append(items.setdefault((label, seen[label]), len(items)))
        block["pulls"] = (("seed", "item"), _over_seeds("pulls", len(items), row, found, columns))
        if "theta" in first:
            theta = np.full((len(row[0].points), len(items)), np.nan)
            theta[:, columns] = first["theta"]
            block["theta"] = (("item",), theta)
    return block


def _statistics(manifest: Manifest, row: list[Shard], found: list[Arrays | None]) -> Block:
    done = _done(row, found)
    block: Block = {"seeds": ((), np.full(len(row[0].points), done.sum()))}
    for name, values in _curves(manifest, row, found).items():
        statistics = interval(values[:, done], 1) if done.any() else [values[:, 0]] * 4
        block[name] = (("statistic", "round"), np.stack(statistics, axis=1))
    return block


def _bounds(manifest: Manifest, arrays: Arrays | None) -> Block:
    if arrays is None:
        return {}
    block: Block = {"lower_bound": ((), arrays["lower_bound"])}
    if "upper_bound" in arrays:
        padding = [(0, 0), (0, len(manifest.rounds) - arrays["upper_bound"].shape[1])]
        padded = np.pad(arrays["upper_bound"], padding, constant_values=np.nan)
        block["upper_bound"] = (("round",), padded)
    return block


def _coordinate(values: list[Any]) -> np.ndarray:
    kinds = {type(value) for value in values}
    if kinds <= {int, float} or kinds == {bool}:
        return np.array(values)
    return np.array(
        [v if isinstance(v, str) else json.dumps(v, ensure_ascii=False) for v in values]
    )


def _numbers(values: Any) -> np.ndarray:
    return np.array(values, dtype=np.int64)
