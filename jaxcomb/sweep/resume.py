"""Decide whether a folder can take an experiment, and what its manifest then is."""

import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from jaxcomb.experiment import keys
from jaxcomb.experiment.build import Builder
from jaxcomb.experiment.inputs import Inputs
from jaxcomb.experiment.registry import Finder
from jaxcomb.sweep.manifest import BOUNDS, Manifest, identity, part_digest, rows_of_shards
from jaxcomb.sweep.plan import even_edges
from jaxcomb.sweep.store import MANIFEST, Store

_OURS = ("summary.csv", "regret.png", "regret.pdf", "report.html", "partial", "errors")


def reconcile(folder: Path, new: Manifest) -> Store:
    """The store in which to run `new`, with the folder's shards so far. This writes nothing."""
    if folder.exists() and not folder.is_dir():
        raise ValueError(f"{folder} is a file. Give a folder for the results.")
    if not (folder / MANIFEST).exists():
        return _without_manifest(Store(folder, new))
    old = Store.open(folder)
    differences = list(_differences(identity(old.manifest), identity(new)))
    differences = differences or [*_other_seeds(old.manifest, new), *_other_code(old, new)]
    if differences:
        listing = "".join(f"\n  {difference}" for difference in differences[:5])
        raise ValueError(f"{folder} holds a different experiment. Use another folder.{listing}")
    if changes := list(_differences(old.manifest.versions, new.versions)):
        message = f"{folder} was started with other versions, so last digits may differ: "
        warnings.warn(message + "; ".join(changes), stacklevel=2)
    check_same_reading(old)
    return Store(folder, _extended(old.manifest, new))


def check_same_reading(store: Store) -> None:
    """Release 0.1 misread some files. Its runs on those must not be joined to new ones."""
    manifest = store.manifest
    copies = [name for name, record in manifest.inputs.items() if record.stored_as]
    if manifest.readings or not copies or not all(store.input_path(n).is_file() for n in copies):
        return
    finder, inputs = Finder(Path(manifest.source_folder)), Inputs(store.input_path)
    builder = Builder(manifest.experiment, manifest.grid, manifest.targets, inputs, finder)
    for part in manifest.policies:
        for row in rows_of_shards(part):
            stored = next(filter(None, map(store.read_result, row)), {})
            for point, theta in zip(row[0].points, stored.get("theta", ()), strict=False):
                now = builder.setup(manifest.point(part, point), None).env.theta
                if np.shape(now) != theta.shape or not np.allclose(now, theta, 1e-6, 0):
                    raise ValueError(
                        f"{store.folder} was started by a release that read {', '.join(copies)} "
                        "differently, so its runs have another θ. Use another folder."
                    )


def _without_manifest(store: Store) -> Store:
    """A lost manifest can be made again, but nothing of anyone else's may be overwritten."""
    folder = store.folder
    stored = list(folder.glob("shards/*/*.npz"))
    if stored and len(store.status().done) < len(stored):
        raise ValueError(f"{folder} has no {MANIFEST}, and holds another sweep's shards.")
    taken = [name for name in _OURS if (folder / name).exists()]
    if taken and not stored:
        raise ValueError(
            f"{folder} is no sweep's folder, and holds {taken[0]}. Use another folder."
        )
    return store


def _differences(old: Any, new: Any, where: str = "") -> Iterator[str]:
    if old == new:
        return
    if isinstance(old, list) and isinstance(new, list) and where == "policies":
        if len(old) != len(new):
            old, new = ([policy["label"] for policy in side] for side in (old, new))
        else:
            old, new = ({str(i): policy for i, policy in enumerate(side)} for side in (old, new))
    if isinstance(old, dict) and isinstance(new, dict):
        for key in {**old, **new}:
            path = f"{where}{' ' if ' ' in where else '.'}{key}".lstrip(".")
            yield from _differences(old.get(key), new.get(key), path)
    else:
        there, here = ("not set" if side is None else keys.brief(side) for side in (old, new))
        yield f"{where} is {there} there, and {here} here"


def _other_seeds(old: Manifest, new: Manifest) -> Iterator[str]:
    if list(new.seed_values[: len(old.seed_values)]) != list(old.seed_values):
        there, here = keys.brief(old.seeds), keys.brief(new.seeds)
        yield f"seeds is {there} there, and {here} here; seeds can be added, but not taken away"


def _other_code(old: Store, new: Manifest) -> Iterator[str]:
    shards = old.manifest.shards()
    for part in old.manifest.parts:
        changed = [k for k, v in new.part(part.name).code.items() if part.code.get(k) != v]
        if changed and old.status([shard for shard in shards if shard.part == part.name]).done:
            yield (
                f"the code of {', '.join(changed)} has changed since {part.label} was run; to run "
                f"it again, remove {old.folder / 'shards' / part.name}"
            )


def _extended(old: Manifest, new: Manifest) -> Manifest:
    """Keep the old cut, which the stored shards follow, and add shards for the new seeds."""
    update = {"seeds": new.seeds, "source_folder": new.source_folder, "inputs": new.inputs}
    merged = old.model_copy(update=update, deep=True)
    done = len(old.seed_values)
    more = len(new.seed_values) - done
    for part in merged.parts:
        fresh = new.part(part.name)
        if more and part.name != BOUNDS:
            # The old blocks of points stay, so wide ones take fewer seeds at a time.
            runs = fresh.point_edges[1] * fresh.seed_edges[1]
            most = max(part.seed_edges[1], runs // part.point_edges[1])
            part.seed_edges += [done + edge for edge in even_edges(more, most)[1:]]
        if fresh.code != part.code:
            part.code, part.axes, part.point_edges = fresh.code, fresh.axes, fresh.point_edges
            part.seed_edges = fresh.seed_edges
            part.digest = part_digest(merged, part)
    return merged
