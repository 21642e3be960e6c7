"""A graph's paths as a network, and their list."""

from collections.abc import Iterator

import numpy as np

from jaxcomb.arms.graphs import Graph
from jaxcomb.arms.oracles.routes import Network
from jaxcomb.arms.searched import depth_first, set_bits


def network_between(graph: Graph, source: int, target: int) -> Network:
    """Return the arcs that may lie on a simple path, with the nodes in depth-first order.

    That order is topological if the arcs are acyclic.
    """
    import networkx as nx

    arcs = [(u, v, item) for item, (u, v) in enumerate(graph.ends.tolist()) if u != v]
    if not graph.directed:
        # An edge is on a simple path if it shares a cycle with an added source-target edge.
        blocks = nx.biconnected_components(nx.Graph([(source, target), *(a[:2] for a in arcs)]))
        block = next(nodes for nodes in blocks if {source, target} <= nodes)
        arcs = [arc for u, v, i in arcs if {u, v} <= block for arc in ((u, v, i), (v, u, i))]
    arcs = [(u, v, item) for u, v, item in arcs if v != source and u != target]
    directed = nx.DiGraph([arc[:2] for arc in arcs])
    directed.add_nodes_from([source, target])
    useful = nx.descendants(directed, source) & nx.ancestors(directed, target) | {source}
    if not nx.has_path(directed, source, target):
        ends = f"{graph.labels[source]} to {graph.labels[target]}"
        raise ValueError(f"there are no arms: the graph has no path from {ends}")
    directed.remove_nodes_from([node for node in list(directed) if node not in useful])
    order = [*reversed(list(nx.dfs_postorder_nodes(directed, source))), target]
    number = {node: i for i, node in enumerate(order)}
    kept = sorted((number[u], number[v], i) for u, v, i in arcs if u in number and v in number)
    tails, heads, items = np.array(kept, np.int32).T
    return Network(tails, heads, items, len(order))


def length_range(dag: Network) -> tuple[int, int]:
    """Return the least and the greatest number of arcs on a path of an acyclic network."""
    least, most = [0] + [dag.nodes] * (dag.nodes - 1), [0] * dag.nodes
    for tail, head in zip(dag.tails.tolist(), dag.heads.tolist(), strict=True):
        least[head], most[head] = min(least[head], least[tail] + 1), max(most[head], most[tail] + 1)
    return least[-1], most[-1]


def simple_paths(network: Network) -> Iterator[tuple[int, ...]]:
    """Yield the items of each simple path. No branch of the search is a dead end."""
    sink = network.nodes - 1
    leaving: list[list[tuple[int, int]]] = [[] for _ in range(network.nodes)]
    entering = [0] * network.nodes
    for tail, head, item in zip(*(column.tolist() for column in network[:3]), strict=True):
        leaving[tail].append((head, item))
        entering[head] |= 1 << tail
    acyclic = network.is_acyclic

    def reaching_sink(free: int) -> int:
        reached = frontier = 1 << sink
        while frontier:
            found = 0
            for node in set_bits(frontier):
                found |= entering[node]
            frontier = found & free & ~reached
            reached |= frontier
        return reached

    Step = tuple[int, int, tuple[int, ...]]  # the node, the nodes still free, the items so far

    def children(step: Step) -> list[Step]:
        node, free, items = step
        free &= ~(1 << node)
        if not acyclic and node != sink:
            free = reaching_sink(free)
        return [(head, free, (*items, item)) for head, item in leaving[node] if free >> head & 1]

    root: Step = (0, (1 << network.nodes) - 1, ())
    return (items for node, _, items in depth_first(root, children) if node == sink)
