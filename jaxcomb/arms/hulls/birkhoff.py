"""Two ways to write a point of the matchings' hull as a mixture of matchings.

Both are Birkhoff's: take from the matrix as much as possible of a matching that fits under it,
until none fits. They differ in how they find the next matching.
"""

import itertools
from functools import partial, reduce
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcomb.arms.hulls import bit_search
from jaxcomb.arms.hulls.base import Sampler, choose
from jaxcomb.arms.hulls.mixtures import Listed
from jaxcomb.backend.batching import in_lanes, one_kernel
from jaxcomb.backend.loops import short_scan
from jaxcomb.backend.switch import SERIAL
from jaxcomb.numerics.matrices import matmul
from jaxcomb.numerics.random import uniform


class Sweeping(Listed):
    """Tries each permutation once: a fixed amount of work with no search, for small squares.

    The n cyclic shifts of a permutation share no cell, so they are taken in one step.
    """

    def __init__(self, n: int) -> None:
        firsts = np.array([(0, *rest) for rest in itertools.permutations(range(1, n))])
        columns = (firsts[:, None, :] + np.arange(n)[:, None]) % n  # [step, shift, row]
        super().__init__(np.eye(n, dtype=bool)[columns].reshape(-1, n * n))
        cells = (columns + n * np.arange(n)).reshape(len(firsts), -1)
        # Each step leaves the cells in its own order, and the next step reorders from there.
        places = np.vstack([np.arange(n * n), np.argsort(cells[:-1], axis=1)])
        reorderings = np.take_along_axis(places, cells, axis=1)
        self.reorderings = reorderings.reshape(columns.shape).astype(np.int32)

    def decompose(self, marginals: Array) -> Array:
        return in_lanes(self._sweep, marginals.ravel())

    def second_moment(self, law: Array, items: np.ndarray) -> Array:
        # Two cells share few permutations, so adding those up beats a matrix product.
        arms = self.arms[:, items]
        shared = arms[:, :, None] & arms[:, None, :] & ~np.eye(len(items), dtype=bool)
        holders = np.argsort(~shared, axis=0, kind="stable")[: shared.sum(axis=0).max()]

        def add_up(law: Array) -> Array:
            pairs = shared.any(axis=0)[..., None] * sum(law[holders])
            singles = matmul(arms.T.astype(law.dtype), law)
            return jnp.where(np.eye(len(items), dtype=bool)[..., None], singles, pairs)

        return in_lanes(add_up, law)

    def _sweep(self, marginals: Array) -> Array:
        def take(rest: Array, reordering: Any) -> tuple[Array, Array]:
            cells = rest.at[reordering].get(mode="promise_in_bounds", wrap_negative_indices=False)
            masses = reduce(jnp.minimum, jnp.unstack(cells, axis=1))
            return (cells - masses[:, None]).reshape(rest.shape), masses

        masses = short_scan(take, marginals, self.reorderings)[1].reshape(len(self.arms), -1)
        return masses / masses.sum(axis=0)


class Terms(NamedTuple):
    """A few matchings, and their probabilities."""

    owners: Array  # [term, column]: the row that has it, or -1
    masses: Array


class Augmenting(Sampler):
    """Mends the last matching along augmenting paths, and so lists no arms. A law is its `Terms`.

    Each term empties a cell, so the terms are linearly independent. That bounds their number,
    whatever dust rounding leaves.
    """

    def __init__(self, rows: int, columns: int) -> None:
        self.rows, self.columns = rows, columns
        self.terms = min(rows, columns - 1) * (columns - 1) + 1

    def decompose(self, marginals: Array) -> Terms:
        square = self._fill(marginals)
        if SERIAL.on and self.columns <= bit_search.MOST_ROWS:
            owners, masses = one_kernel(partial(bit_search.decompose, terms=self.terms), square)
        else:
            owners, masses = _decompose(square, self.terms)
        return Terms(owners, masses / masses.sum())

    def draw(self, law: Terms, key: Array) -> Array:
        owners = law.owners[choose(law.masses, uniform(key, 1)[0])]
        return (owners == np.arange(self.rows)[:, None]).ravel()

    def marginals(self, law: Terms) -> Array:
        return matmul(law.masses, self._holds(law, np.arange(self.rows * self.columns)))

    def second_moment(self, law: Terms, items: np.ndarray) -> Array:
        rows, columns = np.divmod(items.astype(np.int32), self.columns)
        # This is `_holds` transposed, which is faster to work out again than to transpose.
        weighted = jnp.where(law.owners.T[columns] == rows[:, None], law.masses, 0)
        return matmul(weighted, self._holds(law, items))

    def _holds(self, law: Terms, items: np.ndarray) -> Array:
        """Return ``[term, item]``: 1 if the term's matching holds the item, and else 0."""
        rows, columns = np.divmod(items.astype(np.int32), self.columns)
        return (law.owners[:, columns] == rows).astype(law.masses.dtype)

    def _fill(self, marginals: Array) -> Array:
        """Add rows that use up what the columns have left, in a staircase of few cells."""
        left = jnp.maximum(1 - marginals.sum(axis=0), 0)
        edges = jnp.append(0, jnp.cumsum(left))
        extra = jnp.arange(self.columns - self.rows)[:, None]
        return jnp.vstack([marginals, jnp.diff(jnp.clip(edges - extra, 0, 1), axis=1)])


def _decompose(square: Array, terms: int) -> tuple[Array, Array]:
    """Return the `Terms`' two arrays for a square whose rows and columns sum to 1."""
    rows = np.arange(len(square), dtype=np.int32)[:, None]

    def take(carry: tuple[Array, Array], _: None) -> tuple[tuple[Array, Array], tuple]:
        rest, matched = carry
        matched = _complete(rest > 0, matched & (rest > 0))
        mass = jnp.sum(jnp.where(matched, rest, 0), axis=1).min()
        owners = jnp.where(matched, rows, -1).max(axis=0)
        return (jnp.where(matched, rest - mass, rest), matched), (owners, mass)

    return jax.lax.scan(take, (square, jnp.zeros(square.shape, bool)), length=terms)[1]


def _complete(allowed: Array, matched: Array) -> Array:
    """Extend a matching, given as a mask of cells, until it is perfect or a row has no way in."""

    def grow(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        matched = _augment(allowed, carry[0])
        return matched, (matched.sum() > carry[0].sum()) & (matched.sum() < len(matched))

    return jax.lax.while_loop(lambda carry: carry[1], grow, (matched, jnp.asarray(True)))[0]


def _augment(allowed: Array, matched: Array) -> Array:
    """Match one more row, by breadth-first search from all the free rows."""
    index = jnp.arange(len(matched), dtype=jnp.int32)
    free = ~matched.any(axis=0)

    def end(parents: Array) -> Array:
        return jnp.max(jnp.where(free & (parents >= 0), index, -1))

    def search(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        rows, parents = carry
        found = jnp.max(jnp.where(allowed & rows[:, None], index[:, None], -1), axis=0)
        new = (parents < 0) & (found >= 0)
        return (matched & new).any(axis=1), jnp.where(new, found, parents)

    start = ~matched.any(axis=1), jnp.full_like(index, -1)
    _, parents = jax.lax.while_loop(lambda c: c[0].any() & (end(c[1]) < 0), search, start)

    def flip(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        column, columns = carry
        row = parents[column]
        return columns[row], jnp.where(index == row, column, columns)

    columns = jnp.max(jnp.where(matched, index, -1), axis=1)
    _, columns = jax.lax.while_loop(lambda c: c[0] >= 0, flip, (end(parents), columns))
    return columns[:, None] == index
