"""Plan a sweep into a folder, and run it here, on Dask or on any executor."""

import contextlib
from concurrent.futures import Executor
from pathlib import Path
from typing import Any

from jaxcomb.backend import gpus
from jaxcomb.backend.devices import cores
from jaxcomb.experiment import user_code
from jaxcomb.experiment.spec import read_experiment
from jaxcomb.numerics.checks import check_choice
from jaxcomb.sweep.driver import Place, Progress, drive
from jaxcomb.sweep.manifest import BOUNDS, Shard
from jaxcomb.sweep.places import local
from jaxcomb.sweep.plan import Plan, plan
from jaxcomb.sweep.resume import reconcile
from jaxcomb.sweep.store import MANIFEST, Status, Store


def run_sweep(
    file: str | Path,
    out: str | Path,
    *,
    executor: Executor | None = None,
    workers: int | None = None,
    horizon: int | None = None,
    seeds: int | None = None,
    device: str | None = None,
) -> None:
    """Run or resume an experiment file into the folder `out`, which `load` then opens.

    Args:
        file: The experiment file.
        out: The results folder. Only this process writes to it.
        executor: Where the shards run. By default, in worker processes on this machine.
        workers: How many shards run at once. By default, one for each GPU, or else each core.
        horizon: Replaces the file's horizon.
        seeds: Replaces the file's seeds.
        device: ``"cpu"`` or ``"gpu"``. By default, the GPUs if there are any.

    Raises:
        ValueError: The file has a mistake, or `out` holds a different experiment.
        RuntimeError: Some shards failed. All the others were run and stored.
    """
    if workers is not None and workers < 1:
        raise ValueError(f"workers must be at least 1, got {workers}.")
    check_choice("device", device, None, "cpu", "gpu")
    if executor is None:
        gpus.find(device)  # to refuse before anything is written
    store, planned = prepare(file, out, horizon=horizon, seeds=seeds)
    commit(store, planned)
    pending = store.status().pending
    given = contextlib.nullcontext((executor, lambda: workers or cores()))
    with (
        local.on_this_machine(workers, len(pending), device) if executor is None else given as place
    ):
        failed = execute(store, pending, place, device=device).failed  # type: ignore[arg-type]
    if failed:
        shard, error = next(iter(failed.items()))
        label = store.manifest.part(shard.part).label
        raise RuntimeError(f"{len(failed)} shards failed. The first is of {label}:\n{error}")


def prepare(
    file: str | Path, out: str | Path, *, horizon: int | None, seeds: int | None
) -> tuple[Store, Plan]:
    """Check the experiment, and that the folder can take it. Nothing is written."""
    planned, modules = local.without_a_gpu(_plan_file, file, horizon, seeds)
    user_code.adopt(modules)
    return reconcile(Path(out), planned.manifest), planned


def _plan_file(file: str | Path, horizon: int | None, seeds: int | None) -> tuple[Plan, Any]:
    experiment = read_experiment(file, horizon=horizon, seeds=seeds)
    try:
        return plan(experiment), user_code.imported()
    except ValueError as error:
        raise ValueError(f"{file}: {error}") from error


def commit(store: Store, planned: Plan) -> None:
    """Make the folder hold the plan."""
    store.write_inputs(planned.files)
    if not (store.folder / MANIFEST).exists() or Store.open(store.folder) != store:
        store.write_manifest()


def execute(
    store: Store,
    shards: list[Shard],
    place: Place,
    progress: Progress | None = None,
    device: str | None = None,
) -> Status:
    """Run the shards, and say how they ended."""
    # The bounds have few, long shards, which should not be left for last.
    drive(store, sorted(shards, key=lambda shard: shard.part != BOUNDS), *place, progress, device)
    status = store.status(shards)
    store.tidy(status.done)
    return status


def work(
    store: Store, task: int, of: int, workers: int | None, device: str | None = None
) -> Status:
    """Do every `of`-th shard, from the `task`-th. The shares do not depend on what is done."""
    share = store.manifest.shards()[task::of]
    with local.on_this_machine(workers or len(gpus.find(device)) or 1, len(share), device) as place:
        return execute(store, share, place, device=device)
