"""Counting a network's paths, and the moments of a uniform one, on the host."""

import numpy as np

from jaxcomb.arms.oracles.routes import Network


def forward_counts(network: Network) -> list[int]:
    """Count the paths from the source to each node that use only arcs to higher nodes."""
    counts = [1] + [0] * (network.nodes - 1)
    for tail, head in zip(network.tails.tolist(), network.heads.tolist(), strict=True):
        if tail < head:
            counts[head] += counts[tail]
    return counts


def arc_shares(dag: Network) -> tuple[np.ndarray, np.ndarray]:
    """Return two chances for each arc, when a path is drawn uniformly.

    The first is that the path uses the arc. The second is the same, given that the path passes
    through the arc's head.
    """
    counts = forward_counts(dag)
    entering = np.array([counts[u] / counts[v] for u, v in zip(dag.tails, dag.heads, strict=True)])
    visits = np.zeros(dag.nodes)
    visits[-1] = 1
    for arc in reversed(range(len(entering))):
        visits[dag.tails[arc]] += visits[dag.heads[arc]] * entering[arc]
    return visits[dag.heads] * entering, entering


def item_marginals(dag: Network, d: int) -> np.ndarray:
    """Return the chance that a uniform path holds each item."""
    return np.bincount(dag.items + 1, arc_shares(dag)[0], d + 1)[1:]


def item_second_moment(dag: Network, d: int) -> np.ndarray:
    """Return the chance that a uniform path holds both of two items."""
    shares, entering = arc_shares(dag)
    # `before[node, item]` is the chance that a path through the node has taken the item on its way
    # there. The last column serves the arcs that have no item.
    before, ordered = np.zeros((dag.nodes, d + 1)), np.zeros((d + 1, d + 1))
    for arc, (tail, head, item) in enumerate(zip(*dag[:3], strict=True)):
        before[head] += entering[arc] * before[tail]
        before[head, item] += entering[arc]
        ordered[item] += shares[arc] * before[tail]
    return (ordered + ordered.T)[:d, :d] + np.diag(item_marginals(dag, d))
