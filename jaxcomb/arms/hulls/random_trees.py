"""Random spanning trees, with a probability proportional to the product of their edges' weights."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcomb.arms.hulls.base import ProductSampler, choose
from jaxcomb.numerics.matrices import matmul
from jaxcomb.numerics.random import uniform


class RandomTrees(ProductSampler):
    """A law is a matrix Q of shape ``[m, d]`` with orthonormal rows.

    ``Qᵀ Q`` is the transfer-current matrix, whose principal minors are the probabilities of sets
    of edges (Burton and Pemantle, 1993).

    Args:
        ends: ``[d, 2]``, each edge's nodes, numbered from 0. The graph is connected.
    """

    def __init__(self, ends: np.ndarray) -> None:
        self.tails, self.heads = ends.T.astype(np.int32)
        self.nodes = int(ends.max()) + 1

    def product(self, log_weights: Array) -> Array:
        # The Laplacian is hopeless for weights of very different sizes. The cuts that Prim's
        # algorithm meets span the same space, and scaled by their heaviest edges they are well
        # conditioned for any weights.
        def grow(inside: Array, _: None) -> tuple[Array, Array]:
            signs = inside[self.tails].astype(log_weights.dtype) - inside[self.heads]
            crossing = jnp.where(signs != 0, log_weights, -jnp.inf)
            edge = jnp.argmax(crossing)
            cut = signs * jnp.exp((crossing - crossing[edge]) / 2)
            return inside | self._touches(edge), cut

        _, cuts = jax.lax.scan(grow, jnp.arange(self.nodes) == 0, length=self.nodes - 1)
        return jnp.linalg.qr(cuts.T)[0].T

    def draw(self, law: Array, key: Array) -> Array:
        def add(carry: tuple[Array, Array], draw: Array) -> tuple[tuple[Array, Array], Array]:
            rest, parts = carry
            # An edge that closes a cycle has probability 0 only up to rounding.
            joins = parts[self.tails] != parts[self.heads]
            edge = choose(jnp.where(joins, jnp.sum(rest**2, axis=0), 0), draw)
            axis = rest[:, edge] / jnp.linalg.norm(rest[:, edge])
            tail, head = parts[self.tails][edge], parts[self.heads][edge]
            merged = jnp.where(parts == tail, head, parts)
            return (rest - axis[:, None] * matmul(axis, rest), merged), edge

        uniforms = uniform(key, self.nodes - 1)
        _, edges = jax.lax.scan(add, (law, jnp.arange(self.nodes)), uniforms)
        return jnp.zeros(len(self.tails), bool).at[edges].set(True)

    def marginals(self, law: Array) -> Array:
        return jnp.sum(law**2, axis=0)

    def second_moment(self, law: Array, items: np.ndarray) -> Array:
        currents = matmul(law[:, items].T, law[:, items])
        marginals = jnp.diagonal(currents)
        return jnp.outer(marginals, marginals) - currents**2 + jnp.diag(marginals)

    def _touches(self, edge: Array) -> Array:
        nodes = jnp.arange(self.nodes)
        return (nodes == jnp.asarray(self.tails)[edge]) | (nodes == jnp.asarray(self.heads)[edge])
