"""The best path oracle."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcomb.arms.oracles.slices import put, take
from jaxcomb.backend.batching import one_kernel, run_by_run
from jaxcomb.backend.switch import SERIAL
from jaxcomb.numerics.ties import low_bits, tags


class Network(NamedTuple):
    """Arcs between numbered nodes, from the source, node 0, to the sink, the last node.

    Arc j stands for the item ``items[j]``, or for none if that is -1. Where the arcs are acyclic,
    each leads to a higher node, and they are sorted by their tails.
    """

    tails: np.ndarray
    heads: np.ndarray
    items: np.ndarray
    nodes: int


def best_path(weights: Array, network: Network, key: Array | None) -> Array:
    """Return the mask of the heaviest path. If there are cycles, no weight may be positive."""
    tails, heads, items, nodes = network
    gains = weights[items]
    acyclic = (tails < heads).all()
    if acyclic and SERIAL.on:
        best = heaviest_totals(gains, network)
    else:
        best, passes = _bellman_ford(gains, network)
    tight = best[tails] + gains == best[heads]
    if not acyclic:
        # Of two nodes with one total, the first to reach it comes first: zeros close no cycle.
        tight &= (best[tails] > best[heads]) | (passes[tails] < passes[heads])
    offers = jnp.where(tight, tags(key, len(tails)), -1)
    parents = jnp.full(nodes, -1, np.int32).at[heads].max(offers) & low_bits(len(tails))
    return one_kernel(_walk_back, parents, tails, items, jnp.zeros(len(weights), bool))


def heaviest_totals(gains: Array, network: Network) -> Array:
    """Return the largest total of the arcs' gains up to each node of an acyclic network."""
    lowest = -np.inf if jnp.issubdtype(gains.dtype, jnp.floating) else np.iinfo(gains.dtype).min
    start = jnp.full(network.nodes, lowest, gains.dtype).at[0].set(0)
    return one_kernel(_sweep, start, gains, network.tails, network.heads)


def _sweep(best: Array, gains: Array, tails: Array, heads: Array) -> Array:
    def relax(arc: Array, best: Array) -> Array:
        head = take(heads, arc)
        offer = take(best, take(tails, arc)) + take(gains, arc)
        return put(best, head, jnp.maximum(take(best, head), offer))

    return lax.fori_loop(0, len(gains), relax, best)


def _bellman_ford(gains: Array, network: Network) -> tuple[Array, Array]:
    """Return the largest total up to each node, and the pass that found it."""
    tails, heads, _, nodes = network

    def solve(gains: Array) -> tuple[Array, Array]:
        def relax(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            best, passes, done = carry
            new = best.at[heads].max(best[tails] + gains, mode="promise_in_bounds")
            return new, jnp.where(new > best, done + 1, passes), done + 1

        def unsettled(carry: tuple[Array, Array, Array]) -> Array:
            _, passes, done = carry
            return (passes.max() == done) & (done < nodes)

        start = jnp.full(nodes, -jnp.inf, gains.dtype).at[0].set(0)
        first = start, jnp.zeros(nodes, np.int32), jnp.int32(0)
        return lax.while_loop(unsettled, relax, first)[:2]

    return run_by_run(solve, gains)


def _walk_back(parents: Array, tails: Array, items: Array, mask: Array) -> Array:
    """Mark the items on the way from the sink to the source, along each node's parent arc."""
    nodes = len(parents)

    def back(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        node, mask, steps = carry
        arc = take(parents, node)
        return take(tails, arc), put(mask, take(items, arc), True), steps + 1

    sink = jnp.asarray(nodes - 1, tails.dtype), mask, jnp.int32(0)
    return lax.while_loop(lambda carry: (carry[0] != 0) & (carry[2] < nodes), back, sink)[1]
