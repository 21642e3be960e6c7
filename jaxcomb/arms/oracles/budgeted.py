"""AESCB's dynamic program, on an acyclic network whose paths are the arms.

Each arc has a whole-number loss, which measures the mean that it gives up, and a spread, which is
its term under the square root of ESCB-2's bonus. For each total loss, the program finds the path
with the most spread.
"""

from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcomb.arms.oracles.routes import Network
from jaxcomb.arms.oracles.slices import put
from jaxcomb.backend.batching import one_kernel


class _Arcs(NamedTuple):
    """A network's arcs in the order of their tails, or one of them."""

    tail: Array
    head: Array
    item: Array
    loss: Array
    gains: Array  # the spread and the mean


def best_candidate(
    network: Network, losses: Array, spreads: Array, means: Array, levels: int, d: int
) -> Array:
    """Return the mask of the path with the best ``mean + sqrt(spread)`` among `levels` candidates.

    The arrays hold a number for each arc, which a path sums. Losses are at least 0, and each total
    loss below `levels` offers its path with the most spread.
    """
    items = np.where(network.items < 0, d, network.items)
    tails, heads, marks = jnp.asarray(np.stack([network.tails, network.heads, items]), np.int32)
    arcs = _Arcs(tails, heads, marks, jnp.minimum(losses, levels), jnp.stack([spreads, means], 1))
    return one_kernel(partial(_solve, nodes=network.nodes, levels=levels, d=d), arcs)[:d]


def _solve(arcs: _Arcs, nodes: int, levels: int, d: int) -> Array:
    table = _fill(arcs, nodes, levels)
    spreads, means = table[-1, :, levels:]
    indexes = jnp.where(spreads >= 0, means + jnp.sqrt(spreads), -jnp.inf)
    loss = jnp.where(indexes == indexes.max(), np.arange(levels, dtype=np.int32), 0).max()
    return _retrace(arcs, table, levels + loss, d)


def _cells(table: Array, node: Array, column: Array | int, count: int) -> Array:
    start = node, np.int32(0), jnp.asarray(column, np.int32)
    return lax.dynamic_slice(table, start, (1, 2, count), allow_negative_indices=False)[0]


def _fill(arcs: _Arcs, nodes: int, levels: int) -> Array:
    """Return ``[node, 2, levels + loss]``: the most spread of a path to the node, and its mean.

    The first `levels` columns stay empty, so that adding an arc's loss is taking a slice.
    """

    def extend(table: Array, arc: _Arcs) -> tuple[Array, None]:
        offered = _cells(table, arc.tail, levels - arc.loss, levels) + arc.gains[:, None]
        held = _cells(table, arc.head, levels, levels)
        kept = jnp.where(offered[0] > held[0], offered, held)
        start = arc.head, np.int32(0), np.int32(levels)
        return lax.dynamic_update_slice(
            table, kept[None], start, allow_negative_indices=False
        ), None

    empty = jnp.full((nodes, 2, 2 * levels), -jnp.inf, arcs.gains.dtype)
    start = lax.dynamic_update_slice(empty, jnp.zeros((1, 2, 1), empty.dtype), (0, 0, levels))
    return lax.scan(extend, start, arcs)[0]


def _retrace(arcs: _Arcs, table: Array, column: Array, d: int) -> Array:
    """Walk back from a cell of the sink, along arcs that give exactly each cell's numbers."""

    def back(carry: tuple[Array, ...], arc: _Arcs) -> tuple[tuple[Array, ...], None]:
        node, column, mask = carry
        offered = _cells(table, arc.tail, column - arc.loss, 1)[:, 0] + arc.gains
        taken = (arc.head == node) & (offered == _cells(table, node, column, 1)[:, 0]).all()
        node, column = jnp.where(taken, arc.tail, node), column - taken * arc.loss
        return (node, column, put(mask, jnp.where(taken, arc.item, d), True)), None

    sink: tuple[Array, ...] = jnp.int32(len(table) - 1), column, jnp.zeros(d + 1, bool)
    return lax.scan(back, sink, arcs, reverse=True)[0][2]
