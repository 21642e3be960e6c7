"""What a worker does: advance a shard for a few seconds, and hand back its state or its result.

It writes nothing to the results folder, so any executor can run it on any machine.
"""

import contextlib
import functools
import json
import platform
import tempfile
import threading
import time
import traceback
from collections.abc import Sequence
from dataclasses import dataclass
from importlib import metadata
from pathlib import Path
from typing import Any

import jax
import numpy as np

from jaxcomb.backend.devices import device_kind
from jaxcomb.envs.base import Stochastic
from jaxcomb.experiment.build import Builder, Scenario, stack
from jaxcomb.experiment.inputs import Inputs
from jaxcomb.experiment.registry import Finder
from jaxcomb.simulation.simulate import Simulation
from jaxcomb.sweep import theory
from jaxcomb.sweep.manifest import BOUNDS, DIAGNOSTIC, Manifest, Shard
from jaxcomb.sweep.store import Arrays
from jaxcomb.version import __version__

SLICE_SECONDS = 2.0
_STATE = "state_"


@dataclass(frozen=True)
class Job:
    """All that a worker needs. Files go by their path from the folder that they belong in."""

    manifest: Manifest
    input_folder: Path
    inputs: dict[str, bytes]
    modules: dict[str, bytes]


@dataclass(frozen=True)
class Outcome:
    """One of a result, a state or an error. With none, the worker asks to be sent the job."""

    result: Arrays | None = None
    state: Arrays | None = None
    error: str | None = None
    fraction: float = 0.0


@functools.cache
def versions() -> dict[str, str]:
    libraries = {name: metadata.version(name) for name in ("jax", "jaxlib", "numpy")}
    return {"jaxcomb": __version__, **libraries, "python": platform.python_version()}


def random_settings() -> dict[str, Any]:
    """What decides the draws, beside the seed."""
    return {"prng": "threefry2x32", "threefry_partitionable": jax.threefry_partitionable.value}


def simulation(setup: Scenario, seeds: Sequence[int], rounds: list[int]) -> Simulation:
    policy, arms, env, horizon, fast_forward, _ = setup
    return Simulation(policy, arms, env, horizon, list(seeds), rounds, fast_forward, threads=1)


_local = threading.local()


def advance(key: str, job: Job | None, shard: Shard, state: Arrays | None) -> Outcome:
    """Go on from `state`. The job may be large, so it is sent once and then known by `key`."""
    try:
        if getattr(_local, "key", None) != key:
            if job is None:
                return Outcome()
            _local.worker, _local.key = _Worker(job), key
        return _local.worker.advance(shard, state)
    except Exception as error:
        return Outcome(error=error_text(error))


def error_text(error: BaseException) -> str:
    """A line that says what went wrong, then the traceback."""
    headline = f"{type(error).__name__}: {' '.join(str(error).split())}"
    return f"{headline[:500]}\n\n{''.join(traceback.format_exception(error))}"


class _Worker:
    def __init__(self, job: Job) -> None:
        self._manifest = manifest = job.manifest
        if random_settings() != manifest.random:
            raise ValueError(f"JAX has {random_settings()} here, but the sweep {manifest.random}.")
        self._copies: list[tempfile.TemporaryDirectory[str]] = []
        folder = self._folder_with(job.inputs, job.input_folder)
        self._inputs = Inputs(lambda name: folder / str(manifest.inputs[name].stored_as))
        self._finder = Finder(self._folder_with(job.modules, Path(manifest.source_folder)))
        self._builder = Builder(
            manifest.experiment, manifest.grid, manifest.targets, self._inputs, self._finder
        )
        self._open: tuple[Shard, Scenario, Simulation] | None = None

    def _folder_with(self, files: dict[str, bytes], home: Path) -> Path:
        """`home` if this machine sees the files there, or else a temporary copy."""
        with contextlib.suppress(OSError):
            if all((home / name).read_bytes() == content for name, content in files.items()):
                return home
        self._copies.append(tempfile.TemporaryDirectory(prefix="jaxcomb-"))
        folder = Path(self._copies[-1].name)
        for name, content in files.items():
            (folder / name).parent.mkdir(parents=True, exist_ok=True)
            (folder / name).write_bytes(content)
        return folder

    def advance(self, shard: Shard, state: Arrays | None) -> Outcome:
        # A state from other versions may mean something else, so that shard starts again.
        if state is not None and str(state["versions"]) != json.dumps(versions()):
            state = None
        return (self._bounds if shard.part == BOUNDS else self._runs)(shard, state)

    def _bounds(self, shard: Shard, state: Arrays | None) -> Outcome:
        policies = self._manifest.experiment["policies"]
        with_combexp = any(theory.follows_theorem_6(policy["kind"], policy) for policy in policies)
        arrays, deadline = dict(state or {}), time.monotonic() + SLICE_SECONDS
        for point in shard.points[len(arrays.get("lower_bound", ())) :]:
            (setup,) = self._setups(shard._replace(points=range(point, point + 1)))
            values, reasons = theory.for_plots(setup, self._rounds(setup), with_combexp)
            for name, value in values.items():
                arrays[name] = (
                    np.concatenate([arrays[name], [value]]) if name in arrays else value[None]
                )
            if reasons:
                arrays.setdefault("notes", np.array(reasons))
            if time.monotonic() > deadline and point != shard.points[-1]:
                return Outcome(state=arrays | _provenance())
        return Outcome(result=arrays | _provenance(), fraction=1.0)

    def _runs(self, shard: Shard, state: Arrays | None) -> Outcome:
        setup, runs = self._simulation(shard, fresh=state is None)
        with jax.enable_x64(setup.x64):
            if state is not None:
                saved = {
                    k.removeprefix(_STATE): v for k, v in state.items() if k.startswith(_STATE)
                }
                # A state from another kind of device has other tiles, and is of no use here.
                with contextlib.suppress(ValueError):
                    runs.restore(saved)
            runs.step(SLICE_SECONDS)
            if runs.done:
                self._open = None
                return Outcome(result=_arrays(setup, runs, shard) | _provenance(), fraction=1.0)
            saved = {_STATE + name: np.array(value) for name, value in runs.save().items()}
        return Outcome(state=saved | _provenance(), fraction=runs.fraction)

    def _simulation(self, shard: Shard, fresh: bool) -> tuple[Scenario, Simulation]:
        if fresh or self._open is None or self._open[0] != shard:
            setup = stack(self._setups(shard))
            seeds = self._manifest.seed_values[shard.seeds.start : shard.seeds.stop]
            with jax.enable_x64(setup.x64):
                self._open = shard, setup, simulation(setup, seeds, self._rounds(setup))
        return self._open[1:]

    def _rounds(self, setup: Scenario) -> list[int]:
        return [n for n in self._manifest.rounds if n <= setup.horizon]

    def _setups(self, shard: Shard) -> list[Scenario]:
        manifest = self._manifest
        part = manifest.part(shard.part)
        number = None if part.name == BOUNDS else manifest.parts.index(part)
        setups = [self._builder.setup(manifest.point(part, i), number) for i in shard.points]
        now = self._finder.fingerprints | self._inputs.named_checksums
        then = part.code | {name: record.sha256 for name, record in manifest.inputs.items()}
        if changed := [name for name in then if now.get(name, then[name]) != then[name]]:
            raise ValueError(f"{changed[0]} has changed since the sweep was planned.")
        return setups


def _arrays(setup: Scenario, runs: Simulation, shard: Shard) -> Arrays:
    result = runs.result()
    points = len(shard.points)
    per_run = {"regret": result.regret, "pulls": result.pulls}
    per_run |= {DIAGNOSTIC + name: values for name, values in result.diagnostics.items()}
    arrays = {name: np.broadcast_to(v, (points, *v.shape[-2:])) for name, v in per_run.items()}
    if isinstance(setup.env, Stochastic):
        arrays["theta"] = np.broadcast_to(setup.env.theta, (points, setup.arms.d))
    if warning := setup.policy.warning(result.diagnostics):
        arrays["notes"] = np.array([warning])
    return arrays | {"rounds": result.rounds, "items": np.array(list(map(str, result.items)))}


def _provenance() -> Arrays:
    return {"versions": np.array(json.dumps(versions())), "device": np.array(device_kind())}
