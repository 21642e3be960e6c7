"""Check an experiment, and cut it into shards. The cut never depends on who will run them."""

import contextlib
import itertools
import json
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np

from jaxcomb.experiment import keys
from jaxcomb.experiment.build import Builder, Scenario, structure
from jaxcomb.experiment.inputs import Inputs
from jaxcomb.experiment.spec import Experiment
from jaxcomb.files import limits
from jaxcomb.numerics.checks import whole_number
from jaxcomb.problem import Problem
from jaxcomb.simulation.batch import checkpoint_rounds, seed_list
from jaxcomb.sweep import compute
from jaxcomb.sweep.manifest import BOUNDS, Manifest, Part, part_digest

MOST_RUNS = 10**8
MOST_SHAPES = 10_000
MOST_CHECKPOINTS = 100_000

# A shard should outweigh its overhead, fill the simulator's tiles, and fit in memory.
_SHARD_ROUNDS = 4_000_000
_SHARD_RUNS = (64, 4096)
_SHARD_BYTES = 128 * 2**20
# The solver is slow to compile and quick to run, so few workers should have to compile it.
_BOUNDS_POINTS = 1024
# How many numbers of a long axis are tried before the sweep starts.
_PROBES = 200


@dataclass(frozen=True)
class Plan:
    """A manifest, the input files' bytes, and what the cut into shards was based on."""

    manifest: Manifest
    files: dict[str, bytes]
    memory: int
    disk: int


def plan(experiment: Experiment) -> Plan:
    """Raises ValueError for any mistake that shows without running."""
    builder, inputs = _builder(experiment)
    spec, grid = experiment.spec, experiment.grid
    seeds = _count_seeds(experiment)
    rounds = _rounds(experiment)
    parts, memory, disk = [], 0, 0
    numbers: list[int | None] = [*range(len(spec["policies"]))]
    for number in numbers + [None] * spec["bounds"]:
        survey = _Survey(experiment, builder, number, len(rounds))
        parts.append(survey.part(seeds))
        if number is not None:
            part = parts[-1]
            largest = np.diff(part.point_edges).max() * np.diff(part.seed_edges).max()
            memory = max(memory, int(largest) * survey.memory)
            disk += part.point_edges[-1] * seeds * survey.disk
    records, files = inputs.snapshot()
    manifest = Manifest(
        name=experiment.name,
        source_folder=str(experiment.finder.folder),
        experiment=spec,
        grid=grid,
        targets={
            name: [list(path) for path in paths] for name, paths in experiment.targets.items()
        },
        seeds=experiment.seeds,
        rounds=rounds,
        inputs=records,
        random=compute.random_settings(),
        versions=compute.versions(),
        parts=parts,
    )
    for part in parts:
        part.digest = part_digest(manifest, part)
    return Plan(manifest, files, memory, disk + sum(map(len, files.values())))


def instances(
    experiment: Experiment, file: object, tell: Callable[[str], None] | None = None
) -> Iterator[tuple[dict[str, Any], Scenario]]:
    """Each point of the grid, without the policies' axes. `tell` hears how each input is read."""
    builder, inputs = _builder(experiment)
    inputs.tell = tell
    axes = [axis for axis in experiment.grid if _concerns(experiment, None, axis)]
    for values in itertools.product(*(experiment.grid[axis] for axis in axes)):
        point = dict(zip(axes, values, strict=True))
        with _errors_at(point, f"{file}: "):
            setup = builder.setup(point, None)
            setup.env.check(setup.arms, setup.horizon)
        yield point, setup


def _builder(experiment: Experiment) -> tuple[Builder, Inputs]:
    spec, finder = experiment.spec, experiment.finder
    inputs = Inputs(lambda name: finder.folder / name)
    return Builder(spec, experiment.grid, experiment.targets, inputs, finder), inputs


def _concerns(experiment: Experiment, policy: int | None, axis: str) -> bool:
    if axis == "fast_forward":
        return policy is not None and axis not in experiment.spec["policies"][policy]
    return any(path[0] != "policies" or path[1] == policy for path in experiment.targets[axis])


@contextlib.contextmanager
def _errors_at(point: dict[str, Any], prefix: str = "") -> Iterator[None]:
    try:
        yield
    except ValueError as error:
        values = ", ".join(f"{axis} = {keys.brief(value)}" for axis, value in point.items())
        raise ValueError(f"{prefix}{f'at {values}: ' if point else ''}{error}") from error


def _count_seeds(experiment: Experiment) -> int:
    seeds, policies = experiment.seeds, len(experiment.spec["policies"])
    count = whole_number("seeds", seeds) if isinstance(seeds, int) else len(seed_list(seeds))
    if not policies:
        raise ValueError('there is no policy to run: add [[policies]] with kind = "escb1".')
    if experiment.runs_per_shard is not None:
        whole_number("runs_per_shard", experiment.runs_per_shard)
    points = math.prod(map(len, experiment.grid.values()))
    limits.check(points * count * policies, MOST_RUNS, "runs", "seeds × grid points × policies")
    return count


def _rounds(experiment: Experiment) -> list[int]:
    """One list for the whole sweep, so that curves line up. A run records those that it reaches."""
    horizons = experiment.grid.get("horizon", [experiment.spec["horizon"]])
    horizons = [whole_number("horizon", horizon) for horizon in horizons]
    wanted = experiment.spec["checkpoints"]
    count = len(wanted) if isinstance(wanted, list) else wanted
    limits.check(count, MOST_CHECKPOINTS, "checkpoints", "checkpoints")
    if isinstance(wanted, list):
        wanted = sorted({*(n for n in wanted if n < max(horizons)), max(horizons)})
    return sorted({*map(int, checkpoint_rounds(max(horizons), wanted)), *horizons})


class _Survey:
    """Tries out one policy's points, to find mistakes and the axes that can be batched."""

    def __init__(self, experiment: Experiment, builder: Builder, number: int | None, rounds: int):
        self._experiment, self._builder, self._number = experiment, builder, number
        self._rounds = rounds
        self.memory = self.disk = 0
        axes = [name for name in experiment.grid if _concerns(experiment, number, name)]
        batchable = ("env", "policies", "instance")
        self._apart = [name for name in axes if name.split(".")[0] not in batchable]
        self._batched = [name for name in axes if name not in self._apart]
        while (sizes := self._try_shapes()) is None:
            pass
        self._sizes = sizes

    def _try_shapes(self) -> list[int] | None:
        """Runs per shard for each shape, or None after finding an axis that changes the shape."""
        grid = self._experiment.grid
        shapes = math.prod(len(grid[axis]) for axis in self._apart)
        limits.check(shapes, MOST_SHAPES, "shapes to compile", ", ".join(self._apart))
        sizes = []
        for values in itertools.product(*(grid[axis] for axis in self._apart)):
            first = {axis: grid[axis][0] for axis in self._batched}
            first |= dict(zip(self._apart, values, strict=True))
            setup = self._checked(first)
            for axis in self._batched:
                others = (self._checked(first | {axis: v}) for v in _probes(grid[axis][1:]))
                if any(structure(other) != structure(setup) for other in others):
                    self._batched.remove(axis)
                    self._apart.append(axis)
                    return None
            sizes.append(self._runs_per_shard(setup))
        return sizes

    def _checked(self, point: dict[str, Any]) -> Scenario:
        with _errors_at(point):
            setup = self._builder.setup(point, self._number)
            if setup.policy is not None:
                self._check_together(setup)
        return setup

    def _check_together(self, setup: Scenario) -> None:
        try:
            compute.simulation(setup, [0], [setup.horizon])
        except ValueError as error:
            raise ValueError(f"policies.{self._label()}: {error}") from error
        except Exception:
            return  # A bug in a user's policy fails that policy's shards, with its traceback.

    def _label(self) -> str:
        number = self._number
        return BOUNDS if number is None else self._experiment.spec["policies"][number]["label"]

    def _runs_per_shard(self, setup: Scenario) -> int:
        if setup.policy is None:
            return _BOUNDS_POINTS
        state, diagnostics = _state_size(setup)
        stored = 8 * (setup.arms.d + self._rounds * (1 + diagnostics))
        # Old and new states are both alive in a step, beside the simulator's counts.
        memory = 3 * (state + stored) + 32 * setup.arms.d
        self.memory, self.disk = max(self.memory, memory), max(self.disk, stored)
        runs = int(np.clip(_SHARD_ROUNDS // setup.horizon, *_SHARD_RUNS))
        return self._experiment.runs_per_shard or max(1, min(runs, _SHARD_BYTES // memory))

    def part(self, seeds: int) -> Part:
        experiment, number = self._experiment, self._number
        points = math.prod(len(experiment.grid[axis]) for axis in self._batched)
        seed_edges = even_edges(1 if number is None else seeds, min(self._sizes))
        point_edges = [0]
        for size in self._sizes:
            start = point_edges[-1]
            block = max(1, size // seed_edges[1])
            point_edges += [start + edge for edge in even_edges(points, block)[1:]]
        axes = self._apart + self._batched
        own = [experiment.spec[section] for section in ("arms", "env")]
        own += [experiment.grid[axis] for axis in axes]
        own += [] if number is None else [experiment.spec["policies"][number]]
        text = json.dumps(own, ensure_ascii=False)
        return Part(
            name=BOUNDS if number is None else f"policy-{number}",
            label=self._label(),
            axes=axes,
            point_edges=point_edges,
            seed_edges=seed_edges,
            code={k: v for k, v in experiment.finder.fingerprints.items() if f'{k}"' in text},
            digest="",
        )


def _probes(values: list[Any]) -> list[Any]:
    """All the values, or for a long axis of numbers its ends and some between."""
    if len(values) <= _PROBES or not all(type(value) in (int, float) for value in values):
        return values
    ordered = sorted(values)
    return [ordered[i] for i in np.linspace(0, len(values) - 1, _PROBES).round().astype(int)]


def _state_size(setup: Scenario) -> tuple[int, int]:
    """The bytes of one run's state, and the number of its diagnostics."""

    def start(key: jax.Array) -> Any:
        problem = Problem(setup.arms, setup.horizon, setup.env.family, setup.env.costs)
        state = setup.policy.init(problem, key)
        return state, setup.policy.diagnostics(state)

    # If the policy raises here, it will again in its shards, which is where that is reported.
    with contextlib.suppress(Exception), jax.enable_x64(setup.x64):
        state, diagnostics = jax.eval_shape(lambda: start(jax.random.key(0)))
        return sum(x.size * x.dtype.itemsize for x in jax.tree.leaves(state)), len(diagnostics)
    return 0, 0


def even_edges(count: int, most: int) -> list[int]:
    """Cut `count` things into blocks of at most `most`: all alike but the last, to compile once."""
    size = math.ceil(count / math.ceil(count / most))
    return [*range(0, count, size), count]
