"""Paths between two nodes."""

import itertools
from collections.abc import Hashable, Iterator
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
from jax import Array

from jaxcomb.arms import networks
from jaxcomb.arms.base import check_items
from jaxcomb.arms.diagrams import counts
from jaxcomb.arms.diagrams.frontier import path_diagram
from jaxcomb.arms.graphs import EdgeArmSet, Graph
from jaxcomb.arms.hulls.flows import FlowHull
from jaxcomb.arms.hulls.walks import Walks
from jaxcomb.arms.listing import most_arms
from jaxcomb.arms.oracles.routes import Network, best_path
from jaxcomb.arms.searched import SearchedArmSet
from jaxcomb.numerics.checks import whole_number
from jaxcomb.numerics.matrices import MAX_ORDER

MEASURED_PATHS = 10_000  # with cycles, the longest path is found only by listing


@dataclass(frozen=True, eq=False, init=False)
class Paths(EdgeArmSet, SearchedArmSet):
    """The simple paths from `source` to `target` in a networkx graph. Items are its edges.

    The graph may be directed or not. If it has cycles, the oracle serves costs, and rewards need
    the paths listed.
    """

    graph: Graph
    source: Hashable
    target: Hashable
    _network: Network = field(repr=False)
    is_antichain = True

    def __init__(self, graph: Any, source: Hashable, target: Hashable) -> None:
        self._set(graph=Graph(graph), source=source, target=target)
        start, end = self.graph.find("source", source), self.graph.find("target", target)
        if start == end:
            raise ValueError(f"source and target must differ, but both are {source!r}")
        self._set(d=len(self.ends), _network=networks.network_between(self.graph, start, end))

    @cached_property
    def dag(self) -> Network | None:
        return self._network if self._network.is_acyclic else None

    @cached_property
    def _lengths(self) -> tuple[int, int]:
        """The least and greatest length of a path, or bounds on them."""
        if self.dag:
            return networks.length_range(self.dag)
        if self.has_at_most(min(MEASURED_PATHS, most_arms(self.d))):
            return int(self.listing.sizes.min()), int(self.listing.sizes.max())
        return 1, self._network.nodes - 1

    @cached_property
    def m(self) -> int:  # type: ignore[override]
        return self._lengths[1]

    @cached_property
    def equal_sizes(self) -> bool:
        return self._lengths[0] == self._lengths[1]

    @cached_property
    def _least_size(self) -> int:
        return counts.forward_counts(self._network)[-1]

    @cached_property
    def _known_size(self) -> int | None:
        return self._least_size if self.dag else None

    def _search(self) -> Iterator[tuple[int, ...]]:
        return networks.simple_paths(self._network)

    @property
    def costs_only(self) -> bool:
        return self.dag is None

    def oracle(self, weights: Array, key: Array | None) -> Array:
        return best_path(weights, self._network, key)

    @cached_property
    def _hull(self) -> FlowHull | None:
        if self.dag is None or self.dag.nodes > MAX_ORDER:
            return None
        return FlowHull(Walks(self.dag, self.d))

    @cached_property
    def marginals(self) -> np.ndarray:
        return counts.item_marginals(self.dag, self.d) if self.dag else super().marginals

    @cached_property
    def diagram(self) -> Network | None:
        return super().diagram if self.dag else path_diagram(self._network, self.graph.directed)


def _directed(edges: list[tuple[Hashable, Hashable]]) -> Any:
    import networkx as nx

    return nx.MultiDiGraph((u, v, {"item": item}) for item, (u, v) in enumerate(edges))


class GridPaths(Paths):
    """Paths from the top left to the bottom right of a grid of n×n nodes, going right or down.

    Items are the rightward edges row by row, then the downward edges row by row. Nodes are numbered
    row by row.
    """

    def __init__(self, n: int) -> None:
        n = whole_number("n", n, 2)
        check_items(2 * n * (n - 1))
        right = [(node, node + 1) for node in range(n * n) if node % n < n - 1]
        down = [(node, node + n) for node in range(n * (n - 1))]
        super().__init__(_directed([*right, *down]), 0, n * n - 1)
        self._set(n=n)


class ParallelPaths(Paths):
    """`count` paths of `length` edges each that share no edge. Items go path by path."""

    def __init__(self, count: int, length: int) -> None:
        count, length = whole_number("count", count), whole_number("length", length)
        check_items(count * length)
        edges: list[tuple[Hashable, Hashable]] = []
        for path in range(count):
            nodes = ["s", *(f"{path}.{step}" for step in range(1, length)), "t"]
            edges += itertools.pairwise(nodes)
        super().__init__(_directed(edges), "s", "t")
        self._set(count=count, length=length)
