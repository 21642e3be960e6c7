"""What a results folder says about itself. docs/clusters.md describes the format."""

import itertools
import math
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
from pydantic import BaseModel

from jaxcomb.experiment.inputs import FileName, Input, digest

FORMAT = 1
BOUNDS = "bounds"
DIAGNOSTIC = "diagnostic_"


class Part(BaseModel):
    """All the work for one policy, or for the bounds.

    Its points are the combinations of its ``axes``, numbered with the last axis fastest. The
    edges cut points and seeds into blocks, and each pair of blocks is a shard.
    """

    name: FileName
    label: str
    axes: list[str]
    point_edges: list[int]
    seed_edges: list[int]
    code: dict[str, str]
    digest: str


class Shard(NamedTuple):
    """The unit of work and of storage. ``seeds`` are positions in the sweep's list of seeds."""

    part: str
    points: range
    seeds: range

    @property
    def name(self) -> str:
        points, seeds = self.points, self.seeds
        return f"{self.part}/p{points.start}-{points.stop}_s{seeds.start}-{seeds.stop}"

    @property
    def runs(self) -> int:
        return 0 if self.part == BOUNDS else len(self.points) * len(self.seeds)


class Manifest(BaseModel):
    """The resolved experiment, and how it is cut into shards."""

    format: int = FORMAT
    name: str
    source_folder: str
    experiment: dict[str, Any]
    grid: dict[str, list[Any]]
    targets: dict[str, list[list[str | int]]]
    seeds: int | list[int]
    rounds: list[int]
    inputs: dict[str, Input]
    random: dict[str, Any]
    versions: dict[str, str]
    parts: list[Part]

    @property
    def seed_values(self) -> Sequence[int]:
        return range(self.seeds) if isinstance(self.seeds, int) else self.seeds

    @property
    def policies(self) -> list[Part]:
        return [part for part in self.parts if part.name != BOUNDS]

    @property
    def readings(self) -> list[str]:
        return [line for record in self.inputs.values() for line in record.readings]

    def part(self, name: str) -> Part:
        return next(part for part in self.parts if part.name == name)

    def shape(self, part: Part) -> tuple[int, ...]:
        return tuple(len(self.grid[axis]) for axis in part.axes)

    def point(self, part: Part, number: int) -> dict[str, Any]:
        """The value of each of the part's axes at one of its points."""
        places = np.unravel_index(number, self.shape(part))
        return {axis: self.grid[axis][i] for axis, i in zip(part.axes, places, strict=True)}

    @property
    def runs(self) -> int:
        return sum(math.prod(self.shape(part)) for part in self.policies) * len(self.seed_values)

    def shards(self) -> list[Shard]:
        return [shard for part in self.parts for row in rows_of_shards(part) for shard in row]


def rows_of_shards(part: Part) -> Iterator[list[Shard]]:
    """For each block of points, the shards that hold its seeds."""
    for points in _blocks(part.point_edges):
        yield [Shard(part.name, points, seeds) for seeds in _blocks(part.seed_edges)]


def _blocks(edges: list[int]) -> Iterator[range]:
    return itertools.starmap(range, itertools.pairwise(edges))


def identity(manifest: Manifest) -> dict[str, Any]:
    """All that decides a run's result, but for its seed and the user's code."""
    return {
        **manifest.experiment,
        "grid": manifest.grid,
        "the order of the grid's axes": list(manifest.grid),
        "the checksum of": {name: record.sha256 for name, record in manifest.inputs.items()},
        "rounds": manifest.rounds,
        "random": manifest.random,
    }


def part_digest(manifest: Manifest, part: Part) -> str:
    """What a shard must carry to count as this part's."""
    return digest([identity(manifest), part.name, part.axes, part.code])
