"""The assignment oracle: shortest augmenting paths (Jonker and Volgenant, 1987; Crouse, 2016)."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcomb.arms.oracles.ranking import ordinals
from jaxcomb.arms.oracles.slices import put, take
from jaxcomb.backend.batching import one_kernel
from jaxcomb.numerics.ties import low_bits, tags

FREE = -1
FREE_FIRST = 1 << 30  # in a tie, a free column ends the search at once


class _Matching(NamedTuple):
    owners: Array  # [column]: its row, or FREE
    prices: Array  # [column]: with these added to the costs, each row holds its cheapest column
    waiting: Array  # [row]: a random tag that decides its turn, or -1 once it is matched


class _Dijkstra(NamedTuple):
    """Dijkstra's algorithm over the columns."""

    distances: Array
    previous: Array  # the column whose row would move here, or FREE for the new row
    open: Array
    nearest: Array


def best_assignment(weights: Array, key: Array | None) -> Array:
    """Give each row of finite ``[n, k]`` weights a column of its own, n ≤ k. Return the mask."""
    n, k = weights.shape
    costs = weights.max(1, keepdims=True) - weights
    return one_kernel(_owners, costs, tags(key, n), tags(key, k, n)) == jnp.arange(n)[:, None]


def _owners(costs: Array, row_tags: Array, column_tags: Array) -> Array:
    """Return each column's row. Rows are added, and tied columns taken, in their tags' order."""
    n, k = costs.shape

    def add_row(_: Array, matching: _Matching) -> _Matching:
        owners, prices, waiting = matching
        row = waiting.max() & low_bits(n)
        search = _search(costs, row, matching, column_tags + FREE_FIRST * (owners == FREE))
        reach = take(search.distances, search.nearest)
        prices += jnp.where(search.open, 0, reach - search.distances)
        return _Matching(_augment(owners, row, search), prices, put(waiting, row, -1))

    empty = _Matching(jnp.full(k, FREE, np.int32), jnp.zeros(k, costs.dtype), row_tags)
    return lax.fori_loop(0, n, add_row, empty).owners


def _search(costs: Array, row: Array, matching: _Matching, column_tags: Array) -> _Dijkstra:
    """Find the cheapest chain of moves that takes `row` to a free column."""
    owners, prices, _ = matching

    def nearest(distances: Array, open: Array) -> Array:
        order = ordinals(distances)
        order = jnp.where(open, order, jnp.iinfo(order.dtype).max)
        return jnp.where(open & (order == order.min()), column_tags, -1).max() & low_bits(len(open))

    def scan(search: _Dijkstra) -> _Dijkstra:
        column = search.nearest
        offers = take(costs, take(owners, column)) + prices
        offers += take(search.distances, column) - take(offers, column)
        open = put(search.open, column, False)
        better = open & (offers < search.distances)
        distances = jnp.where(better, offers, search.distances)
        previous = jnp.where(better, column, search.previous)
        return _Dijkstra(distances, previous, open, nearest(distances, open))

    distances, open = take(costs, row) + prices, jnp.ones(len(prices), bool)
    first = _Dijkstra(distances, jnp.full_like(owners, FREE), open, nearest(distances, open))
    return lax.while_loop(lambda search: take(owners, search.nearest) != FREE, scan, first)


def _augment(owners: Array, row: Array, search: _Dijkstra) -> Array:
    def move(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        owners, column = carry
        previous = take(search.previous, column)
        mover = jnp.where(previous == FREE, row, take(owners, jnp.maximum(previous, 0)))
        return put(owners, column, mover), previous

    return lax.while_loop(lambda carry: carry[1] != FREE, move, (owners, search.nearest))[0]
