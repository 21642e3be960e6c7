"""The diagrams of a graph's spanning trees and simple paths.

The edges are decided one by one. The frontier is the nodes that have both decided and undecided
edges, and later choices depend only on how those nodes are joined so far. So a diagram is small if
the edges can be put in an order that keeps the frontier small, as on most sparse networks.
"""

from collections import defaultdict
from collections.abc import Hashable, Iterator

import numpy as np

from jaxcomb.arms.diagrams.build import DONE, NO_ITEM, build
from jaxcomb.arms.oracles.routes import Network

WIDEST = 14  # nodes on the frontier; no wider diagram would be within the limit on arcs
STARTS = 64  # how many orders of the edges are tried, each from another first node

Edge = tuple[int, int, int]  # its ends, and its item
Choices = Iterator[tuple[int, Hashable]]


def tree_diagram(ends: np.ndarray) -> Network | None:
    """Return the diagram of a connected graph's spanning trees, unless it is too large."""
    edges = _ordered([(u, v, item) for item, (u, v) in enumerate(ends.tolist()) if u != v])
    if edges is None:
        return None
    frontiers = _frontiers(edges)

    def rule(step: int, state: tuple[int, ...]) -> Choices:
        """Take or skip an edge. The state says which frontier nodes are joined so far."""
        u, v, item = edges[step]
        parts = {u: -1, v: -2} | dict(zip(frontiers[step], state, strict=True))
        joined = {node: parts[u] if part == parts[v] else part for node, part in parts.items()}
        # An edge within one component would close a cycle, so it can only be skipped.
        taking = [] if parts[u] == parts[v] else [(item, joined)]
        for choice, after in [*taking, (NO_ITEM, parts)]:
            numbers: dict[int, int] = {}
            kept = tuple(
                numbers.setdefault(after[node], len(numbers)) for node in frontiers[step + 1]
            )
            # A component that leaves the frontier can never be joined to another.
            if len(set(after.values())) == max(len(numbers), 1):
                yield choice, kept if step + 1 < len(edges) else DONE

    return build((), len(edges), rule)


def path_diagram(network: Network, directed: bool) -> Network | None:
    """Return the diagram of the simple paths across a network, unless it is too large.

    The chosen edges form pieces of path. With an imagined edge from the sink back to the source,
    they are a whole path once they close a single cycle.
    """
    arcs = zip(*(column.tolist() for column in network[:3]), strict=True)
    edges = _ordered(list({item: (u, v, item) for u, v, item in arcs}.values()))
    if edges is None:
        return None
    last_step = {node: step for step, edge in enumerate(edges) for node in edge[:2]}
    inner = -1, False

    def rule(step: int, state: tuple[tuple[int, tuple[int, bool]], ...]) -> Choices:
        """Take or skip an edge.

        The state lists the ends of the pieces so far. For each, it gives the piece's other end, and
        whether the next edge there must point away from it. A node in the middle of a piece is
        marked `inner`, and can take no more edges.
        """
        u, v, item = edges[step]
        pieces = dict(state)
        options = [(NO_ITEM, pieces)]
        (far_u, u_leaves), (far_v, v_leaves) = (
            pieces.get(u, (u, directed)),
            pieces.get(v, (v, False)),
        )
        if far_u >= 0 and far_v >= 0 and u_leaves == directed and not v_leaves:
            if far_u != v:
                touched = dict.fromkeys((u, v), inner)
                options.append(
                    (item, pieces | touched | {far_u: (far_v, False), far_v: (far_u, directed)})
                )
            elif sum(end != inner for end in pieces.values()) == 2:
                yield item, DONE
        for choice, after in options:
            gone = [node for node in (u, v) if last_step[node] == step]
            if all(after.get(node, inner) == inner for node in gone):
                yield choice, tuple(sorted(x for x in after.items() if x[0] not in gone))

    sink = network.nodes - 1
    return build(((0, (sink, directed)), (sink, (0, False))), len(edges), rule)


def _frontiers(edges: list[Edge]) -> list[tuple[int, ...]]:
    """Return the frontier before each step, and after the last."""
    last_step = {node: step for step, edge in enumerate(edges) for node in edge[:2]}
    frontiers: list[tuple[int, ...]] = [()]
    for step, (u, v, _) in enumerate(edges):
        frontiers.append(tuple(n for n in sorted({*frontiers[-1], u, v}) if last_step[n] > step))
    return frontiers


def _ordered(edges: list[Edge]) -> list[Edge] | None:
    """Return the edges in the best order that a greedy rule finds, unless none is narrow enough."""
    neighbours: dict[int, set[int]] = defaultdict(set)
    for u, v, _ in edges:
        neighbours[u].add(v)
        neighbours[v].add(u)
    tries = max(min(STARTS, 100_000 // len(edges)), 1)
    starts = sorted(neighbours, key=lambda node: len(neighbours[node]))[:tries]
    orders = [
        sorted(edges, key=lambda edge: sorted((place[edge[0]], place[edge[1]]), reverse=True))
        for start in starts
        if (place := _places(neighbours, start))
    ]
    return min(orders, key=lambda order: sum(3 ** len(f) for f in _frontiers(order)), default=None)


def _places(neighbours: dict[int, set[int]], start: int) -> dict[int, int] | None:
    """Number the nodes, taking each time the one that leaves the fewest on the frontier."""
    place: dict[int, int] = {}
    waiting: dict[int, set[int]] = {}  # the frontier, with each node's neighbours still to come
    candidates = {start}

    def growth(node: int) -> tuple[int, int, int]:
        known = [other for other in neighbours[node] if other in waiting]
        freed = sum(len(waiting[other]) == 1 for other in known)
        return (
            (len(known) < len(neighbours[node])) - freed,
            -len(known),
            min(map(place.__getitem__, known), default=0),
        )

    while candidates:
        node = min(candidates, key=growth)
        place[node], waiting[node] = len(place), neighbours[node] - place.keys()
        waiting = {other: rest for other, later in waiting.items() if (rest := later - {node})}
        if len(waiting) > WIDEST:
            return None
        candidates = set().union(*waiting.values())
    return place if len(place) == len(neighbours) else None
