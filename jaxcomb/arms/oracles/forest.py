"""The spanning forest oracle."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcomb.arms.oracles.ranking import ordinals
from jaxcomb.backend.batching import run_by_run
from jaxcomb.numerics.ties import low_bits, tags

IN_BOUNDS: dict[str, Any] = {"mode": "promise_in_bounds", "wrap_negative_indices": False}


def best_forest(weights: Array, ends: np.ndarray, nodes: int, key: Array | None) -> Array:
    """Return the mask of the heaviest spanning forest, by Borůvka's algorithm, which needs no sort.

    In each pass, every component takes its best edge to another, which at least halves the number
    of components that can still merge. Tied edges could close a cycle, so each edge has a distinct
    tag that breaks ties.
    """
    d = len(weights)

    def solve(order: Array, edge_tags: Array) -> Array:
        def merge(carry: tuple[Array, Array]) -> tuple[Array, Array]:
            sides, chosen = carry
            edges = _best_edges(sides, order, edge_tags, nodes)
            chosen = chosen.at[edges].set(True, mode="drop", wrap_negative_indices=False)
            return _lookup(_roots(sides, edges), sides), chosen

        first = jnp.asarray(ends.T, np.int32), jnp.zeros(d, bool)
        return lax.while_loop(lambda carry: (carry[0][0] != carry[0][1]).any(), merge, first)[1]

    return run_by_run(solve, ordinals(weights), tags(key, d))


def _lookup(table: Array, positions: Array) -> Array:
    return table.at[positions].get(**IN_BOUNDS)


def _best_edges(sides: Array, order: Array, edge_tags: Array, nodes: int) -> Array:
    """Return each component's best edge out, or -1. `sides` holds the components of edges' ends."""
    crossing, lowest = sides[0] != sides[1], jnp.iinfo(order.dtype).min
    offers = jnp.broadcast_to(jnp.where(crossing, order, lowest), sides.shape)
    best = jnp.full(nodes, lowest, order.dtype).at[sides].max(offers, **IN_BOUNDS)
    tied = jnp.where(crossing & (order == _lookup(best, sides)), edge_tags, -1)
    tag = jnp.full(nodes, -1, np.int32).at[sides].max(tied, **IN_BOUNDS)
    return jnp.where(tag < 0, -1, tag & low_bits(len(order)))


def _roots(sides: Array, edges: Array) -> Array:
    """Return the component that each one becomes part of, once all have followed their edges."""
    own = jnp.arange(len(edges), dtype=np.int32)
    target = jnp.where(edges < 0, own, sides[0, edges] + sides[1, edges] - own)
    # Each chain ends in two components that chose the same edge. The lower of them is the root.
    parents = jnp.where((_lookup(target, target) == own) & (own < target), own, target)
    return lax.while_loop(lambda p: (_lookup(p, p) != p).any(), lambda p: _lookup(p, p), parents)
