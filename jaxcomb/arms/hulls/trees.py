"""The hull of spanning trees: marginals with at most |U| - 1 inside any set U of nodes."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxcomb.arms.hulls.base import Hull, Point, finest_tolerance
from jaxcomb.arms.hulls.newton import Expansion, laplacian, minimise
from jaxcomb.arms.hulls.random_trees import RandomTrees
from jaxcomb.numerics.matrices import matmul

MAX_NODES = 12
"""The projection looks at every set of nodes."""


class TreeHull(Hull):
    """Projects exactly, then fits the edge weights of a random tree with those marginals.

    A point's hint is the fitted log-weights.
    """

    sampler: RandomTrees

    def __init__(self, trees: RandomTrees) -> None:
        self.sampler = trees
        self.sets = (np.arange(2**trees.nodes)[:, None] >> np.arange(trees.nodes) & 1).astype(bool)
        self.inside = self.sets[:, trees.tails] & self.sets[:, trees.heads]
        self.crossing = self.sets[:, trees.tails] ^ self.sets[:, trees.heads]
        self.loops = trees.tails == trees.heads

    def project(self, log_weights: Array, tolerance: ArrayLike, near: Point | None = None) -> Point:
        log_marginals = self._fill(log_weights)
        guess = log_marginals if near is None else log_marginals - near.log_marginals + near.hint

        guess = jnp.where(self.loops, -jnp.inf, guess)

        def move(fitted: Array, step: Array) -> Expansion:
            law = self.sampler.product(fitted + step)
            gradient = self.sampler.marginals(law) - jnp.exp(log_marginals)
            return Expansion(fitted + step, gradient, laplacian(matmul(law.T, law) ** 2))

        fitted, residual = minimise(move, guess - guess.max(), len(guess), tolerance)
        return Point(log_marginals, residual, fitted)

    def locate(self, log_marginals: Array) -> Point:
        return self.project(log_marginals, finest_tolerance())

    def decompose(self, point: Point) -> Array:
        return self.sampler.product(point.hint)

    def _fill(self, log_weights: Array) -> Array:
        """Scale all weights up until a set of nodes is full, contract it, and go on.

        This is Fujishige's algorithm for the lexicographically optimal base of a matroid.
        """
        dtype = log_weights.dtype
        sets, inside, crossing = (t.astype(dtype) for t in (self.sets, self.inside, self.crossing))
        tails, heads = self.sampler.tails, self.sampler.heads
        nodes = jnp.arange(self.sampler.nodes)

        def contract(carry: tuple[Array, Array]) -> tuple[Array, Array]:
            parts, log_marginals = carry
            is_open = parts[tails] != parts[heads]
            logs = jnp.where(is_open, log_weights, -jnp.inf)
            logs = logs - logs.max()
            room = matmul(sets, (parts == nodes).astype(dtype)) - 1
            splits_none = matmul(crossing, (~is_open).astype(dtype)) == 0
            loads = jnp.where(splits_none & (room > 0), matmul(inside, jnp.exp(logs)) / room, 0)
            full = jnp.argmax(loads)
            members = jnp.asarray(self.sets)[full]
            settled = is_open & members[tails] & members[heads]
            return (
                jnp.where(members, jnp.max(jnp.where(members, parts, 0)), parts),
                jnp.where(settled, logs - jnp.log(loads[full]), log_marginals),
            )

        def unfinished(carry: tuple[Array, Array]) -> Array:
            return (carry[0] != carry[0][0]).any() & finite

        finite = (jnp.isfinite(log_weights) | self.loops).all()
        unset = jnp.full_like(log_weights, jnp.where(finite, -jnp.inf, jnp.nan))
        return jax.lax.while_loop(unfinished, contract, (nodes, unset))[1]
