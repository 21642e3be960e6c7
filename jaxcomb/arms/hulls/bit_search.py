"""The fast path of `birkhoff.Augmenting`, which holds a set of rows as the bits of one integer.

It takes the same matchings in the same order. Each of its steps reads a number for each column,
where the plain one reads the whole table.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcomb.arms.oracles.slices import put, take

MOST_ROWS = 31
FREE = -1


class _Partial(NamedTuple):
    owners: Array  # [column]: its row, or FREE
    held: Array  # [column]: the mass that is left in its matched cell
    rest: Array  # [cell]: the same for cells that are not matched, and a last entry to spare
    waiting: Array  # the rows that have no column


def decompose(square: Array, terms: int) -> tuple[Array, Array]:
    """Return ``[term, column]``, the row that has the column or FREE, and the terms' masses."""
    n = len(square)
    everyone = np.int32(2**n - 1)

    def next_term(carry: tuple[_Partial, Array], unused: None) -> tuple[tuple, tuple]:
        matching, holders = carry
        owners, held, rest, _ = _complete(matching, holders)
        mass = held.min()
        emptied = held <= mass
        kept = jnp.where(emptied, FREE, owners)
        matching = _Partial(kept, held - mass, rest, everyone - _bit(kept).sum(dtype=np.int32))
        return (matching, holders & ~jnp.where(emptied, _bit(owners), 0)), (owners, mass)

    # For each column, the rows whose cells in it still have mass.
    holders = jnp.where(square > 0, _bit(np.arange(n)[:, None]), 0).sum(0, np.int32)
    free, zeros = jnp.full(n, FREE, np.int32), jnp.zeros(n, square.dtype)
    empty = _Partial(free, zeros, jnp.append(square.ravel(), 0), jnp.asarray(everyone))
    return lax.scan(next_term, (empty, holders), length=terms)[1]


def _bit(rows: Array | np.ndarray) -> Array:
    return jnp.where(rows == FREE, 0, jnp.int32(1) << rows.astype(np.int32))


def _complete(matching: _Partial, holders: Array) -> _Partial:
    """Match the waiting rows until none is left, or none has a way in."""

    def grow(matching: _Partial) -> _Partial:
        parents, end = _search(matching, holders)
        matching = _flip(matching, parents, end)
        return matching._replace(waiting=jnp.where(end == FREE, 0, matching.waiting))

    return lax.while_loop(lambda matching: matching.waiting != 0, grow, matching)


def _search(matching: _Partial, holders: Array) -> tuple[Array, Array]:
    """Search breadth first from the waiting rows. Return each column's parent, and a free one."""
    owners, index = matching.owners, np.arange(len(holders), dtype=np.int32)

    def widen(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        rows, parents, _ = carry
        found = 31 - lax.clz(holders & rows)  # the highest of these rows, or FREE
        new = (parents == FREE) & (found != FREE)
        end = jnp.where(new & (owners == FREE), index, FREE).max()
        rows = jnp.where(new, _bit(owners), 0).sum(dtype=np.int32)
        return rows, jnp.where(new, found, parents), end

    start = matching.waiting, jnp.full_like(owners, FREE), jnp.int32(FREE)
    return lax.while_loop(lambda carry: (carry[0] != 0) & (carry[2] == FREE), widen, start)[1:]


def _flip(matching: _Partial, parents: Array, end: Array) -> _Partial:
    """Give each column on the path its parent row, from the `end` back to a waiting row."""
    n = len(parents)

    def move(carry: tuple[_Partial, Array, Array]) -> tuple[_Partial, Array, Array]:
        (owners, held, rest, waiting), column, row = carry
        leaver = take(owners, column)
        rest = put(rest, jnp.where(leaver == FREE, n * n, leaver * n + column), take(held, column))
        held = put(held, column, take(rest, row * n + column))
        vacated = jnp.where(owners == row, np.arange(n, dtype=np.int32), FREE).max()
        moved = _Partial(put(owners, column, row), held, rest, waiting & ~_bit(row))
        return moved, vacated, take(parents, jnp.maximum(vacated, 0))

    start = matching, end, take(parents, jnp.maximum(end, 0))
    return lax.while_loop(lambda carry: carry[1] != FREE, move, start)[0]
