"""The hull of matchings: rows that sum to 1, and columns that sum to at most 1."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxcomb.arms.hulls.base import Hull, Law, Point
from jaxcomb.arms.hulls.birkhoff import Augmenting, Sweeping
from jaxcomb.arms.hulls.newton import Expansion, laplacian, minimise
from jaxcomb.backend.switch import UNROLLED
from jaxcomb.numerics.matrices import matmul
from jaxcomb.numerics.random import bits

MAX_COLUMNS = 128
"""The decomposition searches a square table of the columns, once for each item."""

# The sweep's work grows as n!, and the augmenting paths' as a power of n.
_LARGEST_SWEPT = 5
_LARGEST_UNROLLED = 12  # rows; a batch of tiny matrix products is slow on a CPU


class MatchingHull(Hull):
    """The projection is each row's softmax of ``log_weights + v``, with one v for each column.

    That is Sinkhorn's fixed point. Newton's method finds it in a few steps even near a vertex,
    where Sinkhorn's sweeps crawl. With spare columns, the constraints are inequalities and v ≤ 0.

    Args:
        usable: ``[rows, columns]``, whether some matching holds the pair.
    """

    sampler: Augmenting | Sweeping

    def __init__(self, usable: np.ndarray) -> None:
        self.usable = usable
        rows, columns = usable.shape
        self.spare = rows < columns
        swept = rows == columns <= _LARGEST_SWEPT
        self.sampler = Sweeping(rows) if swept else Augmenting(rows, columns)

    def project(self, log_weights: Array, tolerance: ArrayLike, near: Point | None = None) -> Point:
        logits = jnp.where(self.usable, log_weights.reshape(self.usable.shape), -jnp.inf)
        log_marginals, residual = minimise(
            _move, logits, logits.shape[1], tolerance, nonpositive=self.spare
        )
        return Point(log_marginals.ravel(), residual)

    def decompose(self, point: Point) -> Law:
        return self.sampler.decompose(jnp.exp(point.log_marginals).reshape(self.usable.shape))


def _move(logits: Array, step: Array) -> Expansion:
    logits += step
    logits -= logits.max(axis=1, keepdims=True)
    weights = jnp.exp(logits)
    totals = weights.sum(axis=1, keepdims=True)
    marginals = weights / totals
    if len(marginals) <= _LARGEST_UNROLLED and UNROLLED.on:
        couplings = sum(row[:, None] * row for row in jnp.unstack(marginals))
    else:
        couplings = matmul(marginals.T, marginals)
    hessian = laplacian(jnp.asarray(couplings))
    return Expansion(logits - jnp.log(totals), marginals.sum(axis=0) - 1, hessian)


def draw_matching(rows: int, columns: int, key: Array) -> Array:
    """Return a uniformly random matching, as a mask."""
    choices = np.arange(columns, columns - rows, -1, dtype=np.uint32)
    ranks = (bits(key, np.arange(rows)) % choices).astype(jnp.int32)

    def take(free: Array, rank: Array) -> tuple[Array, Array]:
        taken = free & (jnp.cumsum(free) == rank + 1)
        return free & ~taken, taken

    return jax.lax.scan(take, jnp.ones(columns, bool), ranks)[1].ravel()
